"""From a BatteryInfoView export or log to a battery report."""

from collections.abc import Iterable
from dataclasses import dataclass

from drivers.battery_reports import values
from drivers.battery_reports.formats import ExportError, Row, read_rows
from ems.devices import BatteryReport

# In the order of an export, which is what identifies them when they are translated.
NAMES = {
    "power state": "state",
    "current capacity (in %)": "percent",
    "current capacity value": "now",
    "full charged capacity": "full",
    "designed capacity": "design",
    "battery health": "health",
    "voltage": "voltage",
    "charge/discharge rate": "rate",
}
MOST_BATTERIES = 4
HIGHEST_SOC = 1.1
"""A gauge can read a little over full."""


@dataclass(frozen=True)
class Export:
    report: BatteryReport
    event_time: str | None = None
    """A log's own stamp, as written: its locale and zone are unknown, so it only tells events apart."""


def read_export(raw: bytes) -> Export:
    rows = read_rows(raw)
    if event := next(filter(None, map(_log_event, reversed(rows))), None):
        return event
    named = _by_name(rows)
    if "percent" not in named:
        named = _by_position(rows) or named
    batteries = [
        {name: cells[column] for name, cells in named.items() if column < len(cells) and cells[column]}
        for column in range(MOST_BATTERIES)
    ]
    reports = [_battery(cells) for cells in batteries if _is_battery(cells)]
    if not reports:
        raise ExportError(
            "it has no battery charge. Send a whole export, as from `BatteryInfoView /sxml FILE`"
        )
    return Export(_together(reports))


def _log_event(row: Row) -> Export | None:
    """Time, state, percent, capacity, rate, voltage, event. The last shows that the line is whole."""
    while row and not row[-1]:
        row = row[:-1]
    if len(row) < 7 or values.fraction(row[-5]) is None or values.whole(row[-1]) or not values.whole(row[-4]):
        return None
    cells = {"state": ",".join(row[1:-5]), "percent": row[-5], "rate": row[-3], "voltage": row[-2]}
    return Export(_battery(cells, needs_unit=False), row[0])


def _by_name(rows: list[Row]) -> dict[str, Row]:
    """The program lets its columns be reordered, so the name can be in any of them."""
    return {
        NAMES[cell.casefold()]: row[:index] + row[index + 1 :]
        for row in rows
        for index, cell in enumerate(row[: MOST_BATTERIES + 1])
        if cell.casefold() in NAMES
    }


def _is_battery(cells: dict[str, str]) -> bool:
    has_charge = values.fraction(cells.get("percent", "")) is not None
    return bool(
        has_charge
        or values.states(cells.get("state", ""))
        or _ratio(cells.get("now", ""), cells.get("full", ""))
    )


def _by_position(rows: list[Row]) -> dict[str, Row]:
    """The charge in % is the one that the two capacities after it agree with. Battery health is not."""
    firsts = [row[1] if len(row) > 1 else "" for row in rows]
    for index in range(1, len(rows) - 2):
        percent, ratio = values.fraction(firsts[index]), _ratio(firsts[index + 1], firsts[index + 2])
        if percent is not None and ratio is not None and abs(min(percent, 1) - min(ratio, 1)) < 0.02:
            return {name: row[1:] for name, row in zip(NAMES.values(), rows[index - 1 :], strict=False)}
    return {}


def _ratio(now_text: str, full_text: str) -> float | None:
    now, full = values.whole(now_text), values.whole(full_text)
    return now[0] / full[0] if now and full and now[1] == full[1] and full[0] > 0 else None


def _battery(cells: dict[str, str], needs_unit: bool = True) -> BatteryReport:
    soc = values.fraction(cells.get("percent", ""))
    if soc is None:
        soc = _ratio(cells.get("now", ""), cells.get("full", ""))
    if soc is None:
        raise ExportError("a battery's charge is missing. The file may be unfinished: export it again")
    if not 0 <= soc <= HIGHEST_SOC:
        raise ExportError(f"a charge of {soc:.0%} is not possible. Calibrate the laptop's battery")
    voltage_v = values.thousandths(cells.get("voltage", ""), needs_unit=needs_unit) or None
    on_mains, power_w = _flow(
        values.states(cells.get("state", "")),
        values.thousandths(cells.get("rate", ""), voltage_v, needs_unit),
    )
    full_wh, design_wh = (values.energy_wh(cells.get(name, ""), voltage_v) for name in ("full", "design"))
    return BatteryReport(min(soc, 1.0), on_mains, power_w, voltage_v, full_wh, design_wh)


def _flow(states: set[str], rate_w: float | None) -> tuple[bool | None, float | None]:
    """Whether it is on mains, and its signed power. Where the words are unknown, the rate's sign tells."""
    if rate_w and "discharging" in states:
        rate_w = -abs(rate_w)
    if states & {"mains", "discharging"}:
        return "mains" in states, rate_w
    return (rate_w > 0 if rate_w else True if states else None), rate_w


def _together(reports: list[BatteryReport]) -> BatteryReport:
    if len(reports) == 1:
        return reports[0]
    full_wh = _total(report.full_wh for report in reports)
    weights = [
        report.full_wh / full_wh if full_wh and report.full_wh else 1 / len(reports) for report in reports
    ]
    mains = [report.on_mains for report in reports if report.on_mains is not None]
    return BatteryReport(
        soc=min(sum(report.soc * weight for report, weight in zip(reports, weights, strict=True)), 1.0),
        on_mains=any(mains) if mains else None,
        power_w=_total(report.power_w for report in reports),
        voltage_v=reports[0].voltage_v,
        full_wh=full_wh,
        design_wh=_total(report.design_wh for report in reports),
    )


def _total(parts: Iterable[float | None]) -> float | None:
    given = list(parts)
    return None if None in given else sum(part or 0.0 for part in given)
