"""NEM12, the interval meter file of Australia's electricity market."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.flows import Flow
from ems.feeds.files.frame import Frame, Track, frame_of_tracks
from ems.feeds.files.grid import Row, cell_at
from ems.feeds.files.numbers import is_number
from ems.feeds.files.stamps import parse_stamp
from ems.feeds.files.text import check_rows, quoted
from ems.feeds.files.zones import MARKET_TIME_AU
from ems.series import DAY_S, Floats

# By a channel's first letter. The market's "import" is B, which flows into the grid.
_FLOWS: dict[str, Flow] = {"E": "import", "B": "export"}


@dataclass
class _Day:
    line: int
    values: Floats
    updated: str
    estimated: int = 0


@dataclass
class _Channel:
    unit: str
    days: dict[float, _Day] = field(default_factory=dict)


def _damaged(line: int, what: str) -> InputError:
    return InputError(f"line {line}: {what}. Download the NEM12 file again.")


def _mark(day: _Day, slots: slice, quality: str) -> None:
    """N is for no data, whatever value stands there. E, F and S are estimates and substitutes."""
    if quality[:1].upper() == "N":
        day.values[slots] = np.nan
    elif quality[:1].upper() in ("E", "F", "S"):
        day.estimated += len(day.values[slots])


def _day(line: int, cells: list[str], count: int) -> tuple[float, _Day]:
    stamp, quality = parse_stamp(cell_at(cells, 1)), cell_at(cells, 2 + count)
    if stamp is None or stamp[0].day_first != stamp[0].month_first:
        raise _damaged(line, f"{quoted(cell_at(cells, 1))} is not a date such as 20240131")
    try:
        values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells[2 : 2 + count]])
    except ValueError:
        values = np.zeros(0)
    if len(values) != count or is_number(quality):
        raise _damaged(line, f"the day does not have the {count} values that its channel's interval needs")
    day = _Day(line, np.where(np.abs(values) < 1e15, values, np.nan), cell_at(cells, 5 + count))
    _mark(day, slice(None), quality)
    return stamp[0].day_first, day


def _channels(rows: Iterable[Row], notes: Notes) -> dict[tuple[str, str], _Channel]:
    channels: dict[tuple[str, str], _Channel] = {}
    channel, day, count, total = None, None, 0, 0
    for line, cells in rows:
        if cells[0] == "200":
            minutes, unit = cell_at(cells, 8), cell_at(cells, 7)
            if not (minutes.isdecimal() and len(minutes) < 5 and int(minutes) and 1440 % int(minutes) == 0):
                raise _damaged(line, f"{quoted(minutes)} is not an interval in minutes")
            channel = channels.setdefault((cells[1], cells[4].upper()), _Channel(unit))
            if channel.unit.lower() != unit.lower():
                raise _damaged(line, f"the unit of channel {quoted(cells[4])} changes")
            count, day = 1440 // int(minutes), None
        elif cells[0] == "300" and channel:
            number, day = _day(line, cells, count)
            check_rows(total := total + count)
            # A day that was sent again is a correction.
            if number not in channel.days or day.updated >= channel.days[number].updated:
                channel.days[number] = day
        elif cells[0] == "400" and day:
            first, last = cell_at(cells, 1), cell_at(cells, 2)
            if not (first.isdecimal() and last.isdecimal() and len(first + last) < 9):
                raise _damaged(line, "the record names no intervals")
            _mark(day, slice(max(int(first) - 1, 0), int(last)), cell_at(cells, 3))
        elif cells[0] not in ("100", "500", "900"):
            notes.warnings[:1] = notes.warnings[:1] or [f"Line {line} is no NEM12 record, so it is left out."]
    return channels


def _track(key: tuple[str, str], channel: _Channel, several_meters: bool) -> Track:
    meter, suffix = key
    days = sorted(channel.days.items())
    steps_s = np.concatenate([np.full(len(day.values), DAY_S / len(day.values)) for _, day in days])
    in_day = partial(np.linspace, 0, DAY_S, endpoint=False)
    clock_s = np.concatenate([number * DAY_S + in_day(len(day.values)) for number, day in days])
    start_s = clock_s - MARKET_TIME_AU.utcoffset(None).total_seconds()
    flow = _FLOWS.get(suffix[:1], "other")
    values = np.concatenate([day.values for _, day in days])
    unit = channel.unit.upper()  # "mwh" is never milli here
    if several_meters:
        # Each connection has a bill of its own, so they are not added up.
        return Track(f"{meter} {suffix} {flow}", unit, start_s, start_s + steps_s, values)
    return Track(suffix, unit, start_s, start_s + steps_s, values, flow)


def nem12_frame(rows: Iterable[Row]) -> Frame:
    notes = Notes(["Times are the market's, UTC+10 all year."])
    channels = {key: channel for key, channel in _channels(rows, notes).items() if channel.days}
    if not channels:
        raise InputError("it has no interval data (300 records). Ask for the detailed NEM12 file.")
    if estimated := sum(day.estimated for channel in channels.values() for day in channel.days.values()):
        notes.assumed.append(f"{estimated} values are marked as estimates, and are read like the others.")
    several_meters = len({meter for meter, _ in channels}) > 1
    tracks = [_track(key, channel, several_meters) for key, channel in channels.items()]
    return frame_of_tracks("NEM12", tracks, MARKET_TIME_AU, notes)
