"""Peaks, shedding, objectives and curtailment."""

import numpy as np
import pytest
from pytest import approx

from ems.control.orders import LimitImport
from ems.models.billing import BillingMeter
from tests.building.bench import Bench, hourly

BATTERY = """[[battery]]
name = "bank"
capacity_wh = 4000
charge_w = 4000
discharge_w = 4000
charge_efficiency = 1.0
discharge_efficiency = 1.0
soc = 0.0
"""
DEMAND = "[tariff]\ndemand_charge_per_kw = 10\n"
LIMIT = "[grid]\nimport_limit_w = 3000\n"
HEATER = """[[zone]]
name = "room"
model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 3.6e7 }
heat_w = 1000
modulating = false
"""
BOTH = pytest.mark.parametrize("strategy", ["mpc", "rule"])


def load(name, more=""):
    return f'[[load]]\nname = "{name}"\nseries.file = "-"\n{more}\n'


def pv(name, curtailable=True):
    return f'[[pv]]\nname = "{name}"\nseries.file = "-"\ncurtailable = {str(curtailable).lower()}\n'


def pump(closes, more):
    window = f'windows = [{{ from = "00:00", to = "{closes}" }}]'
    return f'[[shiftable]]\nname = "pump"\npower_w = 1000\n{window}\n{more}\n'


def test_a_battery_takes_the_top_off_the_months_peak():
    bench = Bench(DEMAND + load("house") + BATTERY, 60, house=hourly(1000, h18_20=5000))
    assert bench.plan().grid_w.max() == approx(3000)  # 4 kWh over 2 h
    assert bench.loop().run(22).power_w("grid").max() == approx(3000, abs=2)


@pytest.mark.parametrize(("paid_w", "peak_w"), [(0, 1000), (2500, 2500), (9000, 5000)])
def test_a_peak_that_is_already_paid_for_is_free_to_use(paid_w, peak_w):
    bench = Bench(DEMAND + load("house") + BATTERY, 60, price=hourly(0.3, h0_1=0.1), house=1000)
    meter = BillingMeter(bench.site.tariff_model())
    meter.add(bench.at(-2), bench.at(-1), paid_w)
    assert bench.plan(billing=meter).grid_w.max() == approx(peak_w)


@pytest.mark.parametrize(("start", "pump_w"), [("2024-01-30T22:00", 1000), ("2024-01-31T22:00", 250)])
def test_the_peak_is_kept_across_a_restart_and_forgotten_with_its_month(start, pump_w):
    # The hour after midnight is the cheapest. In a new month, it is better to spread over all four.
    text = DEMAND + load("house") + pump("04:00", "energy_wh = 1000\nmodulating = true")
    bench = Bench(text, 60, start, "horizon_hours = 12", hourly(0.3, h2_3=0.1), house=hourly(1000, h0_1=6000))
    assert bench.loop().run(1).restart().run(2).power_w("pump")[2] == approx(pump_w, abs=2)


def test_the_months_peak_never_cuts_a_shortest_run_short():
    text = DEMAND + load("house") + pump("12:00", "energy_wh = 2000\nmin_on_minutes = 120")
    believed = Bench(text, control="replan_minutes = 240", house=0)
    loop = Bench(text, house=hourly(0, h1_2=900)).loop(believed=believed).run(3)
    assert list(loop.power_w("pump")) == [1000] * 4 + [0] * 2


@BOTH
def test_loads_are_shed_from_the_lowest_priority_and_come_back(strategy):
    loads = load("base") + "".join(
        load(n, f"sheddable = true\npriority = {p}") for n, p in (("b", 2), ("a", 1))
    )
    bench = Bench(LIMIT + loads, 60, base=hourly(500, h1_2=1500, h2_3=2500, h3_4=1500), a=1000, b=1000)
    loop = bench.loop(strategy).run(5)
    assert list(loop.power_w("a")) == [1000, 0, 0, 0, 1000]
    assert list(loop.power_w("b")) == [1000, 1000, 0, 1000, 1000]
    assert loop.totals.unserved_wh == 4000


def test_a_load_that_was_shed_for_one_spike_comes_back():
    text = LIMIT + load("shop", "sheddable = true")
    loop = Bench(text, shop=hourly(500, h1_2=5000)).loop("rule", believed=Bench(text, shop=500)).run(3)
    assert list(loop.power_w("shop")) == [500, 500, 0, 0, 500, 500]


@pytest.mark.parametrize(
    ("room", "pumps_priority", "winner"),
    [
        ("temperature_c = 12", 0, "room"),  # comfort outranks a deadline
        ("temperature_c = 12", 1, "pump"),
        ("temperature_c = 3", 1, "room"),  # and frost outranks any priority
    ],
)
def test_who_gets_the_last_kilowatt(room, pumps_priority, winner):
    text = (
        LIMIT + load("base") + pump("02:00", f"energy_wh = 2000\npriority = {pumps_priority}") + HEATER + room
    )
    loop = Bench(text, base=1500).loop("rule").run(2)
    assert list(loop.power_w(winner)) == [1000] * 4
    assert list(loop.power_w("grid")) == [2500] * 4


