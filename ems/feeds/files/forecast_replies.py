"""The JSON of the services that give weather and PV power."""

from datetime import tzinfo
from typing import Any

import numpy as np

from ems.feeds.files.cells import Cells
from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.dialects import PVGIS_ROLES, open_meteo_roles, with_plane_total
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.numbers import json_numbers
from ems.feeds.files.stamps import duration_s, json_times_s, read_clocks
from ems.feeds.files.zones import choose_zone, fixed_zone, instants_s, offsets_s, zone_named
from ems.series import DAY_S, HOUR_S


def open_meteo(reply: Any, options: Options) -> Frame:
    blocks = [name for name in ("minutely_15", "hourly") if name in reply]
    sunny = [name for name in blocks if any("radiation" in key or "irradiance" in key for key in reply[name])]
    name = (sunny or blocks)[0]
    block, units = dict(reply[name]), reply.get(f"{name}_units", {})
    stamps, offset_s = block.pop("time"), float(reply.get("utc_offset_seconds", 0))
    # One offset holds for the whole reply, even across a clock change.
    times_s = json_times_s(stamps) - (offset_s if stamps and isinstance(stamps[0], str) else 0.0)
    if any(len(values) != len(stamps) for values in block.values()):
        raise ValueError("its lists differ in length")
    columns = [Column.of(key, str(units.get(key, "")), json_numbers(values)) for key, values in block.items()]
    roles, stamp = open_meteo_roles(list(block))
    notes = Notes([f"The block '{name}' is read. Each stamp marks the {stamp} of its interval."])
    zone = fixed_zone(offset_s)
    return Frame("Open-Meteo", times_s, columns, None, stamp, "weather", roles, zone, notes=notes)


def forecast_solar(reply: Any, options: Options) -> Frame:
    """Power at each stamp, and a straight line between them, as the service's own energies assume."""
    notes, result = Notes(["Each row is the mean of the power at its two ends."]), reply["result"]
    watts = (result["watts"] if result else None) or {}
    if not watts:
        return Frame("Forecast.Solar", np.zeros(0), [])
    place = ((reply.get("message") or {}).get("info") or {}).get("timezone")
    clocks = read_clocks([Cells(watts)], range(1, len(watts) + 1), None, notes)[0]
    zone: tzinfo = zone_named(place or options.default_timezone)
    if np.isnan(clocks.offset_s).any():
        zone = choose_zone(zone if place else None, None, options, notes)
    times_s = instants_s(clocks, zone)
    order = np.argsort(times_s)
    times_s, power_w = times_s[order], json_numbers(watts.values())[order]
    if power_w[0] == 0 and (night_s := (times_s[0] + offsets_s(times_s[:1], zone)[0]) % DAY_S):
        # The first stamp is sunrise, so the day is known from midnight.
        times_s, power_w = np.append(times_s[0] - night_s, times_s), np.append(0.0, power_w)
    mean_w = (power_w[:-1] + power_w[1:]) / 2
    mean_w[np.diff(times_s) > np.where(mean_w == 0, DAY_S, 3 * HOUR_S)] = np.nan
    column = Column.of("watts", "W", mean_w)
    return Frame("Forecast.Solar", times_s[:-1], [column], times_s[1:], kind="pv", zone=zone, notes=notes)


def solcast(reply: Any, _: Options) -> Frame:
    entries = reply["forecasts" if "forecasts" in reply else "estimated_actuals"]
    end_s = json_times_s(entry["period_end"] for entry in entries)
    start_s = end_s - [duration_s(entry.get("period", "PT30M")) for entry in entries]
    columns = [
        Column.of(name, "kW", json_numbers(entry.get(name) for entry in entries))
        for name in ("pv_estimate", "pv_estimate10", "pv_estimate90")
    ]
    return Frame("Solcast", start_s, columns, end_s, kind="pv", roles={"pv": "pv_estimate"})


def pvgis(reply: Any, _: Options) -> Frame:
    typical = "tmy_hourly" in reply["outputs"]
    entries = reply["outputs"]["tmy_hourly" if typical else "hourly"]
    times_s = json_times_s(entry["time(UTC)" if typical else "time"] for entry in entries)
    names = [name for name in entries[0] if not name.startswith("time")]
    columns = [Column.of(name, "", json_numbers(entry[name] for entry in entries)) for name in names]
    hours_s = times_s - times_s % HOUR_S
    return Frame(
        "PVGIS (JSON)",
        hours_s,
        with_plane_total(columns),
        kind="weather",
        roles=PVGIS_ROLES,
        typical_year=typical,
    )
