"""A study as one page: its fronts, sizes and costs, and a winter and a summer day of the chosen design."""

from itertools import combinations
from typing import Any

import numpy as np

from ems.reports.page import Json, Page, label
from ems.series import DAY_S, HOUR_S, Floats, iso, utc_offset_s
from ems.sizing.accounts import NEGLIGIBLE_KW, supplies_kw
from ems.sizing.result import Design, Result
from ems.sizing.tables import bought, chosen_tables, front_tables, remarks, with_unit

COLOURS = (
    *("#e69f00", "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"),
    *("#8c6d31", "#7b61c4", "#b5bd00", "#999999", "#17becf", "#a31545"),
)
MID_JANUARY_DAY, SEASON_DAYS = 15, 45
GREY = "#66767d"
MOST_BARS = 20
"""A front of more designs is drawn as points."""
Numbered = list[tuple[int, Design]]


def _axes(x: str, y: str, **more: Any) -> dict[str, Any]:
    titles = {"xaxis": {"title": {"text": label(x)}}, "yaxis": {"title": {"text": label(y)}}}
    return {"height": 320, "showlegend": True, **titles, **more}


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
        marked = [(f"design {result.chosen}", result.design, {"size": 20, "symbol": "circle-open"})]
        if nothing := result.design.baseline:
            marked.append(("buying nothing", nothing, {"size": 11, "symbol": "x"}))
        for name, design, marker in marked:
            point = {"x": [design.objectives[x]], "y": [design.objectives[y]], "mode": "markers"}
            traces.append({"name": name, "marker": {"color": "#1d2a30", **marker}, **point})
        layout = _axes(titles[x], titles[y], hovermode="closest", height=420)
        page.chart(f"Front: {y} against {x}", traces, layout)


def _cost_split(
    page: Page, result: Result, title: str, designs: dict[str, Design], x_title: str = ""
) -> None:
    names = dict.fromkeys(name for design in result.designs for name in design.costs)
    parts = {name: [design.costs.get(name, 0.0) for design in designs.values()] for name in names}
    bars = [
        {"type": "bar", "name": name, "x": list(designs), "y": costs, "marker": {"color": colour}}
        for colour, (name, costs) in zip(COLOURS, parts.items(), strict=False)
        if any(costs)
    ]
    layout = _axes(x_title, result.money, barmode="relative", bargap=0.6 if len(designs) < 3 else 0.2)
    layout["xaxis"]["type"] = "category"
    page.chart(title, bars, layout)


def _compare(page: Page, result: Result, numbered: Numbered, colours: dict[str, str]) -> None:
    """The sizes and costs of one front's designs, and for a sweep also the mix of energy."""
    swept = next(iter(numbered[0][1].swept or ()), None)
    designs = {f"{d.swept[swept]:g}" if d.swept and swept else str(number): d for number, d in numbered}
    x_title, many = swept or "design", len(designs) > MOST_BARS

    def chart(title: str, unit: str, names: list[str], values: list[dict[str, float]], mode: str) -> None:
        style = {"mode": "markers"} if many else {"type": "bar"}
        traces = [
            {
                "name": label(name),
                "x": list(designs),
                "y": y,
                "marker": {"color": colours.get(name, GREY)},
                **style,
            }
            for name in names
            if any(y := [row.get(name, 0.0) for row in values])
        ]
        layout = _axes(x_title, unit, barmode=mode)
        layout["xaxis"]["type"] = "linear" if many else "category"
        if traces:
            page.chart(title, traces, layout)

    units, sizes = result.size_units, [design.sizes for design in designs.values()]
    for unit in dict.fromkeys(units.values()):
        chart(f"Sizes in {unit}", unit, [name for name in units if units[name] == unit], sizes, "group")
    if swept:
        names = [one.name for one in result.case.study.technology] + ["grid import"]
        chart("Energy", "kWh/year", names, [design.energy_kwh for design in designs.values()], "stack")
    _cost_split(page, result, "Cost split", designs, x_title)


def _season_days(design: Design) -> dict[str, slice]:
    """Of the days around midwinter and midsummer, the one whose demand is the median."""
    case, steps = design.case, design.case.steps
    starts_s = steps.start_s[:: steps.per_day]
    demand = case.total_kw.reshape(len(starts_s), -1).sum(axis=1)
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


