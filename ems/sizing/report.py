"""A study as one page: its fronts, sizes and costs, and a winter and a summer day of the chosen design."""

from itertools import combinations
from typing import Any

import numpy as np

from ems.reports.page import Json, Page, label
from ems.series import DAY_S, HOUR_S, iso, utc_offset_s
from ems.sizing.accounts import NEGLIGIBLE_KW, supplies_kw
from ems.sizing.result import Design, Result
from ems.sizing.tables import bought, chosen_tables, figure, front_tables, remarks, with_unit

COLOURS = (
    *("#e69f00", "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"),
    *("#8c6d31", "#7b61c4", "#b5bd00", "#999999", "#17becf", "#a31545"),
)
MID_JANUARY_DAY, SEASON_DAYS = 15, 45


def _axes(x: str, y: str, **more: Any) -> dict[str, Any]:
    return {"xaxis": {"title": {"text": label(x)}}, "yaxis": {"title": {"text": label(y)}}, **more}


def _fronts(page: Page, result: Result) -> None:
    titles = {name: with_unit(name, unit) for name, unit in result.units.items()}
    for x, y in combinations(titles, 2):
        traces: list[Json] = [
            {
                "name": label(front),
                "x": [design.objectives[x] for _, design in designs],
                "y": [design.objectives[y] for _, design in designs],
                "text": [f"design {number}" for number, _ in designs],
                "mode": "lines+markers" if len(titles) == 2 and designs[0][1].weights else "markers",
                "marker": {"size": 11, "symbol": "diamond"} if designs[0][1].weights else {"size": 6},
            }
            for front, designs in result.fronts.items()
        ]
        if nothing := result.designs[0].baseline:
            point = {"x": [nothing.objectives[x]], "y": [nothing.objectives[y]], "mode": "markers"}
            traces.append({"name": "buying nothing", "marker": {"size": 11, "symbol": "x"}, **point})
        page.chart(f"Front: {y} against {x}", traces, _axes(titles[x], titles[y], hovermode="closest"))


def _bars(
    page: Page, title: str, designs: list[tuple[int, Design]], unit: str, bars: list[Json], mode: str
) -> None:
    swept = designs[0][1].swept
    x = [
        f"{next(iter(design.swept.values())):g}" if design.swept else str(number)
        for number, design in designs
    ]
    layout = _axes(next(iter(swept)) if swept else "design", unit, barmode=mode, showlegend=True)
    layout["xaxis"]["type"] = "category"
    page.chart(title, [{"type": "bar", "x": x, **bar} for bar in bars], layout)


def _sizes_and_costs(
    page: Page, result: Result, designs: list[tuple[int, Design]], colours: dict[str, str]
) -> None:
    units = {name: result.size_units[name] for name in bought(result)}
    for unit in dict.fromkeys(units.values()):
        bars: list[Json] = [
            {
                "name": label(name),
                "y": [d.sizes.get(name, 0.0) for _, d in designs],
                "marker": {"color": colours[name]},
            }
            for name in units
            if units[name] == unit
        ]
        _bars(page, f"Sizes in {unit}", designs, unit, bars, "group")
    parts = {name: [design.costs.get(name, 0.0) for _, design in designs] for name in result.design.costs}
    bars = [{"name": name.replace("_", " "), "y": costs} for name, costs in parts.items() if any(costs)]
    _bars(page, "Cost split", designs, result.money, bars, "relative")


def _season_days(design: Design) -> dict[str, slice]:
    """Of the days around midwinter and midsummer, the one whose demand is the median."""
    case, steps = design.case, design.case.steps
    starts_s = steps.start_s[:: steps.per_day]
    demand = sum(case.demand_kw.values()).reshape(len(starts_s), -1).sum(axis=1)
    from_january = np.abs((starts_s / DAY_S - MID_JANUARY_DAY + 182.6) % 365.2425 - 182.6)
    seasons = ("Winter", "Summer") if case.study.study.latitude >= 0 else ("Summer", "Winter")
    found = {}
    for season, distance in zip(seasons, (from_january, 182.6 - from_january), strict=True):
        near = np.flatnonzero(distance <= max(distance.min(), SEASON_DAYS))
        day = int(near[np.argsort(demand[near])[len(near) // 2]])
        name = steps.names[day] if steps.names else iso(starts_s[day], steps.zone)[:10]
        title = f"{season} day" if distance[day] <= 2 * SEASON_DAYS else "Day"
        title += "" if name.lower() == season.lower() else f" ({name})"
        found[day] = title
    ordered = sorted(found.items(), key=lambda pair: pair[1], reverse=True)
    return {title: slice(day * steps.per_day, (day + 1) * steps.per_day) for day, title in ordered}


def _day(page: Page, design: Design, title: str, day: slice, colours: dict[str, str]) -> None:
    case, operation, start_s = design.case, design.operation, design.case.steps.start_s[day]
    first_h = (start_s[0] + utc_offset_s(start_s[:1], case.steps.zone)[0]) % DAY_S / HOUR_S
    hours = first_h + (start_s - start_s[0]) / HOUR_S + case.steps.hours / 2
    for carrier in case.study.carriers:
        traces: list[Json] = [
            {"type": "bar", "name": label(name), "x": hours, "y": kw[day], "marker": {"color": colours[name]}}
            for name, kw in supplies_kw(case, operation, carrier).items()
            if np.abs(kw[day]).max() > 10 * NEGLIGIBLE_KW
        ]
        demand_kw = (case.demand_kw[carrier] + operation.zone_kw.get(carrier, 0.0))[day]
        if traces or demand_kw.max() > 10 * NEGLIGIBLE_KW:
            traces.append(
                {"name": "demand", "x": hours, "y": demand_kw, "line": {"shape": "hvh", "color": "#777"}}
            )
            layout = _axes("hour", "kW", barmode="relative")
            page.chart(
                f"{title}: {carrier}", traces, layout, "Given above zero; taken, stored or exported below."
            )
    for name, air_c in operation.air_c.items():
        lines = {"indoors": air_c, "outdoors": case[name, "outdoor_c"]}
        traces = [
            {"name": key, "x": hours, "y": values[day], "mode": "lines"} for key, values in lines.items()
        ]
        for key in ("min_c", "max_c"):
            style = {"mode": "lines", "line": {"dash": "dot", "color": "#777", "shape": "hvh"}}
            traces.append({"name": key, "x": hours, "y": case[name, key][day], **style})
        page.chart(f"{title}: {name}", traces, _axes("hour", "°C"))


def page(result: Result) -> Page:
    study = result.case.study
    names = ["grid", *bought(result), *(one.name for one in study.equipment)]
    colours = {name: COLOURS[index % len(COLOURS)] for index, name in enumerate(dict.fromkeys(names))}
    made = Page(study.study.name, "Sizing study")
    made.note(*result.warnings)
    made.text(*remarks(result))
    _fronts(made, result)
    made.heading(f"Design {result.chosen}")
    sizes = result.design.sizes
    made.table(
        ("Buy", "Size"),
        [(name, f"{figure(sizes[name])} {result.size_units[name]}") for name in sizes if sizes[name]],
    )
    for table in reversed(chosen_tables(result)):
        made.text(table.title)
        made.table(table.header, table.rows)
    for title, day in _season_days(result.design).items():
        _day(made, result.design, title, day, colours)
    for table, designs in zip(front_tables(result), result.fronts.values(), strict=True):
        made.heading(f"Designs: {table.title}")
        _sizes_and_costs(made, result, designs, colours)
        made.table(table.header, table.rows)
    return made
