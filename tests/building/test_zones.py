"""Rooms and tanks, planned and in the closed loop."""

import numpy as np
import pytest
from pytest import approx

from ems.control.orders import ForceOutlet
from ems.control.zone.observer import WallObserver
from ems.models.thermal import DINH_9R5C
from ems.planning.assets.zone import ZoneState
from tests.building.bench import Bench, hourly, spells

ZONE = '[[zone]]\nname = "z"\n'
# 50 W/K, and a time constant of 20 h.
ONE = 'model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 3.6e6 }\n'
TWO = """model = { kind = "2R2C", inner_k_per_w = 0.002, outer_k_per_w = 0.018, air_j_per_k = 1.5e6, \
wall_j_per_k = 1e7 }
"""
DINH = 'model.kind = "9R5C"\ncop = 4.0\n'
ROOM = ZONE + ONE + "heat_w = 3000\n"
DAYTIME = 'comfort = [{ from = "07:00", to = "20:00", min_c = 20, max_c = 25 }]\n'
# 200 litres take 232.6 Wh per kelvin.
TANK = ZONE + "heat_w = 2000\ntank.volume_l = 200\n"
SHOWER = 'tank.draws = [{ from = "07:00", to = "08:00", energy_wh = 3500 }]\n'
NIGHT_RATE = hourly(0.3, h0_5=0.1)
RARELY = "replan_minutes = 240"
BOTH = pytest.mark.parametrize("strategy", ["mpc", "rule"])


def breached(plan):
    return [(breach.name, breach.asset) for breach in plan.breaches]


@pytest.mark.parametrize(
    ("zone", "outdoor_c", "setpoint_w"),
    [
        (ONE + "min_c = 20", 0, 1000),
        (TWO + "min_c = 20\ngain_w = 300", 0, 700),
        (DINH + "min_c = 20", 7, 241.48 * 13 / 4),
        (DINH + "min_c = 20", -7, 241.48 * 27 / (4 * 28 / 42)),
        (ONE + "cool_w = 900\nmax_c = 20", 35, -750 / 3),
    ],
)
def test_holding_20_degrees_takes_the_heat_loss_over_the_cop(zone, outdoor_c, setpoint_w):
    bench = Bench(f"{ZONE}heat_w = 3000\n{zone}", outdoor_c=outdoor_c)
    assert bench.plan(6).assets["z"].setpoint_w == approx(setpoint_w, rel=1e-3)
    assert bench.loop("rule").run(2).power_w("z") == approx(abs(setpoint_w), rel=1e-3)


def test_the_thermostat_starts_as_late_as_comfort_allows():
    # It falls as 20 exp(-t / 20), and then rises towards 60 °C, to be at 20 °C after 6 h.
    band = 'min_c = 10\ncomfort = [{ from = "06:00", to = "09:00", min_c = 20 }]'
    start_h = 20 * np.log((20 + 40 * np.exp(6 / 20)) / 60)
    loop = Bench(ROOM + band, minutes=6).loop("rule").run(6)
    assert loop.energy_wh("z") == approx(3000 * (6 - start_h), rel=1e-3)
    assert loop.temperature_c("z")[-1] == approx(20)


def test_a_heater_that_is_too_small_does_not_heat_for_a_need_that_it_cannot_reach():
    shed = 'model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 1.8e5 }\nheat_w = 600\n'  # 1 h
    band = 'min_c = 8\ncomfort = [{ from = "18:00", to = "20:00", min_c = 24 }]'
    assert Bench(ZONE + shed + band, outdoor_c=10).loop("rule").run(12).energy_wh("z") == 0


@pytest.mark.parametrize("model", [ONE, TWO, DINH], ids=["1R1C", "2R2C", "9R5C"])
@pytest.mark.parametrize(
    "unit",
    ["", "modulating = false\nmin_on_minutes = 60\nmin_off_minutes = 60"],
    ids=["modulating", "on/off"],
)
def test_cheap_nights_are_used_and_comfort_is_kept(model, unit):
    bench = Bench(f"{ZONE}{model}heat_w = 2400\n{DAYTIME}{unit}", control=RARELY, price=NIGHT_RATE)
    mpc, rule = bench.loop().run(24), bench.loop("rule").run(24)
    assert mpc.totals.cost < 0.97 * rule.totals.cost
    assert [breach for plan in mpc.plans for breach in plan.breaches] == []
    for loop in (mpc, rule):
        assert loop.totals.discomfort_kh < 0.01
        if unit:
            runs, rests = spells(loop.power_w("z"))
            assert set(loop.power_w("z")) == {0, 2400}
            assert min(runs[:-1] + rests) >= 2


