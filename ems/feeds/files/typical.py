"""A typical year of weather, laid onto real years."""

import calendar
from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy as np

from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.text import check_size
from ems.feeds.files.zones import offsets_s
from ems.series import DAY_S, Floats, Ints


def _month_and_day(days: Floats) -> Ints:
    """As 229 for 29 February."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return (months.astype(np.intp) % 12 + 1) * 100 + (dates - months).astype(np.intp) + 1


def _years(frame: Frame, options: Options) -> range:
    window = [time_s for time_s in (options.start_s, options.end_s) if time_s is not None]
    if not window:
        year = datetime.fromtimestamp(frame.times_s[0], frame.zone).year
        year += calendar.isleap(year) and len(frame.times_s) % 366 != 0
        return range(year, year + 1)
    # A lone start or end names the year that follows it, or that leads up to it.
    start_s = window[0] - (364 * DAY_S if options.start_s is None else 0)
    end_s = window[-1] + (364 * DAY_S if options.end_s is None else 0)
    first, last = (datetime.fromtimestamp(time_s, frame.zone).year for time_s in (start_s, end_s))
    return range(first, last + 1)


def _picked(column: Column, rows: Ints, notes: Notes) -> Floats:
    return column.read(notes)[rows]


def on_real_years(frame: Frame, options: Options, notes: Notes) -> Frame:
    """Each day takes the rows of its own date. A missing 29 February repeats the 28th."""
    years = _years(frame, options)
    check_size(len(years) * len(frame.times_s))
    offset_s = offsets_s(frame.times_s[:1], frame.zone)[0]
    own_days, seconds = np.divmod(frame.times_s + offset_s, DAY_S)
    own_dates = _month_and_day(own_days)
    rows_of = {date: np.flatnonzero(own_dates == date) for date in np.unique(own_dates).tolist()}
    nothing = np.zeros(0, dtype=np.intp)
    rows_of.setdefault(229, rows_of.get(228, nothing))
    days = np.arange(f"{years[0]}-01-01", f"{years[-1] + 1}-01-01", dtype="datetime64[D]").astype(float)
    picks = [rows_of.get(date, nothing) for date in _month_and_day(days).tolist()]
    rows = np.concatenate(picks)
    span = f"{years[0]}" if options.start_s is None and options.end_s is None else "the period asked for"
    notes.assumed.append(f"This is a typical year, not a measured one. It is laid onto {span}.")
    return replace(
        frame,
        times_s=np.repeat(days, [len(pick) for pick in picks]) * DAY_S + seconds[rows] - offset_s,
        columns=[replace(column, read=partial(_picked, column, rows), rows=None) for column in frame.columns],
        lines=[frame.lines[row] for row in rows] if frame.lines else None,
    )
