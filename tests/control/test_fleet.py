"""The fleet's feedback control, against laptops that obey the Shepherd model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems.control.fleet import outlets
from ems.control.fleet.budget import SwitchBudget
from ems.control.orders import ForceOutlet, LimitImport, SetReserve
from tests.building.bench import hourly
from tests.control.classroom import classroom, watch


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 8),
    reserve=st.sampled_from([0.1, 0.2, 0.45]),
    load_w=st.integers(15, 45),
    rough=st.booleans(),
    sleep=st.booleans(),
    strategy=st.sampled_from(["mpc", "mpc", "rule"]),
)
def test_the_guard_holds_the_reserve_and_energy_balances(
    seed, count, reserve, load_w, rough, sleep, strategy
):
    rng = np.random.default_rng(seed)
    faults = "uneven_use = 0.3\nageing = 0.3\nmeter_noise = 0.03" * rough
    bench = classroom(
        f"soc = {rng.uniform(reserve, 1)}\nsoc_min = {reserve}\nload_w = {load_w}",
        f"[simulation]\nseed = {seed}\nsleep = {str(sleep).lower()}\n{faults}",
        count=count,
        students=int(rng.integers(1, count + 1)),
        price=rng.normal(0.15, 0.12, 24),
        sun_w=rng.uniform(0, 60 * count, 24) * hourly(0, h8_17=1),
        start="2024-01-08T06:00",
    )
    loop = bench.loop(strategy)
    room = loop.building.classrooms["room"]
    before_wh = room.fleet.curve.wh_at(room.soc) @ room.capacity_share
    soc, _ = watch(loop, 12)
    assert soc.min() >= reserve - 0.02 and soc.max() <= 1
    assert loop.totals.unserved_wh == 0
    losses_wh = loop.totals.storage_wh - (room.fleet.curve.wh_at(room.soc) @ room.capacity_share - before_wh)
    moved_wh = loop.totals.storage_wh + 2 * loop.totals.discharged_wh["room"]
    assert -1e-6 <= losses_wh <= 0.15 * moved_wh + 1e-6


def test_it_charges_in_the_cheap_night_and_runs_the_first_class_on_batteries():
    soc, on = watch(classroom("soc = 0.3").loop(), 9)
    assert soc[19] == pytest.approx(0.3) and soc[49].min() > 0.8
    assert not on[80:90].any()


def test_each_laptop_is_ready_when_a_class_starts():
    soc, _ = watch(
        classroom("soc = 0.3\nsoc_ready = 0.8", classes=[("08:00", "10:00"), ("11:00", "13:00")]).loop(), 12
    )
    assert min(soc[79].min(), soc[109].min()) >= 0.8
    unasked, _ = watch(classroom("soc = 0.3", classes=[("08:00", "10:00"), ("11:00", "13:00")]).loop(), 12)
    assert unasked[109].min() < 0.7


def test_a_class_that_follows_another_finds_them_ready_too():
    classes = [("08:00", "10:00"), ("10:00", "12:00")]
    soc, _ = watch(classroom("soc_ready = 0.8", classes=classes, sun_w=hourly(0)).loop(), 10)
    assert soc[99].min() >= 0.8


def test_the_guard_outranks_an_operator_who_holds_the_room_off():
    soc, on = watch(classroom().loop().order(ForceOutlet, 0, 24, target="room", on=False), 12)
    assert not on[:80].any()
    assert 0.19 <= soc.min() <= 0.25


def test_a_raised_reserve_is_in_the_very_next_plan():
    loop = classroom().loop().run(8.3).order(SetReserve, 8.3, 40, target="room", soc_min=0.7)
    assert loop.plans[-1].assets["room"].soc.min() < 0.5
    soc, _ = watch(loop, 0.1)
    assert loop.plans[-1].assets["room"].soc.min() >= 0.7 - 1e-6
    soc, _ = watch(loop, 9)
    assert soc.min() >= 0.68


def test_a_laptop_that_stops_reporting_in_class_gets_its_power_back():
    loop = classroom().loop().run(8.2)
    _, on = watch(loop, 1, mute=[2])
    assert not on[:3].any() and on[5:, 2].all() and not on[5:7, [0, 1, 3, 4]].any()
    assert "silent:room" in loop.alarms_seen
    watch(loop, 0.2)
    assert not any(loop.cycle.dispatcher.fleets[0].alarms().values())


def test_no_laptop_runs_flat_when_two_plugs_are_swapped():
    loop = classroom().loop().run(8)
    room = loop.building.classrooms["room"]
    room.outlet_of[[0, 1]], room.soc[0] = [1, 0], 0.4
    soc, _ = watch(loop, 9)
    assert soc.min() > 0.1 and "plugs:room" in loop.alarms_seen


def test_under_an_import_limit_the_laptops_take_turns():
    loop = classroom(more="[grid]\nimport_limit_w = 220").loop()
    soc, _ = watch(loop, 18)
    assert loop.power_w("grid").max() <= 220 and soc.min() >= 0.18


def test_an_outlet_that_goes_off_rests_unless_its_laptop_needs_it():
    soc, on = watch(classroom("dwell_minutes = 30").loop(), 18)
    steps, laptops = np.nonzero(on[1:] & ~on[:-1])
    early = [
        (step, laptop)
        for step, laptop in zip(steps, laptops, strict=True)
        if on[max(step - 4, 0) : step + 1, laptop].any()
    ]
    assert len(steps) > 10 and all(soc[step, laptop] < 0.25 for step, laptop in early)


@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 100), st.booleans()), min_size=1), st.integers(0, 600)
)
def test_the_rule_is_the_published_one(laptops, pv_w):
    soc, draw_w, needy = (np.array(column) for column in zip(*laptops, strict=True))
    expected, left_w = needy.copy(), max(pv_w - draw_w[needy].sum(), 0)
    for index in sorted(np.flatnonzero(~needy), key=lambda index: soc[index]):
        if max(left_w, 0) >= draw_w[index] / 2:
            expected[index], left_w = True, left_w - draw_w[index]
    laptops = outlets.LaptopStates(soc, 0.0 * draw_w, 1.0 * draw_w, soc, draw_w)
    drawing = draw_w > 0
    assert (outlets.by_rule(needy, laptops, pv_w) == expected)[drawing].all()


def test_the_reserve_outranks_an_operators_import_limit():
    loop = classroom(sun_w=0).loop().order(LimitImport, 0, 24, limit_w=0)
    soc, _ = watch(loop, 12)
    assert not loop.power_w("grid")[:80].any() and soc.min() >= 0.19


def test_a_small_class_is_not_planned_on_the_charge_of_laptops_that_nobody_takes():
    """Two of ten are used for four hours: 240 Wh, of which their own batteries hold at most 140."""
    loop = classroom("soc = 1", count=10, students=2, classes=[("08:00", "12:00")], sun_w=0).loop().run(7.5)
    plan = loop.plans[-1]
    bought_wh = plan.grid_w @ (plan.forecast.hours * (plan.forecast.edges_s[1:] <= loop.bench.at(12)))
    assert 100 <= bought_wh <= 160


def test_weak_sun_in_a_small_class_does_not_charge_an_unused_laptop_from_the_grid():
    soc, load_w, charge_w = np.array([0.6, 0.5]), np.array([30.0, 0.0]), np.array([67.0, 67.0])
    laptops, off = (
        outlets.LaptopStates(soc, load_w, charge_w, soc, load_w + charge_w),
        np.zeros(2, dtype=bool),
    )
    chosen = [
        outlets.in_use_first(
            off, ~off, load_w > 0, laptops, outlets.PowerTarget(sun_w, 0.25, 0.1, 0.3)
        ).tolist()
        for sun_w in (30, 100, 170)
    ]
    assert chosen == [[False, False], [True, False], [True, True]]


def test_a_quiet_weekend_pays_for_a_busy_day_and_endless_switching_is_stopped():
    rested, fresh = SwitchBudget(per_day=8), SwitchBudget(per_day=8)
    rested.note(0, hours=48)
    for budget in (rested, fresh):
        budget.note(16, hours=10)
    assert rested.pressure < 0.2 and not rested.spent
    assert (fresh.pressure, fresh.spent) == (1, True)


def test_no_single_switching_changes_the_pressure_much():
    budget, stays = SwitchBudget(per_day=8), []
    while not budget.spent:
        budget.note(1, hours=0)
        stays.append(budget.stay_soc)
    assert np.diff(stays[:-1]).min() > 0 and np.diff(stays).max() < 0.1
    assert stays[-1] >= 0.75  # by then, outlets stay on until their laptops are nearly full anyway