@pytest.mark.parametrize("seed", range(4))
def test_an_on_off_plan_is_whole_and_its_temperatures_are_those_of_its_pulses(seed):
    prices = np.random.default_rng(seed).uniform(-0.05, 0.4, 24)
    text = (
        f"{ZONE}{TWO}heat_w = 2400\nmodulating = false\nmin_on_minutes = 45\nmin_off_minutes = 30\n{DAYTIME}"
    )
    bench = Bench(text, minutes=15, price=prices)
    plan, envelope = bench.plan().assets["z"], bench.site.zone[0].envelope
    runs, rests = spells(plan.load_w)
    assert set(plan.load_w.round(3)) == {0, 2400}
    assert min(runs[:-1]) >= 3 and min(rests) >= 2
    (carry, per_w, _), nodes_c, air_c = envelope.discretise(900), np.array([20.0, 18.0]), []
    for power_w in plan.load_w:
        nodes_c = carry @ nodes_c + per_w * power_w
        air_c.append(nodes_c[0])
    assert plan.temperature_c == approx(air_c)
    assert min(air_c[27:80]) >= 20 - 1e-5


def test_an_on_off_heater_gets_its_room_under_the_limit_from_a_load_that_can_wait():
    car = '[[shiftable]]\nname = "car"\npower_w = 4000\nmodulating = true\nenergy_wh = 12000\n'
    car += 'windows = [{ from = "00:00", to = "12:00" }]\n[grid]\nimport_limit_w = 4000\n'
    plan = Bench(car + ROOM + "modulating = false\nmin_c = 19.5\nmax_c = 22", price=NIGHT_RATE).plan()
    assert breached(plan) == []
    assert plan.grid_w.max() <= 4000.01


def test_a_booking_is_warm_from_its_first_minute_and_an_empty_room_is_not():
    booked = (
        'calendar.weekly = [{ days = "mon", from = "14:00", to = "16:00" }]\nbooked.min_c = 21\nmin_c = 10'
    )
    air_c = Bench(ROOM + booked, control=RARELY).loop().run(20).temperature_c("z")
    assert air_c[27:32] == approx(21, abs=0.01)
    assert max(air_c[15], air_c[-1]) < 18


def test_the_walls_temperatures_are_learnt_from_the_air():
    true_c, (carry, per_w, per_k) = np.array([20.0, 12, 12, 14, 15]), DINH_9R5C.discretise(1800)
    observer = WallObserver(DINH_9R5C, DINH_9R5C.steady_c(20, 15))
    unaided_c = observer.nodes_c
    for noise_k in np.random.default_rng(0).normal(0, 0.05, 48):
        true_c, unaided_c = (carry @ nodes_c + per_w * 3000 + per_k * 5 for nodes_c in (true_c, unaided_c))
        observer.advance(0.5, 3000, 5)
        observer.correct(true_c[0] + noise_k)
    assert abs(observer.nodes_c[1] - true_c[1]) < 0.5 < 3 < abs(unaided_c[1] - true_c[1])


def test_a_room_that_leaks_more_than_its_model_stays_near_its_band():
    believed = Bench(ROOM + "min_c = 20", minutes=15, control=RARELY)
    true = Bench(ROOM.replace("0.02", "0.014") + "min_c = 20", minutes=15)
    assert true.loop(believed=believed).run(8).temperature_c("z").min() > 19.85


def test_a_room_that_starts_below_its_band_recovers_at_full_power():
    bench = Bench(ROOM + "temperature_c = 14\nmin_c = 20", price=hourly(0.1, h0_4=3.0))
    plan = bench.plan()
    assert breached(plan) == [("comfort", "z")]
    rising_c = 60 - 46 * np.exp(-np.arange(1, 6) / 40)
    assert plan.assets["z"].temperature_c[:5] == approx(rising_c)
    assert bench.loop().run(3).temperature_c("z") == approx([*rising_c, 20])


def test_a_reversible_unit_never_heats_and_cools_at_once_to_be_paid():
    plan = Bench(ROOM + "cool_w = 3000", price=-0.5, outdoor_c=15).plan(12).assets["z"]
    assert plan.load_w == approx(np.abs(plan.setpoint_w))
    assert plan.load_w.any()


def test_a_comfortable_room_is_left_alone_when_pv_goes_unpaid():
    roof = '[[pv]]\nname = "roof"\nseries.file = "-"\n'
    plan = Bench(roof + ROOM + "cool_w = 3000", outdoor_c=20, roof=4000).plan(12)
    assert plan.load_w == approx(0)


def test_a_unit_that_has_just_begun_cooling_is_not_planned_to_heat():
    bench = Bench(ROOM + "cool_w = 500\nmodulating = false\nmin_on_minutes = 60", outdoor_c=30)
    state = ZoneState(np.array([27.0]), running=True, since_s=bench.at(-0.5), cooling=True)
    assert bench.plan(4, states={"z": state}).assets["z"].setpoint_w[0] == approx(-500)


@BOTH
def test_frost_protection_outranks_an_operator(strategy):
    bench = Bench(ROOM + "temperature_c = 9", control=RARELY, outdoor_c=-15)
    loop = bench.loop(strategy).order(ForceOutlet, 0, 24, target="z", on=False).run(8)
    assert 7 <= loop.temperature_c("z").min() < loop.temperature_c("z").max() < 10
    assert set(loop.reasons["z"]) == {"operator", "frost"}


