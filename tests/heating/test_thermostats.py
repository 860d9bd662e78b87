"""Zones whose own control stays in charge, judged on the simulated building."""

from itertools import groupby

import numpy as np
import pytest

from ems.control.orders import ForceOutlet, LimitImport
from ems.control.zone.sg_ready import RequestTimes
from ems.devices import Setpoints
from ems.errors import InputError
from tests.building.bench import Bench, hourly
from tests.operate.harness import running

LINK = '[[link]]\nname = "simulated"\ndriver = "simulated"\n'
DEVICE = '{ link = "simulated", name = "z" }'
HOUSE = """
[[zone]]
name = "z"
heat_w = 2500
cop = 3
temperature_c = 19
min_c = 16
comfort = [{ from = "07:00", to = "22:00", min_c = 20, max_c = 24 }]
"""
KNOWN = """
model.kind = "2R2C"
model.inner_k_per_w = 0.001
model.outer_k_per_w = 0.006
model.air_j_per_k = 5e6
model.wall_j_per_k = 4e7
"""
THERMOSTAT = f"thermostat = {DEVICE}\n"
SG_READY = f"sensor = {DEVICE}\nsg_ready = {{ block = {DEVICE}, boost = {DEVICE} }}\n"
PEAKS = hourly(0.1, h7_10=0.4, h17_20=0.4)


def house(*keys, minutes=15, **inputs):
    return Bench(LINK + HOUSE + "".join(keys), minutes=minutes, price=PEAKS, **inputs)


def orders(loop, hours):
    found = []
    for _ in range(round(hours / loop.bench.step_h)):
        found.append(loop.run(loop.bench.step_h).building.rooms["z"]._order)
    return found


def test_a_plan_becomes_a_few_set_points_in_the_band_and_saves_money():
    planned, plain = house(KNOWN, THERMOSTAT).loop(), house(KNOWN, THERMOSTAT).loop("rule").run(48)
    heating_c = np.array([order.setpoints.heating_c for order in orders(planned, 48)]).reshape(2, 96)
    assert heating_c.min() >= 16 and heating_c[:, 28:87].min() >= 20 and heating_c[:, 28:87].max() <= 24
    assert np.count_nonzero(np.diff(heating_c.ravel())) < 2 * 30
    assert (heating_c.ravel() - planned.temperature_c("z")).max() < 1.5
    assert planned.totals.cost < 0.85 * plain.totals.cost
    assert planned.totals.discomfort_kh <= plain.totals.discomfort_kh + 0.5


def test_a_learned_zone_is_a_plain_thermostat_until_its_model_has_proved_good():
    truth, believed = (
        house(KNOWN, THERMOSTAT, minutes=30),
        house('model = { kind = "learned" }\n', THERMOSTAT, minutes=30),
    )
    loop, plain = truth.loop(believed=believed), truth.loop("rule", believed=believed)
    for run in (loop, plain):
        run.run(5 * 24)
    assert loop.temperature_c("z") == pytest.approx(plain.temperature_c("z"))
    assert "tried on" in loop.cycle.forecaster.zones["z"].model.problem
    before = [run.run(2 * 24).totals.cost for run in (loop, plain)]
    model = loop.cycle.forecaster.zones["z"].model
    assert model.problem is None and model.error_k < 0.3
    costs = [run.run(2 * 24).totals.cost - cost for run, cost in zip((loop, plain), before, strict=True)]
    assert costs[0] < 0.9 * costs[1]
    assert loop.totals.discomfort_kh < plain.totals.discomfort_kh + 2


def test_a_hold_and_a_hard_limit_turn_it_down_to_frost():
    loop = house(KNOWN, THERMOSTAT).loop().run(8).order(ForceOutlet, 8, 9, target="z", on=False)
    assert {order.setpoints for order in orders(loop, 1)} == {Setpoints(7.0)}
    assert loop.order(LimitImport, 9, 10, limit_w=0).run(1).power_w("z")[32:].max() == 0
    assert loop.run(1).power_w("z")[-4:].max() == 2500


