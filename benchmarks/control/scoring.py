"""Runs one case with every controller that fits it, and bills them all alike."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.control.cases import Case
from benchmarks.control.rivals import STATE_DAYS, Bank, mean_day_mpc, stochastic_controller, threshold_rule
from ems.feeds.inputs import Inputs
from ems.feeds.live import gather_inputs
from ems.forecast import make_forecaster
from ems.reports.results import Backtest, Run
from ems.series import DAY_S, HOUR_S, Floats, local_months, parse_time
from ems.site import load_site
from simulators.backtest import backtest


@dataclass(frozen=True)
class Score:
    name: str
    days: int
    bills: dict[str, dict[str, Any]]
    """By controller, as in `ems simulate --json`."""
    bound: dict[str, Any]
    cpu_s: float
    step_costs: dict[str, Floats]
    """By controller, each step's part of the energy bill."""

    def daily_excess(self, controller: str, other: str) -> Floats:
        """How much more it pays than the other on each day. The days must have equal lengths."""
        return (self.step_costs[controller] - self.step_costs[other]).reshape(self.days, -1).sum(axis=1)

    def share(self, controller: str, of: str = "total_cost") -> float:
        """Of the attainable saving: 0 with no control, and 1 at the bound."""
        plain = self.bills["uncontrolled"][of]
        return float((plain - self.bills[controller][of]) / (plain - self.bound[of]))


def _rivals(result: Backtest, inputs: Inputs) -> dict[str, Run]:
    """The stochastic controller knows nothing of demand charges, and the threshold rule nothing else."""
    site, edges_s, plain = result.site, result.truth.edges_s, result.runs["uncontrolled"]
    (battery,), kwh_per_w, per_day = site.battery, site.step_s / HOUR_S / 1000, round(DAY_S / site.step_s)
    bank = Bank(
        (battery.soc_max - battery.soc_min) * battery.capacity_wh / 1000,
        (battery.soc - battery.soc_min) * battery.capacity_wh / 1000,
        battery.bank.charge_w * kwh_per_w,
        battery.bank.discharge_w * kwh_per_w,
        battery.charge_efficiency,
        battery.discharge_efficiency,
        battery.wear_per_kwh,
    )
    past_edges_s = edges_s[0] + site.step_s * np.arange(-STATE_DAYS * per_day, 1)
    past_kwh, net_kwh = (
        np.sum([*known.load_w.values(), *(-w for w in known.pv_w.values())], axis=0) * kwh_per_w
        for known in (
            make_forecaster(site, inputs, "perfect").forecast(edges_s[0], past_edges_s),
            result.truth,
        )
    )
    forecaster = make_forecaster(site, inputs, "realistic")

    def prices(step: int, count: int) -> Floats:
        forecast = forecaster.forecast(edges_s[step], edges_s[step] + site.step_s * np.arange(count + 1))
        return np.array([forecast.import_price, forecast.export_price])

    limit_kwh, drawn_kwh = site.limit_tree().import_w * kwh_per_w, {}
    if site.tariff_model().demand:
        months = local_months(edges_s[:-1], site.tz)
        drawn_kwh["threshold"] = threshold_rule(bank, past_kwh, net_kwh, months, per_day)
    else:
        drawn_kwh["stochastic"] = stochastic_controller(bank, past_kwh, net_kwh, prices, per_day, limit_kwh)
    if site.name == "solar-home":
        price = result.truth.import_price
        drawn_kwh["mean-day"] = mean_day_mpc(bank, past_kwh, net_kwh, price, per_day, limit_kwh)
    pv_w = np.sum([0 * net_kwh, *result.truth.pv_w.values()], axis=0)
    return {
        name: replace(
            plain,
            pv_w=pv_w,
            storage_w=kwh / kwh_per_w,
            wear_cost=-bank.wear_per_kwh * float(np.minimum(kwh, 0).sum()),
        )
        for name, kwh in drawn_kwh.items()
    }


def score(case: Case, bound: bool = True) -> Score:
    started_s = time.process_time()
    with TemporaryDirectory(prefix="ems-bench-") as folder:
        (path := Path(folder) / "site.toml").write_text(case.text)
        site = load_site(path)
        start_s = parse_time(case.start, site.tz)
        end_s = parse_time(str(np.datetime64(case.start) + case.days), site.tz)
        inputs = gather_inputs(site, start_s, end_s)
        result = backtest(site, inputs, start_s, end_s, bound=bound)
        cpu_s = time.process_time() - started_s
        if site.battery:
            result = replace(result, runs={**result.runs, **_rivals(result, inputs)})
    bills = {name: result.summary(name) for name in result.runs}
    step_costs = {name: result.bill(name)[0] for name in result.runs}
    return Score(case.name, case.days, bills, result.bound(), cpu_s, step_costs)