def test_a_freezing_room_raises_an_alarm():
    loop = Bench(ZONE + ONE + "heat_w = 100\ntemperature_c = 7", outdoor_c=-15).loop("rule").run(3)
    assert loop.alarms_seen == {"frost:z"}


@pytest.mark.parametrize("unit", ["modulating = true", "modulating = false"])
def test_a_compressor_rests_even_against_frost_and_across_a_restart(unit):
    bench = Bench(f"{ROOM}temperature_c = 2\nmin_off_minutes = 90\nsafe_state = 'off'\n{unit}")
    loop = bench.loop("rule", checked=False).run(0.5)  # the checks would refuse these jumps
    loop.building.rooms["z"].nodes_c[0] = 30  # the sun on its sensor
    loop.run(0.5).building.rooms["z"].nodes_c[0] = 2
    assert list(loop.restart().run(1.5).power_w("z")) == [3000, 0, 0, 0, 3000]


def test_a_compressor_that_the_daemon_stopped_on_exit_rests_too():
    loop = Bench(f"{ROOM}temperature_c = 2\nmin_off_minutes = 60\nsafe_state = 'off'").loop("rule")
    assert list(loop.run(1).restart().run(1.5).power_w("z")) == [3000, 3000, 0, 0, 3000]


def test_a_modulating_compressor_is_never_left_idling_on_a_few_watts():
    bench = Bench(ROOM + "min_c = 20\nmin_off_minutes = 60\nmin_on_minutes = 60", outdoor_c=18)
    loop = bench.loop("rule").run(12)
    assert loop.power_w("z")[loop.power_w("z") > 0].min() == approx(300)
    assert loop.totals.discomfort_kh < 0.01


def test_a_lost_sensor_hands_the_room_to_its_thermostat_once_the_rest_is_over():
    loop = Bench(ROOM + "modulating = false\nmin_off_minutes = 90\nmin_c = 20").loop("rule")
    loop.order(ForceOutlet, 0.5, 1, target="z", on=False).run(1).blind.add("z")
    assert loop.run(2).reasons["z"][2:] == ["resting", "resting", "unknown", "unknown"]
    assert list(loop.power_w("z")[:5]) == [3000, 0, 0, 0, 3000]


def test_a_room_with_no_sensor_is_still_shed_at_the_grid_limit():
    oven = '[grid]\nimport_limit_w = 4000\n[[load]]\nname = "oven"\nseries.file = "-"\n'
    loop = Bench(oven + ROOM + "temperature_c = 10", oven=hourly(0, h1_2=2500)).loop("rule")
    loop.blind.add("z")
    assert list(loop.run(3).power_w("z")) == [3000, 3000, 0, 0, 3000, 3000]


@pytest.mark.parametrize("unit", ["modulating = true", "modulating = false"])
def test_a_tank_is_heated_at_night_for_the_mornings_draw(unit):
    bench = Bench(TANK + SHOWER + unit, minutes=15, control=RARELY, price=NIGHT_RATE)
    loop = bench.loop().run(10)
    water_c = loop.temperature_c("z")
    assert loop.totals.discomfort_kh < 0.01
    assert not loop.power_w("z")[20:].any()
    lost_wh = 1.5 * (water_c.mean() - 18) * 10
    assert loop.energy_wh("z") == approx(3500 + lost_wh + 232.6 * (water_c[-1] - 50), rel=0.005)


@pytest.mark.parametrize("unit", ["modulating = true", "modulating = false"])
def test_a_tank_that_is_forced_on_stops_at_its_highest_temperature(unit):
    loop = Bench(TANK + unit, minutes=15, control=RARELY).loop()
    loop.order(ForceOutlet, 0, 24, target="z", on=True).run(6)
    assert 67.5 < loop.temperature_c("z").max() <= 70 + 1e-9
    assert loop.reasons["z"][-1] == "too_hot"


@BOTH
@pytest.mark.parametrize(
    "unit", ["", "modulating = false\nmin_off_minutes = 60"], ids=["modulating", "on/off"]
)
def test_a_tank_has_one_hot_cycle_a_week_even_across_a_restart(strategy, unit):
    text = TANK.replace("200\n", "400\n") + "max_c = 55\n" + unit
    loop = Bench(text, control="replan_minutes = 720", price=NIGHT_RATE).loop(strategy, from_site_file=False)
    hot_h = 0.5 + np.flatnonzero(loop.run(96).restart().run(102).temperature_c("z") >= 60) / 2
    cycles = np.split(hot_h, 1 + np.flatnonzero(np.diff(hot_h) > 1))
    assert len(cycles) == 2
    assert cycles[0][0] <= 24  # nothing says when the last one was
    assert 5.9 * 24 <= cycles[1][0] - cycles[0][-1] <= 7 * 24
    assert loop.alarms_seen == set()


def test_a_tank_that_cannot_get_hot_raises_an_alarm():
    loop = Bench(TANK.replace("2000", "60"), minutes=60).loop("rule", from_site_file=False).run(32)
    assert loop.alarms_seen == {"hot-cycle:z"}
