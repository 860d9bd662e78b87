"""Loads with a deadline, planned and in the closed loop."""

from itertools import count, product

import numpy as np
import pytest
from pytest import approx

from ems.control.orders import ForceOutlet
from ems.planning.plan import PlanningError
from ems.planning.planner import Planner
from ems.planning.program import Program
from tests.building.bench import Bench, hourly, spells

HOUSE = '[grid]\nimport_limit_w = 3000\n[[load]]\nname = "house"\nseries.file = "-"\n'
CAR = "modulating = true\nmin_power_w = 700\nenergy_wh = 5000"
KINDS = pytest.mark.parametrize(
    "need", ["energy_wh = 5000", "run_minutes = 150", CAR], ids=["pump", "run", "car"]
)
BOTH = pytest.mark.parametrize("strategy", ["mpc", "rule"])
RARELY = "replan_minutes = 180"


def load(need, opens="00:00", closes="10:00", name="x", days="mon-sun"):
    windows = f'windows = [{{ from = "{opens}", to = "{closes}", days = "{days}" }}]'
    return f'[[shiftable]]\nname = "{name}"\npower_w = 2000\n{windows}\n{need}\n'


def on_steps(power_w):
    return list(np.flatnonzero(power_w > 1))


@pytest.mark.parametrize("seed", range(8))
def test_the_plan_is_the_cheapest_of_all_patterns_that_keep_the_on_and_off_times(seed):
    random = np.random.default_rng(seed)
    prices, (on_h, off_h), need_h = (
        random.uniform(0.05, 0.5, 24),
        random.integers(1, 4, 2),
        random.integers(3, 7),
    )

    def allowed(pattern):
        runs, rests = spells(pattern)
        return sum(pattern) == need_h and min(runs) >= on_h and min(rests, default=off_h) >= off_h

    best = min(2 * prices[1:11] @ pattern for pattern in product((0, 1), repeat=10) if allowed(pattern))
    need = f"energy_wh = {2000 * need_h}\nmin_on_minutes = {60 * on_h}\nmin_off_minutes = {60 * off_h}"
    bench = Bench(load(need, "01:00", "11:00"), 60, control="horizon_hours = 12", price=prices)
    assert bench.plan(12).cost == approx(best, rel=1e-3)
    if seed < 3:
        assert bench.loop().run(12).totals.cost == approx(best, abs=0.06)


def test_a_run_takes_the_cheapest_stretch_and_not_the_cheapest_hours():
    prices = hourly(0.3, h1_2=0.0, h4_7=0.15, h9_10=0.0, h10_15=-1)
    assert on_steps(Bench(load("run_minutes = 180"), 60, price=prices).plan().load_w) == [4, 5, 6]


def test_a_car_keeps_to_its_least_power():
    prices = hourly(0.3, h2_4=0.1, h6_7=0.2)
    plan = Bench(load(CAR.replace("5000", "4200")), 60, price=prices).plan()
    assert (plan.load_w[2:4].sum(), plan.load_w[6]) == approx((3500, 700))


@KINDS
def test_a_negative_price_buys_no_more_than_is_needed(need):
    assert Bench(load(need), price=-0.2).plan().load_w.sum() / 2 == approx(5000)


@KINDS
def test_of_equally_cheap_times_the_first_is_taken(need):
    assert on_steps(Bench(load(need), price=0).loop().run(3).power_w("x")) == [0, 1, 2, 3, 4]


@BOTH
@KINDS
def test_each_window_gets_its_energy_and_nothing_runs_outside_one(strategy, need):
    # Saturday's window has the night that the clocks go forward, and Sunday has none.
    text = load(need, "22:00", "06:00", days="fri,sat")
    prices = np.random.default_rng(0).uniform(0.1, 0.4, 24)
    loop = Bench(text, start="2024-03-29T20:00", control="replan_minutes = 480", price=prices).loop(strategy)
    power_w = loop.run(60).power_w("x")
    assert (power_w[4:20].sum() / 2, power_w[52:66].sum() / 2, loop.energy_wh("x")) == approx((5e3, 5e3, 1e4))
    assert loop.alarms_seen == set()


@BOTH
def test_a_deadline_that_cannot_be_met_is_named(strategy):
    bench = Bench(load("energy_wh = 5000", "01:00", "03:00"))
    (breach,) = bench.plan(12).breaches
    assert (breach.name, breach.asset, breach.start_s, breach.amount) == (
        "deadline",
        "x",
        bench.at(3),
        approx(1),
    )
    loop = bench.loop(strategy).run(4)
    assert (loop.energy_wh("x"), loop.alarms_seen) == (4000, {"deadline:x"})


def test_with_no_plan_a_small_need_still_gets_its_shortest_run():
    loop = Bench(load("energy_wh = 500\nmin_on_minutes = 90")).loop("rule").run(11)
    assert spells(loop.power_w("x")) == ([3], [])


