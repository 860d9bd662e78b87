"""Plans and backtests as tables and sentences for a terminal."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ems.planning.plan import Plan
from ems.reports.results import Backtest
from ems.series import HOUR_S, Series, iso
from ems.site import Site

MOST_PLAN_ROWS = 50
MOST_STATE_COLUMNS = 4


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def filled_note(filled_hours: Mapping[str, float]) -> list[str]:
    parts = [f"{hours:g} h of {name}" for name, hours in filled_hours.items()]
    return [f"Gaps in the data are estimated: {', '.join(parts)}."] if parts else []


def generated_note(generated: Sequence[str]) -> list[str]:
    return [f"These inputs are generated, not real: {', '.join(generated)}."] if generated else []


def plan_table(plan: Plan, site: Site) -> TextTable:
    """By the hour, or by as many hours as keeps it on a screen or two."""
    forecast = plan.forecast
    hours = int(np.ceil(forecast.hours.sum() / MOST_PLAN_ROWS))
    firsts = np.arange(0, forecast.steps, round(hours * HOUR_S / site.step_s))
    ends = np.append(firsts[1:], forecast.steps)
    edges_s = forecast.edges_s[np.append(firsts, forecast.steps)]
    flows = {"PV W": plan.pv_w, "Load W": plan.load_w, "Storage W": plan.storage_w, "Grid W": plan.grid_w}
    prices = Series.on_edges(forecast.edges_s, forecast.import_price).mean_over(edges_s)
    marks = np.where(np.add.reduceat(forecast.price_estimated, firsts), "~", "")
    columns = {
        "From": [datetime.fromtimestamp(time_s, site.tz).strftime("%a %d %H:%M") for time_s in edges_s[:-1]],
        "Price": [f"{mark}{price:.4f}" for mark, price in zip(marks, prices, strict=True)],
        **{
            name: [
                str(round(mean_w)) for mean_w in Series.on_edges(forecast.edges_s, power_w).mean_over(edges_s)
            ]
            for name, power_w in flows.items()
        },
    }
    if (band_w := plan.net_load_band_w) is not None:
        low_w, high_w = (Series.on_edges(forecast.edges_s, side_w).mean_over(edges_s) for side_w in band_w)
        columns["Net load W"] = [
            f"{round(low)}..{round(high)}" for low, high in zip(low_w, high_w, strict=True)
        ]
    states = {f"{name} %": 100 * a.soc for name, a in plan.assets.items() if a.soc is not None}
    states |= {
        f"{name} °C": a.temperature_c for name, a in plan.assets.items() if a.temperature_c is not None
    }
    for name, values in list(states.items())[:MOST_STATE_COLUMNS]:
        columns[name] = [f"{value:.1f}" for value in values[ends - 1]]
    title = f"Plan for {site.name}, from {iso(edges_s[0], site.tz)}"
    return TextTable(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def plan_summary(plan: Plan, site: Site) -> list[str]:
    currency = site.site.currency
    demand = f"demand charges {plan.demand_cost:.4f}, " if plan.billing.tariff.demand else ""
    lines = [
        f"Bill {plan.cost:.4f} {currency}, {demand}wear {plan.wear_cost:.4f}. "
        f"Status {plan.status}, in {plan.solve_s:.2f} s."
    ]
    if plan.forecast.price_estimated.any():
        lines.append("~ marks a price that is not published yet, and has been estimated.")
    if plan.scenarios:
        lines.append("Net load is load less PV. Going by past errors, it is in that range 8 times out of 10.")
    for name, asset in plan.assets.items():
        if asset.held_back and asset.held_back.kwh.max() > 0:
            lines.append(
                f"{name} holds back up to {asset.held_back.kwh.max():.2f} kWh {asset.held_back.purpose}."
            )
    return lines + [
        f"Breach: {breach.message}, from {iso(breach.start_s, site.tz)}." for breach in plan.breaches
    ]


def period_text(backtest: Backtest) -> str:
    ends = (iso(edge_s, backtest.site.tz)[:16] for edge_s in backtest.truth.edges_s[[0, -1]])
    return " to ".join(end.replace("T", " ") for end in ends)


def backtest_table(backtest: Backtest) -> TextTable:
    site, currency = backtest.site, backtest.site.site.currency
    summaries = [backtest.summary(strategy) for strategy in backtest.runs]
    for summary in summaries:
        summary["cycle_life_used"] = max(summary["cycle_life_used"].values(), default=None)
        summary |= (shares := _delivered_shares(summary))
    traits = [asset.traits for asset in site.assets]
    stores, produces = any(each.storage for each in traits), any(each.produces for each in traits)
    figures = (
        ("cost", f"Bill, {currency}", ".2f", True),
        ("wear_cost", f"Wear, {currency}", ".2f", any(summary["wear_cost"] for summary in summaries)),
        ("demand_cost", f"Demand charge, {currency}", ".2f", site.tariff_model().demand),
        ("standing_cost", f"Standing charge, {currency}", ".2f", backtest.standing_cost),
        (
            "total_cost",
            f"Whole bill, {currency}",
            ".2f",
            site.tariff_model().demand or backtest.standing_cost,
        ),
        ("stored_change_kwh", "Change in stored energy, kWh", "+.2f", stores),
        ("import_kwh", "Import, kWh", ".1f", True),
        ("export_kwh", "Export, kWh", ".1f", True),
        ("pv_kwh", "PV, kWh", ".1f", produces),
        ("load_kwh", "Load, kWh", ".1f", True),
        ("co2_kg", "CO2, kg", ".1f", site.grid.co2),
        ("self_consumption", "Self-consumption", ".0%", produces),
        ("autonomy", "Autonomy", ".0%", produces),
        ("peak_import_w", "Peak import, W", ".0f", True),
        ("unserved_kwh", "Unserved, kWh", ".2f", True),
        *((label, label, ".1%", True) for label in shares),
        ("discomfort_kh", "Discomfort, K·h", ".1f", any(each.has_temperature for each in traits)),
        ("min_soc", "Lowest charge", ".0%", stores),
        ("cycle_life_used", "Cycle life used", ".2%", stores),
        ("switchings", "Switchings", "d", True),
    )
    rows = [
        [label, *(format(s[key], style) for s in summaries)] for key, label, style, shown in figures if shown
    ]
    return TextTable(f"{site.name}, {period_text(backtest)}", ["", *backtest.runs], rows)


def _delivered_shares(summary: Mapping[str, Any]) -> dict[str, float]:
    """By label, for each group of the equipment's own figures that says what was wanted. Names are plural."""
    return {
        f"{group.capitalize()}' energy delivered": its["delivered_kwh"] / kwh if kwh else 1.0
        for group, its in summary.items()
        if isinstance(its, Mapping) and (kwh := its.get("wanted_kwh")) is not None
    }


