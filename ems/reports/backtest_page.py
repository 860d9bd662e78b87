"""A backtest as one page: the strategies' table, then the PREDIS paper's figures for this site."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ems.models.tariff import step_costs
from ems.reports.page import Json, Page, label
from ems.reports.results import Backtest
from ems.reports.tables import backtest_summary, backtest_table, generated_note
from ems.series import Floats, Series
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone

# A year by the hour. More points than that only make a browser slow.
MOST_POINTS = 8800
BLUE, AMBER, GREEN, PURPLE, RED, GREY = "#1f77a8", "#e39a12", "#1e9a72", "#8b62c4", "#d1553f", "#8a989e"
ZONE_MARGIN_K = 3.0


def write_report(backtest: Backtest, path: Path) -> None:
    title, header, rows = backtest_table(backtest)
    page = Page(f"Backtest of {backtest.site.name}", title.removeprefix(f"{backtest.site.name}, "))
    page.note(*generated_note(backtest.generated))
    page.text(*backtest_summary(backtest))
    page.table(header, rows)
    page.text(
        "The rule stores spare PV and uses it when short. Uncontrolled leaves outlets on and batteries idle. "
        "The bound knows the whole period in advance, and may end with any charge."
    )
    page.heading("What the MPC did")
    charts = _Charts(backtest, page)
    charts.site()
    for fleet in backtest.site.fleet:
        charts.fleet(fleet)
    for battery in backtest.site.battery:
        charts.battery(battery)
    for zone in backtest.site.zone:
        charts.zone(zone)
    charts.shiftables()
    charts.bills()
    page.write(path)


def _axes(unit: str, lower_unit: str | None = None, **more: Any) -> Json:
    """With a `lower_unit`, the traces on "y2" get a panel of their own, under the others."""
    upper = {"title": {"text": label(unit)}, "fixedrange": True, **more}
    if lower_unit is None:
        return {"yaxis": upper}
    return {
        "height": 400,
        "hoversubplots": "axis",
        "grid": {"rows": 2, "columns": 1, "subplots": [["xy"], ["xy2"]]},
        "yaxis": {**upper, "domain": [0.36, 1]},
        "yaxis2": {"title": {"text": label(lower_unit)}, "fixedrange": True, "domain": [0, 0.28]},
    }


def _line(name: str, y: Floats, colour: str | None, dash: str = "solid", shape: str = "linear") -> Json:
    return {
        "name": label(name),
        "y": y,
        "mode": "lines",
        "line": {"color": colour, "width": 1.4, "dash": dash, "shape": shape},
    }


class _Charts:
    def __init__(self, backtest: Backtest, page: Page) -> None:
        self._backtest, self._page, self._site = backtest, page, backtest.site
        self._run, self._truth = backtest.runs["mpc"], backtest.truth
        steps, per_hour = self._truth.steps, 60 // self._site.control.step_minutes
        sizes = (n for n in range(1, steps + 1) if per_hour % n == 0 or n % per_hour == 0)
        merged = next(size for size in sizes if steps <= size * MOST_POINTS)
        self._firsts = np.arange(0, steps, merged)
        self._edges_s = self._truth.edges_s[np.append(self._firsts, steps)]
        self._price_unit = f"{self._site.site.currency}/kWh"
        coarse = f" Each point stands for {merged * self._site.control.step_minutes} minutes." * (merged > 1)
        page.text(f"Times are local to {self._site.tz.key}. Drag across a chart to zoom.{coarse}")
        page.time_axis(self._edges_s, self._site.tz)

    def _flow(
        self, name: str, values: Floats, colour: str | None, dash: str = "solid", **more: Any
    ) -> dict[str, Any]:
        means = Series.on_edges(self._truth.edges_s, values).mean_over(self._edges_s).round(4)
        return {**_line(name, np.append(means, means[-1]), colour, dash, "hv"), **more}

    def _area(self, name: str, power_w: Floats, colour: str) -> dict[str, Any]:
        return self._flow(name, power_w.round(1), colour, fill="tozeroy", fillcolor=f"{colour}30")

    def _state(
        self, name: str, values: Floats, colour: str | None, dash: str = "solid", **more: Any
    ) -> dict[str, Any]:
        """States are at each step's end, so the first edge has none."""
        ends = np.append(self._firsts[1:], len(values)) - 1
        return {**_line(name, np.append(np.nan, values[ends]).round(1), colour, dash), **more}

    def _level(self, name: str, value: float) -> dict[str, Any]:
        return self._state(name, np.full(self._truth.steps, value), RED, "dot", hoverinfo="skip")

    def _price(self) -> dict[str, Any]:
        return self._flow("Import price", self._truth.import_price, PURPLE, yaxis="y2")

    def site(self) -> None:
        run, site, runs = self._run, self._site, self._backtest.runs
        pv = [self._area("PV", run.pv_w, AMBER)] if site.pv else []
        if site.fleet:
            outlets_w = np.sum([run.drawn_w[fleet.name] for fleet in site.fleet], axis=0)
            traces = [*pv, self._flow("Outlets", outlets_w, BLUE)]
            self._page.chart(
                "Outlet power against PV", traces, _axes("W"), "What all the laptops' outlets draw."
            )
        if site.load or site.zone or site.shiftable or not site.fleet:
            self._page.chart("Load against PV", [*pv, self._flow("Load", run.load_w, BLUE)], _axes("W"))
        grid = [self._area("Grid", run.grid_w, BLUE), self._price()]
        if "uncontrolled" in runs:
            grid.insert(0, self._flow("Uncontrolled", runs["uncontrolled"].grid_w, GREY, "dot"))
        self._page.chart(
            "Grid power against price", grid, _axes("W", self._price_unit), "Import is positive."
        )
        if site.fleet or site.battery:
            traces = [self._area("Batteries", run.storage_w, GREEN), self._flow("Load", run.load_w, BLUE)]
            self._page.chart("Battery power against load", traces, _axes("W"), "Charging is positive.")

    def fleet(self, fleet: Fleet) -> None:
        each = self._run.laptop_soc[fleet.name].T
        traces = [
            self._state(name, 100 * soc, None, opacity=0.6, showlegend=False)
            for name, soc in zip(fleet.laptop_names, each, strict=False)
        ]
        traces += [self._state("Mean", 100 * self._run.soc[fleet.name], "#1d2a30")]
        traces += [self._level("Reserve", 100 * fleet.soc_min)]
        layout = {**_axes("%", range=[0, 102]), "hovermode": "closest"}
        caption = f"The first {len(each)} of {fleet.count} are drawn." if len(each) < fleet.count else ""
        self._page.chart(f"Each laptop's charge: {fleet.name}", traces, layout, caption)

    def battery(self, battery: Battery) -> None:
        traces = [
            self._state("Charge", 100 * self._run.soc[battery.name], BLUE),
            self._level("Reserve", 100 * battery.soc_min),
            self._area("Power", self._run.drawn_w[battery.name], GREEN) | {"yaxis": "y2"},
        ]
        layout = _axes("%", "W", range=[0, 102])
        self._page.chart(f"Battery: {battery.name}", traces, layout, "Charging is positive.")

    def zone(self, zone: Zone) -> None:
        climate, air_c = self._truth.climate[zone.name], self._run.temperature_c[zone.name]
        traces = [
            self._state("Lowest allowed", climate.min_c, GREEN, "dot", showlegend=False),
            self._state("Highest allowed", climate.max_c, GREEN, "dot", showlegend=False)
            | {"fill": "tonexty", "fillcolor": f"{GREEN}1c"},
            self._state("Temperature", air_c, RED),
            self._area("Power", self._run.drawn_w[zone.name], GREY) | {"yaxis": "y2"},
        ]
        # A far edge of the band, such as a frost limit in summer, would flatten the curve.
        layout = _axes("°C", "W", range=[air_c.min() - ZONE_MARGIN_K, air_c.max() + ZONE_MARGIN_K])
        self._page.chart(f"Temperature: {zone.name}", traces, layout, "The comfort band is green.")

    def shiftables(self) -> None:
        loads = [
            self._area(load.name, self._run.drawn_w[load.name], colour)
            for load, colour in zip(self._site.shiftable, cycle((BLUE, AMBER, GREEN, RED, GREY)))
        ]
        if loads:
            layout = _axes("W", self._price_unit)
            self._page.chart("Shiftable loads against price", [*loads, self._price()], layout)

    def bills(self) -> None:
        truth, traces = self._truth, []
        for (strategy, run), colour in zip(self._backtest.runs.items(), (BLUE, AMBER, GREY), strict=False):
            costs = step_costs(run.grid_w, truth.hours, truth.import_price, truth.export_price)
            so_far = np.append(0.0, np.cumsum(costs))[np.append(self._firsts, truth.steps)]
            traces.append(_line(strategy, so_far.round(3), colour))
        layout = _axes(self._site.site.currency)
        self._page.chart("The bill so far", traces, layout, "Imports minus exports, for each strategy.")