def test_sg_ready_keeps_its_times_even_when_held_off_and_blocks_in_the_peak():
    site = LINK + HOUSE.replace("min_c = 16", "min_c = 20") + KNOWN + SG_READY
    loop = Bench(site, minutes=6, price=PEAKS, control="horizon_hours = 8").loop()
    morning = orders(loop, 12)
    loop.order(ForceOutlet, 12, 19, target="z", on=False)
    requests = [order.request for order in morning + orders(loop, 7)]
    spells = [(request, len(list(steps))) for request, steps in groupby(requests)]
    assert min(steps for _, steps in spells[1:-1]) >= 2
    assert max(steps for request, steps in spells if request == "block") == 20
    assert spells[-4:-1] == [("block", 20), ("normal", 20), ("block", 20)]
    assert "boost" in requests[:70] and "block" in requests[70:100]


async def test_whoever_turns_the_dial_wins_until_the_next_comfort_period_and_a_stop_restores_it(tmp_path):
    tables = '[weather]\nsource = "generated"\n[control]\nfollow_seconds = 3600\nhorizon_hours = 3\n'
    site = tables + LINK + HOUSE + KNOWN + THERMOSTAT
    async with running(tmp_path, site, at="2026-01-13T21:00") as building:
        terminals = building.driver.terminals
        await building.run_for(12)
        assert terminals.setpoints("z") == Setpoints(20.1)
        terminals.set_thermostat("z", Setpoints(22.5))
        await building.run_for(7 * 60)
        assert terminals.setpoints("z") == Setpoints(22.5)
        assert "dial" in building.daemon.record.assets[0].reason_text
        await building.run_for(3 * 60)
        assert terminals.setpoints("z") == Setpoints(20.1)
        assert not building.daemon.alarms.active
    assert terminals.setpoints("z") == Setpoints(20.0)


async def test_a_second_turn_of_the_dial_wins_for_a_day_of_its_own(tmp_path):
    tables = '[weather]\nsource = "generated"\n[control]\nfollow_seconds = 3600\nstep_minutes = 60\n'
    site = tables + "horizon_hours = 3\n" + LINK + HOUSE.partition("comfort")[0] + KNOWN + THERMOSTAT
    async with running(tmp_path, site) as building:
        terminals, shown_c = building.driver.terminals, []
        for turned_c, hours in ((22.5, 15), (18.0, 20), (None, 6)):
            if turned_c:
                terminals.set_thermostat("z", Setpoints(turned_c))
            await building.run_for(6 * hours)  # it takes a cycle for each six minutes
            shown_c.append(terminals.setpoints("z").heating_c)
    assert shown_c == [22.5, 18.0, 16.1]


def granted(times, wanted, minutes):
    return [times.grant(wanted, 60.0 * minute) for minute in minutes]


def test_sg_ready_contacts_that_a_start_has_opened_stay_open_for_their_hold():
    times = RequestTimes(house(KNOWN, SG_READY).site.zone[0].sg_ready, 60)
    assert granted(times, "boost", range(11)) == ["normal"] * 10 + ["boost"]


def test_a_block_that_outlasted_a_crash_is_followed_by_a_whole_run():
    contacts = house(KNOWN, SG_READY).site.zone[0].sg_ready
    before, after = RequestTimes(contacts, 60, long_open=True), RequestTimes(contacts, 60)
    assert granted(before, "block", range(5)) == ["block"] * 5
    after.restore(before.memory())
    assert granted(after, "block", range(300, 421)) == ["normal"] * 120 + ["block"]


def test_zones_that_share_a_meter_are_not_counted_twice():
    zones = "".join(HOUSE.replace('"z"', f'"{name}"') + KNOWN + f"meter = {DEVICE}\n" for name in "zy")
    loop = Bench(LINK + zones).loop("rule").run(8)
    assert sum(zone.measured_w for zone in loop.cycle.dispatcher.controllers) == pytest.approx(
        loop.power_w("z")[-2], rel=0.01
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [(THERMOSTAT + SG_READY, "only one of"), (THERMOSTAT + 'safe_state = "off"', "Remove `safe_state`")],
)
def test_a_thermostat_takes_no_other_control(keys, words):
    with pytest.raises(InputError, match=words):
        house(KNOWN, keys)