def backtest_summary(backtest: Backtest) -> list[str]:
    currency, mpc = backtest.site.site.currency, backtest.summary("mpc")
    lines = []
    for strategy, words in (("uncontrolled", "no control"), ("rule", "the rule")):
        other = backtest.summary(strategy)
        saving, stored_kwh = (
            other["total_cost"] - mpc["total_cost"],
            mpc["stored_change_kwh"] - other["stored_change_kwh"],
        )
        share = f" ({abs(saving) / other['total_cost']:.0%})" if other["total_cost"] > 0.005 else ""
        stored = f", and ends with {abs(stored_kwh):.2f} kWh {'more' if stored_kwh > 0 else 'less'} stored"
        lines.append(
            f"Against {words}, the MPC {'saves' if saving >= 0 else 'loses'} {abs(saving):.2f} {currency}"
            f"{share}{stored if abs(stored_kwh) >= 0.005 else ''}."
        )
    later_kwh = backtest.summary("uncontrolled")["load_kwh"] - mpc["load_kwh"]
    if any(asset.traits.deferrable for asset in backtest.site.assets) and later_kwh > 0.02 * mpc["load_kwh"]:
        lines.append(
            f"Its load is {later_kwh:.1f} kWh lower, perhaps as a deferrable load waits until after the end. "
            "A longer period compares more fairly."
        )
    lines.append(
        f"No controller could pay less than {backtest.bound()['total_cost']:.2f} {currency} (the bound)."
    )
    if (coverage := mpc.get("band_coverage")) is not None:
        lines.append(f"Net load was within the forecast's 80 % band {coverage:.0%} of the time.")
    solves = f"{mpc['plans']} plans on {backtest.forecast} forecasts"
    return [*lines, f"It made {solves}, in {1000 * mpc['median_solve_s']:.0f} ms each (median)."]
