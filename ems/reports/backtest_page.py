"""A backtest as one page: the strategies' table, then the PREDIS paper's figures for this site."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ems.reports.page import Json, Page, label
from ems.reports.results import Backtest
from ems.reports.tables import backtest_summary, backtest_table, filled_note, generated_note
from ems.series import Floats, Series
from ems.site.asset import Asset

# A year by the hour. More points than that only make a browser slow.
MOST_POINTS = 8800
BLUE, AMBER, GREEN, PURPLE, RED, GREY = "#1f77a8", "#e39a12", "#1e9a72", "#8b62c4", "#d1553f", "#8a989e"
TEMPERATURE_MARGIN_K = 3.0


def write_report(backtest: Backtest, path: Path) -> None:
    title, header, rows = backtest_table(backtest)
    page = Page(f"Backtest of {backtest.site.name}", title.removeprefix(f"{backtest.site.name}, "))
    page.note(*generated_note(backtest.generated), *filled_note(backtest.filled_hours))
    page.text(*backtest_summary(backtest))
    page.table(header, rows)
    page.text(
        "The rule stores spare PV and uses it when short. Uncontrolled leaves outlets on and batteries idle. "
        "The bound knows the whole period in advance, and may end with any charge."
    )
    page.heading("What the MPC did")
    charts = _Charts(backtest, page)
    charts.site()
    charts.spread()
    charts.assets()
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
        traits = {asset.name: asset.traits for asset in site.assets}
        pv = [self._area("PV", run.pv_w, AMBER)] if any(t.produces for t in traits.values()) else []
        if run.laptop_soc:
            outlets_w = np.sum([run.drawn_w[name] for name in run.laptop_soc], axis=0)
            traces = [*pv, self._flow("Outlets", outlets_w, BLUE)]
            self._page.chart(
                "Outlet power against PV", traces, _axes("W"), "What all the laptops' outlets draw."
            )
        if not run.laptop_soc or any(not (t.produces or t.storage) for t in traits.values()):
            self._page.chart("Load against PV", [*pv, self._flow("Load", run.load_w, BLUE)], _axes("W"))
        grid = [self._area("Grid", run.grid_w, BLUE), self._price()]
        if "uncontrolled" in runs:
            grid.insert(0, self._flow("Uncontrolled", runs["uncontrolled"].grid_w, GREY, "dot"))
        self._page.chart(
            "Grid power against price", grid, _axes("W", self._price_unit), "Import is positive."
        )
        if any(t.storage for t in traits.values()):
            traces = [self._area("Batteries", run.storage_w, GREEN), self._flow("Load", run.load_w, BLUE)]
            self._page.chart("Battery power against load", traces, _axes("W"), "Charging is positive.")

    def spread(self) -> None:
        if (band_w := self._run.net_load_band_w) is None:
            return
        traces = [
            self._flow("Low forecast", band_w[0], f"{BLUE}30", showlegend=False),
            self._flow("Forecast's 80 % band", band_w[1], f"{BLUE}30", fill="tonexty", fillcolor=f"{BLUE}30"),
            self._flow("Measured", self._backtest.net_load_w, BLUE),
        ]
        caption = "The loads that nothing controls, less PV. Each day's band was forecast at its start."
        self._page.chart("Net load against its forecast", traces, _axes("W"), caption)

    def assets(self) -> None:
        """Each gets the chart of the state that it has. Those with none share a chart for each label."""
        run = self._run
        stateless: dict[str, list[str]] = {}
        for asset in self._site.assets:
            if asset.name in run.laptop_soc:
                self._members(asset)
            elif asset.name in run.soc:
                self._store(asset)
            elif asset.name in run.temperature_c:
                self._temperature(asset.name)
            elif asset.name in run.drawn_w:
                stateless.setdefault(asset.traits.label, []).append(asset.name)
        for what, names in stateless.items():
            colours = cycle((BLUE, AMBER, GREEN, RED, GREY))
            loads = [self._area(name, run.drawn_w[name], next(colours)) for name in names]
            self._page.chart(
                f"{what} loads against price", [*loads, self._price()], _axes("W", self._price_unit)
            )

    def _reserve(self, asset: Asset) -> list[Json]:
        storage = asset.traits.storage
        return [self._level("Reserve", 100 * storage.soc_min)] if storage else []

    def _members(self, asset: Asset) -> None:
        each, names = self._run.laptop_soc[asset.name].T, asset.traits.members
        traces = [
            self._state(name, 100 * soc, None, opacity=0.6, showlegend=False)
            for name, soc in zip(names, each, strict=False)
        ]
        mean = self._state("Mean", 100 * self._run.soc[asset.name], "#1d2a30")
        layout = {**_axes("%", range=[0, 102]), "hovermode": "closest"}
        caption = f"The first {len(each)} of {len(names)} are drawn." if len(each) < len(names) else ""
        title = f"Each laptop's charge: {asset.name}"
        self._page.chart(title, [*traces, mean, *self._reserve(asset)], layout, caption)

    def _store(self, asset: Asset) -> None:
        traces = [
            self._state("Charge", 100 * self._run.soc[asset.name], BLUE),
            *self._reserve(asset),
            self._area("Power", self._run.drawn_w[asset.name], GREEN) | {"yaxis": "y2"},
        ]
        layout = _axes("%", "W", range=[0, 102])
        self._page.chart(f"{asset.traits.label}: {asset.name}", traces, layout, "Charging is positive.")

    def _temperature(self, name: str) -> None:
        climate, air_c = self._truth.climate.get(name), self._run.temperature_c[name]
        traces = [
            self._state("Temperature", air_c, RED),
            self._area("Power", self._run.drawn_w[name], GREY) | {"yaxis": "y2"},
        ]
        if climate:
            traces[:0] = [
                self._state("Lowest allowed", climate.min_c, GREEN, "dot", showlegend=False),
                self._state("Highest allowed", climate.max_c, GREEN, "dot", showlegend=False)
                | {"fill": "tonexty", "fillcolor": f"{GREEN}1c"},
            ]
        # A far edge of the band, such as a frost limit in summer, would flatten the curve.
        span_c = [air_c.min() - TEMPERATURE_MARGIN_K, air_c.max() + TEMPERATURE_MARGIN_K]
        caption = "The comfort band is green." if climate else ""
        self._page.chart(f"Temperature: {name}", traces, _axes("°C", "W", range=span_c), caption)

    def bills(self) -> None:
        truth, traces = self._truth, []
        for strategy, colour in zip(self._backtest.runs, (BLUE, AMBER, GREY), strict=False):
            costs, _ = self._backtest.bill(strategy)
            so_far = np.append(0.0, np.cumsum(costs))[np.append(self._firsts, truth.steps)]
            traces.append(_line(strategy, so_far.round(3), colour))
        layout = _axes(self._site.site.currency)
        self._page.chart("The bill so far", traces, layout, "Imports minus exports, for each strategy.")
