"""Which zone a file's clock is in, and its readings as instants across clock changes."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from ems.errors import InputError, suggest
from ems.feeds.files.cells import in_blocks
from ems.feeds.files.contents import Notes, Options, setting
from ems.feeds.files.stamps import Clocks
from ems.feeds.files.text import quoted
from ems.series import DAY_S, Floats, utc_offset_s

MARKET_TIME_AU = timezone(timedelta(hours=10))
"""The clock of Australia's National Electricity Market, which has no summer time."""
# Exporters write "CET" for the clock that is CEST in summer.
_CLOCKS = {"ces?t|mes?z": "Europe/Brussels", "ees?t": "Europe/Athens", "wet": "Europe/Lisbon"}
_NAMED = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc)/[\w/+-]+", re.I)
_FIXED = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([+-])(0?\d|1[0-4])(?::?([0-5]\d))?(?!\d))?")


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return ZoneInfo(known[name.lower()])
    hint = suggest(name, known.values())
    hint = hint if hint.startswith("Did") else "Use a name such as 'Europe/Paris'."
    raise InputError(f"{quoted(name)} is not a time zone. {hint}")


def fixed_zone(offset_s: float) -> tzinfo:
    return timezone(timedelta(seconds=offset_s))


def zone_in(text: str) -> tzinfo | None:
    """The zone that a header such as "MTU (CET/CEST)" or "time_utc" states."""
    if match := _NAMED.search(text):
        return zone_named(match[0])
    for pattern, name in _CLOCKS.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", text.lower()):
            return ZoneInfo(name)
    if match := _FIXED.search(text.lower()):
        return fixed_zone(int(f"{match[1] or ''}1") * (int(match[2] or 0) * 3600 + int(match[3] or 0) * 60))
    return None


def choose_zone(stated: tzinfo | None, hinted: tzinfo | None, options: Options, notes: Notes) -> tzinfo:
    """What the format or the time column states, then the user's word, a title line's, and the default."""
    if stated:
        unused = f" {setting('timezone')} does not move them." if options.timezone else ""
        notes.assumed.append(f"Times are in {stated}, as the file states.{unused}")
        return stated
    if options.timezone:
        notes.assumed.append(f"Times are in {options.timezone}, as set.")
        return zone_named(options.timezone)
    if hinted:
        notes.assumed.append(f"Times are in {hinted}, as the lines above the header say.")
        return hinted
    notes.assumed.append(
        f"The file states no time zone, so times are taken as {options.default_timezone}. "
        f"If they are not, set {setting('timezone')}."
    )
    return zone_named(options.default_timezone)


def offsets_s(times_s: Floats, zone: tzinfo) -> Floats:
    return utc_offset_s(times_s, cast(ZoneInfo, zone))


def shown(time_s: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(round(time_s), zone).isoformat()


def passes_s(clock_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The first and last instant at which the clock shows each reading. NaN where it skips the reading."""
    candidates = []
    for shift_s in (-DAY_S, DAY_S):
        offset_s = offsets_s(clock_s + shift_s, zone)
        time_s = clock_s - offset_s
        candidates.append(np.where(offsets_s(time_s, zone) == offset_s, time_s, np.nan))
    return np.fmin(*candidates), np.fmax(*candidates)


def lenient_instants_s(clocks: Clocks, zone: tzinfo) -> Floats:
    """For events, which are never dropped: a time that the clocks skip is read on the earlier clock."""
    local_s = passes_s(clocks.clock_s, zone)[0]
    local_s = np.where(np.isnan(local_s), clocks.clock_s - offsets_s(clocks.clock_s - DAY_S, zone), local_s)
    return np.where(np.isnan(clocks.offset_s), local_s, clocks.clock_s - clocks.offset_s)


def _in_file_order(clock_s: Floats, zone: tzinfo, newest_first: bool) -> Floats:
    """In the repeated hour, a reading is the second pass once the clock has stood still or gone back."""
    times_s, second_s = passes_s(clock_s, zone)
    rows = np.flatnonzero(second_s > times_s)
    latest_s: dict[float, float] = {}
    for row in rows[::-1] if newest_first else rows:
        night = (clock_s[row] + DAY_S / 2) // DAY_S
        if clock_s[row] <= latest_s.get(night, -np.inf):
            times_s[row] = second_s[row]
        else:
            latest_s[night] = clock_s[row]
    return times_s


def instants_s(clocks: Clocks, zone: tzinfo, mark_ends: bool = False) -> Floats:
    """Seconds since the epoch; NaN for a reading that the clocks skip."""
    times_s, near_change = clocks.clock_s - clocks.offset_s, []
    for part in in_blocks(len(times_s)):
        local = np.flatnonzero(np.isnan(times_s[part])) + part.start
        clock_s = clocks.clock_s[local]
        offset_s = offsets_s(clock_s - DAY_S, zone)
        times_s[local] = clock_s - offset_s
        near_change.append(local[offsets_s(clock_s + DAY_S, zone) != offset_s])
    if len(rows := np.concatenate(near_change)):
        clock_s, newest_first = clocks.clock_s[rows], clocks.clock_s[0] > clocks.clock_s[-1]
        readings = [_in_file_order(clock_s, zone, newest_first)]
        if mark_ends:
            # An interval that ends as the clocks change may be stamped with the clock that it began on.
            readings.append(_in_file_order(clock_s - 1, zone, newest_first) + 1)
        times_s[rows] = max(readings, key=lambda found: len(np.unique(found[np.isfinite(found)])))
    return times_s
