"""A result as tables and sentences, for the terminal and the page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ems.sizing.result import Design, Result


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def figure(value: float | None) -> str:
    if value is None:
        return "none"
    digits = (
        0 if abs(value) >= 1000 or not round(value, 3) else 1 if abs(value) >= 100 else 2 + (abs(value) < 1)
    )
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _setting(design: Design) -> dict[str, str]:
    if design.swept:
        return {"value": f"{next(iter(design.swept.values())):g}"}
    return (
        {"weights": " / ".join(f"{weight:.2g}" for weight in design.weights.values())}
        if design.weights
        else {}
    )


def _row(result: Result, number: int, design: Design, bought: Sequence[str]) -> list[tuple[str, str]]:
    row = [("#", str(number)), *_setting(design).items()]
    row += [
        (with_unit(name, result.size_units[name]), figure(design.sizes.get(name, 0.0))) for name in bought
    ]
    row += [(with_unit(name, unit), figure(design.objectives[name])) for name, unit in result.units.items()]
    return row + [("payback (years)", figure(design.payback_years()))] * bool(result.designs[0].baseline)


def bought(result: Result) -> list[str]:
    """The sizes that are not zero in every design."""
    return [name for name in result.size_units if any(d.sizes.get(name, 0.0) > 1e-4 for d in result.designs)]


def front_tables(result: Result) -> list[TextTable]:
    found, names = [], bought(result)
    for front, designs in result.fronts.items():
        rows = [_row(result, number, design, names) for number, design in designs]
        found.append(
            TextTable(front, [name for name, _ in rows[0]], [[cell for _, cell in row] for row in rows])
        )
    return found


def _pairs(values: Mapping[str, float]) -> list[list[str]]:
    return [[name.replace("_", " "), figure(value)] for name, value in values.items() if abs(value) > 1e-3]


def chosen_tables(result: Result) -> list[TextTable]:
    design, currency, number = result.design, result.case.study.study.currency, result.chosen
    costs = design.costs | {"total": sum(design.costs.values())}
    energy = [[name, figure(kwh)] for name, kwh in design.energy_kwh.items() if kwh > 1e-3]
    found = [
        TextTable(f"Cost of design {number}", ("Part", result.money), _pairs(costs)),
        TextTable(f"Energy of design {number}", ("Flow", "kWh/year"), energy),
    ]
    if replay := result.replay:
        rows = [
            ("Optimiser, knowing the future", figure(replay.optimiser_bill), figure(design.payback_years())),
            ("Controller, on realistic forecasts", figure(replay.bill), figure(replay.payback_years)),
        ]
        title = f"Design {number}, from {replay.start[:10]} to {replay.end[:10]}"
        found.append(TextTable(title, ("Run by", f"bill ({currency})", "payback (years)"), rows))
    return found


def tables(result: Result) -> list[TextTable]:
    return front_tables(result) + chosen_tables(result)


def remarks(result: Result) -> list[str]:
    lines = []
    if baseline := result.designs[0].baseline:
        figures = (
            f"{name} {figure(baseline.objectives[name])} {unit}".strip()
            for name, unit in result.units.items()
        )
        lines.append(f"Buying nothing: {', '.join(figures)}.")
    if unused := [name for name in result.size_units if name not in bought(result)]:
        lines.append(f"No design buys: {', '.join(unused)}.")
    if (replay := result.replay) and replay.unserved_kwh > 0.01:
        lines.append(f"In the replay, {figure(replay.unserved_kwh)} kWh of demand went unserved.")
    if result.case.generated:
        lines.append(f"Generated, not measured: {', '.join(result.case.generated)}.")
    return [*lines, f"Solved in {result.solve_s:.1f} s."]