def test_with_no_plan_it_waits_for_the_sun_and_rests_between_runs():
    text = '[[pv]]\nname = "roof"\nseries.file = "-"\n' + load("energy_wh = 6000\nmin_off_minutes = 120")
    loop = Bench(text, 60, roof=hourly(0, h2_3=2500, h4_9=2500)).loop("rule").run(11)
    assert on_steps(loop.power_w("x")) == [2, 5, 6]


@KINDS
def test_with_no_plan_deadlines_leave_room_for_the_loads_that_share_the_limit(need):
    text = HOUSE + load(need) + load("run_minutes = 120", name="y")
    loop = Bench(text, house=hourly(300, h8_10=1500)).loop("rule").run(11)
    assert (loop.energy_wh("x"), loop.energy_wh("y")) == approx((5000, 4000))
    assert loop.power_w("grid").max() <= 3000.01


@BOTH
@KINDS
def test_a_load_that_nobody_forecast_does_not_cost_the_deadline(strategy, need):
    # The last hours are the cheapest, and an oven comes on just when the load would have to start.
    options = {"control": "horizon_hours = 11", "price": np.linspace(0.4, 0.1, 24)}
    believed = Bench(HOUSE + load(need), house=300, **options)
    start_step = on_steps(believed.loop(strategy).run(10).power_w("x"))[0]
    house_w = np.where(np.arange(48) == start_step, 2900, 300)
    loop = Bench(HOUSE + load(need), house=house_w, **options).loop(strategy, believed=believed).run(11)
    assert loop.power_w("x")[start_step] == 0
    assert loop.energy_wh("x") == approx(5000)


def test_with_no_plan_a_run_does_not_start_just_before_a_load_that_leaves_it_no_room():
    loop = Bench(HOUSE + load("run_minutes = 120"), 60, house=hourly(300, h1_2=2000)).loop("rule").run(11)
    assert on_steps(loop.power_w("x")) == [2, 3]


@pytest.mark.parametrize("down_h", [0, 1])
def test_a_run_goes_on_through_a_replan_and_a_restart_and_is_not_repeated(down_h):
    loop = Bench(load("run_minutes = 180"), price=hourly(0.3, h0_3=0.1)).loop().run(1)
    # From here on, the controller would rather it ran later.
    loop.believed = Bench(load("run_minutes = 180"), price=hourly(0.0, h0_5=5.0))
    loop.restart(down_h).run(3 - down_h).restart().run(7)
    assert on_steps(loop.power_w("x")) == list(range(6))
    assert on_steps(loop.plans[1].load_w[:12]) == list(range(4 - 2 * down_h))
    assert loop.alarms_seen == set()


def test_energy_that_was_given_before_a_restart_still_counts():
    loop = Bench(load(CAR + '\nsafe_state = "off"'), control=RARELY, price=hourly(0.3, h0_1=0.1)).loop()
    # The step in which it stopped is not counted, as nothing says how much of it was given.
    assert loop.run(2).restart(1).run(8).energy_wh("x") == approx(5000 + 1000)


def test_the_grid_limit_does_not_interrupt_a_run_and_an_operator_does():
    text = HOUSE + load("run_minutes = 120")
    loop = Bench(text, house=hourly(0, h1_2=2500)).loop("rule", believed=Bench(text, house=0))
    loop.order(ForceOutlet, 0, 0.5, target="x", on=True).order(ForceOutlet, 1.5, 9, target="x", on=False)
    assert on_steps(loop.run(4).power_w("x")) == [0, 1, 2]


@BOTH
def test_a_run_that_ends_on_its_deadline_does_not_start_the_next_days(strategy):
    bench = Bench(
        load("run_minutes = 120", closes="24:00"), 60, control=RARELY, price=hourly(0.3, h22_24=0.1)
    )
    assert on_steps(bench.loop(strategy).run(27).power_w("x")) == [22, 23]


def test_an_on_off_load_is_whole_wherever_the_solver_runs_out_of_time(monkeypatch):
    heater = (
        '[[zone]]\nname = "z"\nheat_w = 2000\nmodulating = false\ntank.volume_l = 200\ntemperature_c = 45\n'
    )
    text = HOUSE + heater + load("energy_wh = 5000\nmin_on_minutes = 60") + load("run_minutes = 90", name="y")
    bench = Bench(text, price=np.random.default_rng(3).uniform(0.1, 0.4, 24), house=300)
    planner, request, run, outcomes = Planner(bench.site), bench.request(12), Program._run, set()
    for solves in (0, 1, 2, 3, 5, 8, 13, 21, 10**6):
        calls = count()

        def hurried(program, seconds, *more, calls=calls, solves=solves, **named):
            return run(program, seconds if next(calls) < solves else 0.0, *more, **named)

        monkeypatch.setattr(Program, "_run", hurried)
        try:
            plan = planner.plan(request, 3600)
        except PlanningError:
            outcomes.add("none")
            continue
        outcomes.add("plan")
        assert {power_w for name in "xyz" for power_w in plan.assets[name].load_w.round(3)} == {0, 2000}
    assert outcomes == {"none", "plan"}
    assert plan.breaches == []
