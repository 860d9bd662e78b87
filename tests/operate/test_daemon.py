"""The daemon's timing, and what it remembers."""

import asyncio
import gc
import re
import threading
import weakref

import pytest

from benchmarks.service.client import look
from ems.planning.plan import PlanningError
from ems.service.assemble import attach_services, build
from tests.operate.harness import FLEET, TARIFF, operated, running, until
from tests.support import free_port, make_site, run_ems


def minutes_of_cycles(daemon):
    """Fills as they run, counted from now."""
    start_s, minutes = daemon.clock.now(), []
    daemon.on_cycle.append(lambda record: minutes.append((record.time_s - start_s) / 60))
    return minutes


@pytest.mark.parametrize(("jump", "cycles"), [(182, [182.5, 186, 192]), (-178, [-177.5, -174, -168])])
async def test_a_jump_of_the_clock_gives_one_late_cycle_and_a_new_plan(tmp_path, jump, cycles):
    async with running(tmp_path, TARIFF + FLEET) as building:
        daemon = building.daemon
        minutes = minutes_of_cycles(daemon)
        daemon.clock.jump(60 * jump)
        await daemon.clock.advance(30)
        await until(lambda: minutes)
        await building.run_for(12)
        assert minutes == cycles
        assert daemon.record.following == "plan"
        assert daemon.progressing


async def test_a_stall_gives_one_late_cycle(tmp_path):
    async with running(tmp_path, TARIFF + FLEET) as building:
        daemon, sense = building.daemon, building.daemon.plant.sense

        async def stalled():
            daemon.plant.sense = sense
            await daemon.clock.sleep(20 * 60)
            return await sense()

        minutes, daemon.plant.sense = minutes_of_cycles(daemon), stalled
        await daemon.clock.advance(26 * 60)
        await until(lambda: minutes)
        await building.run_for(12)
        assert minutes == [26, 30, 36]


async def test_a_solve_that_hangs_holds_up_no_cycle_command_or_stop(tmp_path, broker):
    asked, let_go = [], threading.Event()

    def hang(request):
        asked.append(request)
        let_go.wait()
        raise PlanningError("It was let go.")

    try:
        async with operated(tmp_path, broker) as (building, operator):
            daemon = building.daemon
            daemon.planner.solve = hang
            await operator.send("replan")
            await until(lambda: asked)
            assert (await operator.send("force", target="pcs-02", state="on"))["ok"]
            await until(lambda: daemon.planner.busy)
            minutes = minutes_of_cycles(daemon)
            for count in (1, 2, 3):
                await daemon.clock.advance(360)
                await until(lambda count=count: len(minutes) == count)
            assert minutes == [6, 12, 18]
            assert building.room.on.tolist() == [False, True, False]
        assert building.room.on.all()
        assert len(asked) == 1
    finally:
        let_go.set()


async def test_with_no_new_plan_the_last_one_serves_and_then_the_rule(tmp_path):
    site = TARIFF.replace("horizon_hours = 6", "horizon_hours = 2") + FLEET
    async with running(tmp_path, site) as building:
        daemon, solve = building.daemon, building.daemon.planner.solve

        def fail(request):
            raise PlanningError("The solver found no plan.")

        daemon.planner.solve = fail
        await building.run_for(90)
        assert "found no plan" in daemon.alarms.active["planner"].message
        assert daemon.record.following == "plan"
        await building.run_for(60)
        assert daemon.record.following == "rule"
        daemon.planner.solve = solve
        await building.run_for(12)
        assert (daemon.record.following, daemon.alarms.active) == ("plan", {})


LEARNER = """
[control]
step_minutes = 60
horizon_hours = 6
follow_seconds = 3600
[tariff]
periods = [{ from = "00:00", to = "24:00", per_kwh = 0.3 }]
demand_charge_per_kw = 5
[[load]]
name = "house"
generated = { profile = "home", mean_w = 800 }
"""


def highest_peak_w(daemon):
    (by_day,) = daemon.cycle.memory()["billing"]["peaks_w"].values()
    return max(by_day.values())


async def test_what_it_has_learnt_is_shown_and_outlives_a_restart_and_a_reload(tmp_path, broker):
    async with operated(tmp_path, broker, LEARNER) as (building, operator):
        await building.run_for(6 * 72)  # 72 cycles, of an hour each
        skill, peak_w = building.daemon.forecaster.skill()["house"], highest_peak_w(building.daemon)
        assert skill.hours >= 24
        assert peak_w > 800
        await until(lambda: operator.json("state")["cycles"] == building.daemon.cycles)
        shown = await asyncio.to_thread(
            run_ems, "ctl", "test", "--mqtt", f"127.0.0.1:{broker.port}", "status"
        )
        errors_w = re.search(r"of house: day-ahead error ([\d.]+) W, against ([\d.]+)", shown.stdout).groups()
        assert list(map(float, errors_w)) == pytest.approx([skill.rmse, skill.naive_rmse], rel=0.01)
    async with running(tmp_path, LEARNER, at="2026-01-16T10:00") as restarted:
        pass
    # This one has no history to read, as after a disk has failed.
    reloaded = build(make_site(LEARNER, tmp_path / "elsewhere"), restarted.daemon.clock)
    attach_services(reloaded, restarted.daemon)
    for daemon in (restarted.daemon, reloaded):
        assert daemon.forecaster.skill()["house"] == skill
        assert highest_peak_w(daemon) == peak_w


async def test_a_daemon_that_is_replaced_leaves_nothing_in_memory(tmp_path, broker):
    site = f"{TARIFF}{FLEET}[web]\nport = {free_port()}"
    async with operated(tmp_path, broker, site) as (building, _):
        await look(building.daemon.site)
        daemon = weakref.ref(building.daemon)
    del building
    await until(lambda: gc.collect() >= 0 and daemon() is None)


async def test_a_laptop_in_unbooked_use_whose_agent_then_dies_does_not_run_flat(tmp_path):
    fleet = '[[fleet]]\nname = "pcs"\ncount = 3\nload_w = 30\nsoc = 0.6\nsoc_target = 0.2'
    async with running(tmp_path, TARIFF + fleet) as building:
        building.room.load_w[0] = 30
        await building.run_for(18)
        assert not building.room.on[0]
        building.driver.building.asleep.add("pcs-01")
        await building.run_for(96)
        assert building.truth.totals.unserved_wh == 0
