"""Plans under uncertainty, against hand calculations."""

import numpy as np
import pytest

from ems.models.billing import BillingMeter
from ems.planning.peak_level import Shaver, likely_level_kw, lowest_levels_kw
from ems.planning.planner import Planner
from ems.site.tariff import Tariff
from tests.planning.requests import MIDNIGHT_S, battery_site, request, scenarios_of


def test_a_battery_buys_the_newsvendors_quantile():
    """Too little costs 0.40 - 0.10, and too much costs 0.10, so it covers 3 outcomes in 4."""
    outcomes_w = [[0, load_w] for load_w in np.linspace(50, 7950, 80)]
    asked = request([0.1, 0.4], load_w=[0, 4000], scenarios=scenarios_of([0, 4000], outcomes_w))
    plan = Planner(battery_site(soc=0, charge_w=9000, discharge_w=9000)).plan(asked)
    assert plan.storage_w[0] == pytest.approx(6000, abs=210)
    held_back = plan.assets["bank"].held_back
    assert held_back.kwh[0] == pytest.approx(2, abs=0.21) and not held_back.for_peak
    assert plan.net_load_band_w[:, 1] == pytest.approx([800, 7200], abs=100)


def test_scenarios_without_errors_change_nothing():
    day = {"import_price": [0.1, 0.3, 0.2, 0.4], "load_w": [500, 900, 700, 800]}
    planner = Planner(battery_site(soc=0.1))
    sure = planner.plan(request(**day, scenarios=scenarios_of(day["load_w"], [day["load_w"]] * 3)))
    assert sure.cost == pytest.approx(planner.plan(request(**day)).cost)


def test_a_battery_that_may_not_charge_from_the_grid_keeps_its_charge_for_a_dear_chance():
    """A kWh saves 0.10 now, or 0.50 in three cases out of ten."""
    outcomes_w = [[2000, 2000]] * 3 + [[2000, 0]] * 7
    asked = request([0.1, 0.5], load_w=[2000, 600], scenarios=scenarios_of([2000, 600], outcomes_w))
    plan = Planner(battery_site(soc=0.2, soc_min=0, grid_charge=False)).plan(asked)
    assert plan.storage_w[0] == pytest.approx(0, abs=210)


def peak_plan(prices, load_w, paid_w=0.0, **past):
    site = battery_site(soc=1, soc_min=0, soc_max=1, charge_w=10_000, discharge_w=10_000)
    site = site.model_copy(update={"tariff": Tariff(demand_charge_per_kw=10)})
    billing = BillingMeter(site.tariff_model(), MIDNIGHT_S)
    billing.note_step_peak("2026-06", paid_w)
    scenarios = scenarios_of(load_w, np.add(load_w, [[-10], [10]]), **past)
    return Planner(site).plan(
        request(prices, load_w=load_w, step_h=0.1, billing=billing, scenarios=scenarios)
    )


def test_a_level_that_the_month_will_pass_anyway_is_not_defended():
    """Each recent day had 30 kW for 5 hours, which 10 kWh can bring down to 28 kW."""
    past_w = np.tile(np.where(np.arange(48) < 10, 30_000, 0), (28, 1))
    assert peak_plan([0.1] * 10, [20_000] * 10).peak_limit_w[0] == pytest.approx(10_000, abs=20)
    assert peak_plan([0.1] * 10, [20_000] * 10, past_w=past_w).peak_limit_w[0] == pytest.approx(
        28_000, abs=20
    )


@pytest.mark.parametrize(("spread", "spent"), [(0.002, False), (1.0, True)])
def test_a_reserve_for_the_peak_outweighs_a_small_spread_and_not_a_large_one(spread, spent):
    prices = [0.1 + spread] * 10 + [0.1] * 30
    plan = peak_plan(prices, [10_000] * 40, paid_w=12_000, worst_error_w=10_000)
    bank = plan.assets["bank"]
    assert (bank.soc[9] < 0.1) if spent else (bank.soc[9] > 0.5 and bank.held_back.for_peak)


def test_the_lowest_level_is_set_by_energy_by_power_and_by_the_hours_that_count():
    shaver, hours = Shaver(10.0, 1.0, 5.0, 8.0), np.ones(4)
    rows_kw = np.array([[0, 20, 20, 0], [0, 20, 0, 0], [20, 0, 20, 0]], dtype=float)
    everything = np.ones(4, dtype=bool)
    # In the last row, 5 kWh can be put back between the two peaks.
    assert lowest_levels_kw(rows_kw, hours, everything, shaver, 10) == pytest.approx([15, 12, 12.5], abs=0.01)
    assert lowest_levels_kw(rows_kw, hours, everything, shaver, 0)[2] == pytest.approx(20, abs=0.01)
    assert lowest_levels_kw(rows_kw, hours, np.arange(4) == 1, shaver, 10) == pytest.approx(
        [12, 12, 0], abs=0.01
    )


def test_the_likely_level_falls_to_todays_as_the_month_ends():
    today_kw, days_kw = np.full(10, 5.0), np.arange(1.0, 101)
    # With 20 days left there are two draws, and 0.55 squared is the first chance to reach 0.3.
    assert [likely_level_kw(today_kw, days_kw, left) for left in (20, 0)] == [55, 5]


def test_a_home_under_a_demand_charge_still_uses_its_battery():
    """Some evening is over the level on most days, and one more kW is paid for only once."""
    site = battery_site(soc=0.6, soc_min=0, charge_w=5000, discharge_w=5000)
    site = site.model_copy(update={"tariff": Tariff(demand_charge_per_kw=4)})
    billing = BillingMeter(site.tariff_model(), MIDNIGHT_S)
    billing.note_step_peak("2026-06", 2000)
    load_w = np.full(24, 1000.0)
    scenarios = scenarios_of(load_w, load_w + 1500 * np.eye(24), worst_error_w=6000)
    asked = request([0.3] * 6 + [0.15] * 18, load_w=load_w, billing=billing, scenarios=scenarios)
    assert Planner(site).plan(asked).grid_w[:6].sum() < 2000
