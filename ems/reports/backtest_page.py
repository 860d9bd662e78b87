"""A backtest as one page: the strategies' table, then the PREDIS paper's figures for this site."""

from pathlib import Path
from typing import Any

import numpy as np

from ems.reports.page import Json, Page, label
from ems.reports.results import Backtest
from ems.reports.tables import backtest_summary, backtest_table, generated_note
from ems.series import Floats, Series
from ems.site.storage import Battery, Fleet
from ems.site.zone import Zone

# A year by the hour. More points than that only make a browser slow.
MOST_POINTS = 8800
BLUE, AMBER, GREEN, PURPLE, RED, GREY = "#1f77a8", "#e39a12", "#1e9a72", "#8b62c4", "#d1553f", "#8a989e"


def write_report(backtest: Backtest, path: Path) -> None:
    title, header, rows = backtest_table(backtest)
    page = Page(f"Backtest of {backtest.site.name}", title.removeprefix(f"{backtest.site.name}, "))
    page.note(*generated_note(backtest.generated))
    page.text(*backtest_summary(backtest))
    bound = [f"{backtest.bound_cost:.2f}"] + [""] * (len(rows) - 1)
    page.table([*header, "bound"], ([*row, cell] for row, cell in zip(rows, bound, strict=True)))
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
    page.write(path)


def _axes(left: str, right: str | None = None) -> Json:
    axes: dict[str, Any] = {"yaxis": {"title": {"text": left}, "fixedrange": True}}
    if right:
        beside = {"overlaying": "y", "side": "right", "showgrid": False, "zeroline": False}
        axes["yaxis2"] = {"title": {"text": label(right)}, "fixedrange": True, "tickmode": "auto", **beside}
    return axes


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

    def _flow(self, name: str, values: Floats, colour: str | None, dash: str = "solid", **more: Any) -> Json:
        means = Series.on_edges(self._truth.edges_s, values).mean_over(self._edges_s).round(4)
        return {**_line(name, np.append(means, means[-1]), colour, dash, "hv"), **more}

    def _area(self, name: str, power_w: Floats, colour: str) -> Json:
        return self._flow(name, power_w.round(1), colour, fill="tozeroy", fillcolor=f"{colour}30")

    def _state(self, name: str, values: Floats, colour: str | None, dash: str = "solid", **more: Any) -> Json:
        """States are at each step's end, so the first edge has none."""
        ends = np.append(self._firsts[1:], len(values)) - 1
        return {**_line(name, np.append(np.nan, values[ends]).round(1), colour, dash), **more}

    def _level(self, name: str, value: float, **more: Any) -> Json:
        return self._state(name, np.full(self._truth.steps, value), RED, "dot", hoverinfo="skip", **more)

    def _price(self) -> Json:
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
        else:
            self._page.chart("Load against PV", [*pv, self._flow("Load", run.load_w, BLUE)], _axes("W"))
        grid = [self._area("Grid", run.grid_w, BLUE), self._price()]
        if "uncontrolled" in runs:
            grid.insert(0, self._flow("Grid, uncontrolled", runs["uncontrolled"].grid_w, GREY, "dot"))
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
        layout = {"yaxis": {**_axes("%")["yaxis"], "range": [0, 102]}, "hovermode": "closest"}
        caption = f"The first {len(each)} of {fleet.count} are drawn." if len(each) < fleet.count else ""
        self._page.chart(f"Each laptop's charge: {fleet.name}", traces, layout, caption)

    def battery(self, battery: Battery) -> None:
        traces = [
            self._area("Power", self._run.drawn_w[battery.name], GREEN),
            self._state("Charge", 100 * self._run.soc[battery.name], BLUE, yaxis="y2"),
            self._level("Reserve", 100 * battery.soc_min, yaxis="y2"),
        ]
        self._page.chart(f"Battery: {battery.name}", traces, _axes("W", "%"), "Charging is positive.")

    def zone(self, zone: Zone) -> None:
        climate = self._truth.climate[zone.name]
        band = {"fill": "tonexty", "fillcolor": f"{GREEN}1c", "yaxis": "y2"}
        traces = [
            self._area("Power", self._run.drawn_w[zone.name], GREY),
            self._state("Lowest allowed", climate.min_c, GREEN, "dot", yaxis="y2"),
            self._state("Highest allowed", climate.max_c, GREEN, "dot", **band),
            self._state("Temperature", self._run.temperature_c[zone.name], RED, yaxis="y2"),
        ]
        self._page.chart(f"Temperature and its band: {zone.name}", traces, _axes("W", "°C"))

    def shiftables(self) -> None:
        loads = [self._flow(load.name, self._run.drawn_w[load.name], None) for load in self._site.shiftable]
        if loads:
            layout = _axes("W", self._price_unit)
            self._page.chart("Shiftable loads against price", [*loads, self._price()], layout)