def test_the_grid_limit_outranks_frost_and_an_operators_limit_does_not():
    text = LIMIT + load("base") + HEATER + "temperature_c = 3"
    loop = Bench(text, 60, base=hourly(500, h1_2=2500)).loop("rule").order(LimitImport, 0, 9, limit_w=100)
    assert list(loop.run(3).power_w("room")) == [1000, 0, 1000]


def test_a_battery_gives_before_a_load_is_shed():
    text = LIMIT + load("shop", "sheddable = true") + BATTERY.replace("soc = 0.0", "soc = 0.5")
    loop = Bench(text, 60, control="horizon_hours = 2", shop=hourly(4000)).loop().run(3)
    assert list(loop.power_w("shop")) == [4000, 4000, 0]
    assert loop.power_w("grid").max() <= 3000.01


def test_a_load_over_the_limit_that_cannot_be_shed_is_a_named_breach():
    (breach,) = Bench(LIMIT + load("base"), base=hourly(500, h3_4=3400)).plan().breaches
    assert (breach.name, breach.amount) == ("import_limit", approx(400))


@pytest.mark.parametrize(("objective", "hour"), [("cost", 2), ("co2", 5), ("autonomy", 9)])
def test_each_objective_has_its_own_best_hour(objective, hour):
    text = '[grid]\nco2.file = "-"\n[tariff]\nexport_per_kwh = 0.15\n' + pv("roof", False)
    inputs = {"price": hourly(0.3, h2_3=0.05), "co2": hourly(400, h5_6=20), "roof": hourly(0, h9_10=700)}
    control = f'objective = "{objective}"\nreplan_minutes = 240'
    loop = Bench(text + pump("12:00", "energy_wh = 1000"), 60, control=control, **inputs).loop().run(12)
    assert list(np.flatnonzero(loop.power_w("pump"))) == [hour]


@pytest.mark.parametrize(("objective", "import_wh"), [("cost", 8000), ("autonomy", 4000)])
def test_autonomy_stores_what_it_would_pay_to_sell(objective, import_wh):
    text = "[tariff]\nexport_per_kwh = 0.4\n" + pv("roof", False) + load("house") + BATTERY
    text += "grid_export = false"
    inputs = {"roof": hourly(0, h0_2=2000), "house": hourly(0, h4_12=1000)}
    plan = Bench(text, 60, control=f'objective = "{objective}"', **inputs).plan(12)
    assert np.maximum(plan.grid_w, 0).sum() == approx(import_wh)


@pytest.mark.parametrize(("price", "grid_w", "turned_w"), [(0.1, -3000, 2500), (-0.1, 0, 0)])
def test_at_a_negative_price_only_the_array_that_can_be_is_curtailed(price, grid_w, turned_w):
    text = '[tariff]\nexport_per_kwh = "spot"\n' + pv("turned") + pv("fixed", False) + load("house")
    bench = Bench(text, 60, price=price, turned=2500, fixed=1500, house=1000)
    plan, loop = bench.plan(3), bench.loop().run(2)
    assert (plan.assets["turned"].pv_w[0], plan.assets["fixed"].pv_w[0]) == approx((turned_w, 1500), abs=1e-3)
    assert (loop.power_w("turned")[-1], loop.power_w("fixed")[-1]) == approx((turned_w, 1500), abs=1e-3)
    assert loop.power_w("grid") == approx(grid_w or -500)


# The rule fills the battery first, and so sells nothing in the first hour.
@pytest.mark.parametrize(("strategy", "sold_wh"), [("mpc", 2000), ("rule", 1500)])
def test_the_export_limit_curtails_only_what_the_battery_cannot_take(strategy, sold_wh):
    text = "[grid]\nexport_limit_w = 500\n" + pv("roof") + load("house") + BATTERY
    loop = Bench(text, 60, roof=hourly(0, h0_4=3500), house=1000).loop(strategy).run(4)
    assert loop.power_w("grid").min() >= -500.01
    assert loop.energy_wh("roof") == approx(4 * 1000 + sold_wh + 4000, rel=1e-3)


def test_an_array_that_cannot_be_curtailed_breaches_the_export_limit_by_name():
    plan = Bench("[grid]\nexport_limit_w = 500\n" + pv("roof", False), roof=2000).plan(2)
    assert plan.pv_w == approx(2000)
    assert [(breach.name, breach.amount) for breach in plan.breaches] == [("export_limit", approx(1500))]


def test_an_array_that_wakes_late_is_not_held_at_nothing():
    text = "[grid]\nexport_limit_w = 5000\n" + pv("east") + pv("west")
    believed = Bench(text, east=1000, west=0)
    loop = Bench(text, east=1000, west=hourly(800, h0_1=0)).loop("rule", believed=believed).run(2)
    assert list(loop.power_w("west")) == [0, 0, 800, 800]
