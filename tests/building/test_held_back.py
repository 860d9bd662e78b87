"""What users see of the scenarios: the reasons for holding charge back, and the band."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ems.planning.planner import Planner
from ems.reports.tables import plan_table
from ems.service.reasons import Explainer
from ems.service.web.plan import steps_json
from tests.building.bench import Bench, Loop, hourly
from tests.planning.requests import battery_site, keys, request, scenarios_of

BANK = keys(capacity_wh=10_000, charge_w=9000, discharge_w=9000, charge_efficiency=1, discharge_efficiency=1)
HOME = f'[[load]]\nname = "home"\nseries.file = "home.csv"\n[[battery]]\nname = "bank"\n{BANK}'
IN_CASE = "in case the building needs more than forecast"


class UnsureLoop(Loop):
    """Plans of two hours, whose second has one of those loads."""

    outcomes_w = ()

    def _submit(self, request):
        load_w = request.forecast.load_w["home"]
        outcomes_w = [[load_w[0], later_w] for later_w in self.outcomes_w]
        super()._submit(replace(request, scenarios=scenarios_of(load_w, outcomes_w)))


def first_reason(more, prices, load_w, outcomes_w):
    price, home = hourly(prices[1], h0_1=prices[0]), hourly(load_w[1], h0_1=load_w[0])
    bench = Bench(HOME + more, 60, control="horizon_hours = 2", price=price, home=home)
    loop = UnsureLoop(bench, "mpc")
    loop.outcomes_w = outcomes_w
    cycle = loop.run(1).cycle
    record = Explainer(bench.site).explained(cycle.record_now(), cycle.context)
    return next(view.reason_text for view in record.assets if view.name == "bank")


@pytest.mark.parametrize(
    ("more", "prices", "load_w", "outcomes_w", "text"),
    [
        ("soc = 0", (0.1, 0.4), (0, 2000), [0, 4000], f"Charging at 0.10, to have charge in hand {IN_CASE}"),
        (
            "soc = 0.3\ngrid_charge = false",
            (0.1, 0.4),
            (2000, 2000),
            [0, 4000],
            f"Holding back charge {IN_CASE}",
        ),
        (
            "soc = 0.5",
            (0.1, 0.4),
            (3000, 2000),
            [0, 4000],
            f"Supplying part of the load, and holding back charge {IN_CASE}",
        ),
        (
            "soc = 0",
            (0.3, 0.4),
            (0, 2000),
            [0, 4000],
            "Leaving room in case the building needs less than forecast",
        ),
        ("soc = 0", (0.1, 0.4), (0, 2000), [2000, 2000], "Charging at 0.10 to avoid 0.40 at 01:00"),
    ],
)
def test_the_reason_says_where_the_scenarios_changed_the_decision(more, prices, load_w, outcomes_w, text):
    assert first_reason(more, prices, load_w, outcomes_w) == text


def test_under_a_demand_charge_the_reason_names_the_peak():
    more = "soc = 0.4\n[tariff]\ndemand_charge_per_kw = 0.01\n[grid]\nimport_limit_w = 9000"
    text = first_reason(more, (0.1, 0.4), (1000, 2000), [0, 6000])
    assert text.endswith("for a peak that the forecast does not show")


def test_the_band_is_in_the_table_the_json_and_the_pages_chart():
    """Of nine outcomes, the lowest and the highest each leave one new outcome in ten outside."""
    site, outcomes_w = battery_site(soc=0, charge_w=1), [[500, w] for w in np.linspace(600, 1400, 9)]
    asked = request([0.2, 0.2], load_w=[500, 1000], scenarios=scenarios_of([500, 1000], outcomes_w))
    plan, bare = (Planner(site).plan(each) for each in (asked, replace(asked, scenarios=None)))
    _, header, rows = plan_table(plan, site)
    assert [row[header.index("Net load W")] for row in rows] == ["550..950"]  # one row holds both steps
    last = plan.to_json(site.tz)["steps"][1]
    assert (last["net_load_low_w"], last["net_load_high_w"]) == pytest.approx((600, 1400))
    daemon, now_s = SimpleNamespace(site=site), asked.forecast.edges_s[0]
    (band,) = steps_json(daemon, plan, now_s)["bands"]
    assert (band["low_w"], band["high_w"]) == ([500, 600], [500, 1400])
    assert not steps_json(daemon, bare, now_s)["bands"] and "Net load W" not in plan_table(bare, site).header
