"""A result as tables and sentences, for the terminal and the page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ems.sizing.result import Design, Result

GAP = 3
"""Characters between two columns of a terminal's table."""


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def figure(value: float) -> str:
    digits = (
        0 if abs(value) >= 1000 or not round(value, 3) else 1 if abs(value) >= 100 else 2 + (abs(value) < 1)
    )
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _payback(years: float | None) -> str:
    return "never" if years is None else f"{years:.1f}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _row(result: Result, number: int, design: Design, names: Sequence[str]) -> dict[str, str]:
    row = {"#": str(number)}
    if design.swept:
        row["value"] = f"{next(iter(design.swept.values())):g}"
    elif design.weights:
        row["weights"] = " / ".join(f"{weight:.2g}" for weight in design.weights.values())
    row |= {with_unit(name, result.size_units[name]): figure(design.sizes.get(name, 0.0)) for name in names}
    row |= {with_unit(name, unit): figure(design.objectives[name]) for name, unit in result.units.items()}
    if "discomfort" in result.units and 1 < len(design.discomfort_by_day) <= 4:
        row |= {f"in {day} (K)": figure(kelvin) for day, kelvin in design.discomfort_by_day.items()}
    if result.pays_back:
        row["payback (years)"] = _payback(design.payback_years()) if design.investment else ""
    return row


def bought(result: Result) -> list[str]:
    """The sizes that are not zero in every design."""
    return [name for name in result.size_units if any(d.sizes.get(name, 0.0) > 1e-4 for d in result.designs)]


def front_tables(result: Result) -> list[TextTable]:
    found, names = [], bought(result)
    for front, designs in result.fronts.items():
        rows = [_row(result, number, design, names) for number, design in designs]
        weighed = f" (weights of {' / '.join(result.units)})" if "weights" in rows[0] else ""
        found.append(
            TextTable(f"Designs: {front}{weighed}", list(rows[0]), [list(row.values()) for row in rows])
        )
    return found


def _pairs(values: Mapping[str, float]) -> list[list[str]]:
    return [[name, figure(value)] for name, value in values.items() if abs(value) > 1e-3]


def chosen_tables(result: Result) -> list[TextTable]:
    design, currency = result.design, result.case.study.study.currency
    prices = {one.name: one.investment for one in design.case.study.equipment}
    buy = [
        [
            name,
            f"{figure(size)} {result.size_units[name]}",
            figure(size * prices[name]) if name in prices else "",
        ]
        for name, size in design.sizes.items()
        if size > 1e-4
    ]
    buy.append(["total", "", figure(design.investment)])
    title = f"Design {result.chosen} of {len(result.designs)}" if result.designs[1:] else "The best design"
    found = [TextTable(title, ("Buy", "size", f"price ({currency})"), buy)]
    if replay := result.replay:
        header = (
            f"Run from {replay.start[:10]} to {replay.end[:10]}",
            f"bill ({currency})",
            "payback (years)",
        )
        rows = [
            ("by the optimiser, knowing the future", replay.optimiser_bill, design.payback_years()),
            ("by the controller, on realistic forecasts", replay.bill, replay.payback_years),
        ]
        found.append(TextTable("", header, [(by, figure(bill), _payback(years)) for by, bill, years in rows]))
    costs = design.costs | {"total": sum(design.costs.values())}
    found.append(TextTable("", ("Cost", result.money), _pairs(costs)))
    return [*found, TextTable("", ("Energy", "kWh/year"), _pairs(design.energy_kwh))]


def _within(table: TextTable, width: int) -> list[TextTable]:
    """As several tables that repeat the first column, since a terminal would break figures in two."""
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [GAP + max(map(len, column)) for column in columns]
    parts = [[0]]
    for index in range(1, len(columns)):
        if parts[-1][1:] and sum(widths[i] for i in (*parts[-1], index)) > width:
            parts.append([0])
        parts[-1].append(index)
    return [
        TextTable(
            table.title * (part is parts[0]),
            [table.header[i] for i in part],
            [[row[i] for i in part] for row in table.rows],
        )
        for part in parts
    ]


def terminal_tables(result: Result, width: int) -> list[TextTable]:
    fronts = front_tables(result) if result.designs[1:] else []
    return [part for table in fronts for part in _within(table, width)] + chosen_tables(result)


def remarks(result: Result) -> list[str]:
    lines = []
    if baseline := result.designs[0].baseline:
        figures = (
            f"{name} {figure(baseline.objectives[name])} {unit}".strip()
            for name, unit in result.units.items()
        )
        lines.append(f"Buying nothing: {', '.join(figures)}.")
        lines += ["No design pays for itself."] * (not result.pays_back)
        if len(result.designs) == 1:
            lines += [f"Payback: {_payback(result.design.payback_years())} years."] * result.pays_back
    if unused := [name for name in result.size_units if name not in bought(result)]:
        lines.append(f"No design buys: {', '.join(unused)}.")
    if (replay := result.replay) and replay.unserved_kwh > 0.01:
        lines.append(f"In the replay, {figure(replay.unserved_kwh)} kWh of demand went unserved.")
    if result.designs[1:]:
        lines.append(f"To see another design than number {result.chosen}, give --design its number.")
    if result.case.generated:
        lines.append(f"Generated, not measured: {', '.join(result.case.generated)}.")
    return [*lines, f"Solved in {result.solve_s:.1f} s."]
