"""The bound, against bills worked out by hand that a controller really can reach."""

from types import SimpleNamespace

import numpy as np
import pytest

from ems.planning.bound import lower_bound
from ems.planning.planner import Planner
from tests.planning.requests import MIDNIGHT_S, battery_site, fleet_site, request


def bound(site, hours, price, **steady):
    """Over control steps with the same inputs, which the bound takes as one."""

    def forecast(now_s, edges_s):
        return request([price] * (len(edges_s) - 1), step_h=hours / (len(edges_s) - 1), **steady).forecast

    return lower_bound(
        site, SimpleNamespace(forecast=forecast), MIDNIGHT_S + 360.0 * np.arange(10 * hours + 1)
    )


@pytest.mark.parametrize("capacity_wh", [10_000, 200])
def test_it_counts_buying_and_selling_in_turn(capacity_wh):
    # 1 kW in for one step and out for the next: in 2 hours, 1 kWh is bought at 0.1 and sold at 0.3.
    site = battery_site(capacity_wh=capacity_wh, soc=0, charge_w=1000, discharge_w=1000)
    assert bound(site, 2, 0.1, export_price=0.3) == pytest.approx(-0.2)


def test_it_does_not_pay_to_bring_a_battery_up_to_its_reserve():
    assert bound(battery_site(soc=0.1, soc_min=0.3), 2, 0.2, load_w=500) == pytest.approx(0.2)


def test_it_is_paid_only_for_what_the_export_limit_lets_out():
    # Of the 8 kWh, 2 fit under the limit.
    site = battery_site({"export_limit_w": 1000}, capacity_wh=2000, soc=0)
    assert bound(site, 2, 0.2, export_price=0.1, pv_w=4000) == pytest.approx(-0.2)


def test_it_does_not_pay_to_come_near_a_limit_that_cannot_be_kept():
    # At a negative price, all that the battery can take is bought on top of the load's 8 kWh.
    site = battery_site({"import_limit_w": 1000}, capacity_wh=2000, soc=0)
    assert bound(site, 2, -0.1, export_price=-0.1, load_w=4000) == pytest.approx(-1.0)


def test_it_allows_for_the_losses_that_a_negative_price_pays_for():
    site = fleet_site(soc=0.2)
    plan = Planner(site).plan(request([-0.5] * 40, in_use=0, step_h=0.1))
    assert 1.1 * plan.cost < bound(site, 4, -0.5, in_use=0) <= plan.cost < 0