def _steps(colour: str, dash: str) -> Json:
    return {"mode": "lines", "line": {"shape": "hvh", "color": colour, "dash": dash, "width": 1.5}}


def _curtailed_kw(design: Design, carrier: str, day: slice) -> dict[str, Floats]:
    """What the weather offered, for each source that did not use it all."""
    found = {}
    for one in design.case.study.technology:
        if carrier in one.gives and np.ptp(share := design.case[one.name, "availability"][day]):
            most_kw = design.operation.sizes[one.name] * one.kw_per_unit * share
            if (most_kw - design.operation.run_kw[one.name][0][day]).max() > 0.01 * most_kw.max():
                found[one.name] = one.gives[carrier] * most_kw
    return found


def _day(page: Page, design: Design, title: str, day: slice, colours: dict[str, str]) -> None:
    case, operation, start_s = design.case, design.operation, design.case.steps.start_s[day]
    first_h = (start_s[0] + utc_offset_s(start_s[:1], case.steps.zone)[0]) % DAY_S / HOUR_S
    hours = first_h + (start_s - start_s[0]) / HOUR_S + case.steps.hours / 2
    ticks = np.arange(0, 49, 3)
    clock = {"tickvals": ticks, "ticktext": [f"{hour % 24:02d}:00" for hour in ticks]}
    clock |= {"range": [first_h, first_h + 24]}
    for carrier in case.study.carriers:
        traces: list[Json] = [
            {"type": "bar", "name": label(name), "x": hours, "y": kw[day], "marker": {"color": colours[name]}}
            for name, kw in supplies_kw(case, operation, carrier).items()
            if np.abs(kw[day]).max() > 10 * NEGLIGIBLE_KW
        ]
        demand_kw = (case.demand_kw[carrier] + operation.zone_kw.get(carrier, 0.0))[day]
        if traces or demand_kw.max() > 10 * NEGLIGIBLE_KW:
            traces.append({"name": "demand", "x": hours, "y": demand_kw, **_steps("#1d2a30", "solid")})
            traces += [
                {"name": f"{label(name)}, available", "x": hours, "y": kw, **_steps(colours[name], "dot")}
                for name, kw in _curtailed_kw(design, carrier, day).items()
            ]
            below = any(trace["y"].min() < -10 * NEGLIGIBLE_KW for trace in traces)
            caption = "Below zero is what is stored, exported or used by equipment." * bool(below)
            page.chart(
                f"{title}: {carrier}", traces, _axes("", "kW", barmode="relative", xaxis=clock), caption
            )
    for name, air_c in operation.air_c.items():
        lines = {"indoors": air_c, "outdoors": case[name, "outdoor_c"]}
        traces = [
            {"name": key, "x": hours, "y": values[day], "mode": "lines"} for key, values in lines.items()
        ]
        for key in ("min_c", "max_c"):
            band = {"name": "comfort", "legendgroup": "band", "showlegend": key == "min_c"}
            traces.append({"x": hours, "y": case[name, key][day], **band, **_steps(GREY, "dot")})
        page.chart(f"{title}: {name}", traces, _axes("", "°C", xaxis=clock))


def page(result: Result) -> Page:
    study = result.case.study
    names = ["grid", *bought(result), *(one.name for one in study.equipment)]
    colours = {name: COLOURS[index % len(COLOURS)] for index, name in enumerate(dict.fromkeys(names))}
    colours["grid import"] = colours["grid"]
    made = Page(study.study.name, "Sizing study")
    made.note(*result.warnings)
    made.text(*remarks(result))
    _fronts(made, result)
    for table in chosen_tables(result):
        if table.title:
            made.heading(table.title)
        made.table(table.header, table.rows)
    beside = {"buying nothing": result.design.baseline, "this design": result.design}
    _cost_split(made, result, "Cost split", {name: design for name, design in beside.items() if design})
    for title, day in _season_days(result.design).items():
        _day(made, result.design, title, day, colours)
    for table, designs in zip(front_tables(result), result.fronts.values(), strict=True):
        if designs[1:] or designs[0][0] != result.chosen:
            made.heading(table.title)
            if designs[1:]:
                _compare(made, result, designs, colours)
            made.table(table.header, table.rows)
    return made
