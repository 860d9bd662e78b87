"""For `ems init --meter`: a site file that backtests a meter's export."""

import json
import tomllib
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from pathlib import Path
from string import Template
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ems.errors import InputError
from ems.feeds.files import Contents, DataFile, Options
from ems.feeds.files.contents import TotalWithoutUnitError
from ems.feeds.files.meter import by_flow, registers
from ems.feeds.inputs import Inputs
from ems.feeds.load import load_inputs
from ems.forecast.coverage import bridged
from ems.forecast.gaps import with_gaps_filled
from ems.forecast.plausibility import require_plausible
from ems.series import DAY_S, Series
from ems.site import Site
from ems.site.validate import validate

FIRST_BACKTEST_DAYS = 31
"""A month answers within a minute, and a year may take many."""
HOME_W = 10.0, 10_000.0
"""The range of mean powers for which a running total with no unit is taken to be in kWh."""


@dataclass(frozen=True)
class MeterSite:
    text: str
    timezone: str
    start: str
    days: float
    """With `start`, the period of the first backtest."""
    summary: str
    warnings: list[str]


def toml_value(value: Any) -> str:
    """JSON spells printable text, numbers and truth as TOML does."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {toml_value(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def _read_grid(file: DataFile, options: Options, warnings: list[str]) -> tuple[Contents, Options]:
    try:
        return file.read(options), options
    except TotalWithoutUnitError:
        contents = file.read(in_kwh := replace(options, unit="kWh"))
        if not HOME_W[0] < np.abs(contents.series["value"].values).mean() < HOME_W[1]:
            raise
        warnings.append("The running total states no unit, so it is taken as kWh. If not, set `unit`.")
        return contents, in_kwh


def _array_choices(file: DataFile, options: Options, grid_w: Series, warnings: list[str]) -> list[list[str]]:
    """The columns that could be the site's PV, in order of preference."""
    flows = by_flow(file.columns(options))
    exports = bool((grid_w.values < 0).any()) and not options.column
    fallback = [["export"], []] if exports else [[]]
    if "battery" in flows:
        warnings.append("The file has a battery, whose work stays in the load. Do not add it again.")
        return fallback
    produced = flows.get("pv") or (flows.get("production") if flows.keys() & {"import", "net"} else None)
    try:
        return [[column.name for column in registers(produced)], *fallback] if produced else fallback
    except InputError:
        return fallback


def _array_tables(columns: list[str], series: dict[str, Any]) -> str:
    tables = []
    for number, column in enumerate(columns, 1):
        name = "surplus" if column == "export" else "pv" if len(columns) == 1 else f"pv{number}"
        why = "# The file does not have the PV's own production, so what was exported stands for it.\n"
        tables.append(
            f'\n{why if column == "export" else ""}[[pv]]\nname = "{name}"\n'
            f"series = {toml_value(series | {'column': column})}\n"
        )
    return "".join(tables)


def _first_period(site: Site, inputs: Inputs) -> tuple[str, float]:
    """The last whole days of the longest stretch that can be backtested, or all of it if it has none."""
    last_s = float(inputs.grid_w.end_s[-1])
    filled = with_gaps_filled(site, inputs, max(inputs.grid_w.start_s[0], last_s - 366 * DAY_S), last_s)
    load_w = bridged(filled.measured_w["building"].between(last_s - 366 * DAY_S, last_s))
    breaks = np.flatnonzero(load_w.start_s[1:] > load_w.end_s[:-1]) + 1
    stretches = zip(
        load_w.start_s[np.append(0, breaks)], load_w.end_s[np.append(breaks - 1, -1)], strict=True
    )
    start_s, end_s = max(
        stretches, key=lambda span: (min(span[1] - span[0], FIRST_BACKTEST_DAYS * DAY_S), span[0])
    )
    first = (datetime.fromtimestamp(start_s - 1, site.tz) + timedelta(days=1)).date()
    last = datetime.fromtimestamp(end_s, site.tz).date()
    days = min((last - first).days, FIRST_BACKTEST_DAYS)
    if days >= 1 and (days > 6 or days * DAY_S + 2 * 3600 >= end_s - start_s):
        return (last - timedelta(days=days)).isoformat(), days
    start_s, end_s = np.ceil(start_s / site.step_s) * site.step_s, end_s // site.step_s * site.step_s
    opens, closes = (datetime.fromtimestamp(time_s, site.tz) for time_s in (start_s, end_s))
    days_by_clock = float(np.floor((closes - opens) / timedelta(days=1) * 1e9) / 1e9)
    if days_by_clock < 0.01:
        raise InputError("it has under 15 minutes of data. Export a longer period.")
    return opens.date().isoformat() if opens.time() == time() else opens.isoformat(
        timespec="minutes"
    ), days_by_clock


def meter_site(path: Path, folder: Path, settings: dict[str, Any], reading: dict[str, Any]) -> MeterSite:
    """`reading` has the series' keys. Of the `settings`, "default_timezone" yields to the file's own."""
    file, warnings = DataFile.open(path), list[str]()
    timezone = settings.get("timezone")
    options = Options("power", default_timezone=timezone or settings["default_timezone"], net=True, **reading)
    contents, options = _read_grid(file, options, warnings)
    grid_w = contents.series["value"]
    if not timezone:
        timezone = contents.zone.key if isinstance(contents.zone, ZoneInfo) else settings["default_timezone"]
        warnings.append(
            f"The time zone is taken as {timezone}. If it is not, set `timezone` in the site file."
        )
    whole = path.resolve()
    named = whole.relative_to(folder.resolve()) if whole.is_relative_to(folder.resolve()) else whole
    series = {"file": named.as_posix(), **reading} | ({"unit": options.unit} if options.unit else {})
    row_minutes = float(np.median(grid_w.end_s - grid_w.start_s)) / 60
    values = {key: toml_value(value) for key, value in (settings | {"timezone": timezone}).items()} | {
        "place": "".join(
            f"{key} = {settings[key]!r}\n" for key in ("latitude", "longitude") if key in settings
        ),
        # A step longer than a row would cancel import against export, and lower the bill.
        "step_minutes": "5" if row_minutes < 7.5 else "10" if row_minutes < 12.5 else "15",
        "grid_series": toml_value(series),
    }
    template = Template(Path(__file__).with_name("meter_site.toml.in").read_text(encoding="utf-8"))
    choices = _array_choices(file, options, grid_w, warnings)
    del file, contents
    for columns in choices:
        text = template.substitute(values, arrays=_array_tables(columns, series))
        try:
            site = validate(Site, tomllib.loads(text), "ems init", folder)
            inputs = load_inputs(site, grid_w.start_s[0], grid_w.end_s[-1])
            doubts = require_plausible(site, inputs)
            break
        except InputError as error:
            if columns is choices[-1]:
                raise
            warnings.append(f"{', '.join(columns)} is not used as the PV. {error}")
    start, days = _first_period(site, inputs)
    energy_kwh = grid_w.values * (grid_w.end_s - grid_w.start_s) / 3.6e6
    first, last = (datetime.fromtimestamp(t, site.tz) for t in (grid_w.start_s[0], grid_w.end_s[-1]))
    bought_kwh, sold_kwh = np.maximum(energy_kwh, 0).sum(), np.maximum(-energy_kwh, 0).sum()
    summary = (
        f"{bought_kwh:,.1f} kWh imported and {abs(sold_kwh):,.1f} kWh exported, "
        f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
    )
    return MeterSite(text, timezone, start, days, summary, [*inputs.warnings, *doubts, *warnings])
