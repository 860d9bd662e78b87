"""EnergyPlus weather files."""

from datetime import date

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.grid import Row, split_rows
from ems.feeds.files.zones import fixed_zone
from ems.series import DAY_S, HOUR_S

# Each role's name, unit, field, and code for a missing value.
_FIELDS = {
    "temperature": ("Dry Bulb Temperature", "°C", 6, 99.9),
    "ghi": ("Global Horizontal Radiation", "W/m²", 13, 9999),
}
_LEAP_YEAR = 2000


def _figures(row: Row, fields: tuple[int, ...]) -> list[float]:
    line, cells = row
    try:
        return [float(cells[field].replace(",", ".") or "nan") for field in fields]
    except (ValueError, IndexError):
        raise InputError(f"line {line} is not a complete EPW record. Download the file again.") from None


def _clock_s(row: Row) -> float:
    """The start of the record's hour. Hours run from 1 to 24, and name their end."""
    year, month, day, hour = _figures(row, (0, 1, 2, 3))
    try:
        real_year = _LEAP_YEAR if (month, day) == (2, 29) or not 1900 <= year <= 2200 else int(year)
        days = (date(real_year, int(month), int(day)) - date(1970, 1, 1)).days
        return days * DAY_S + range(1, 25).index(int(hour)) * HOUR_S
    except (ValueError, OverflowError):
        raise InputError(f"line {row[0]} has no valid date and hour. Download the file again.") from None


def epw_frame(text: str) -> Frame:
    rows = split_rows(text, separator=text[len("LOCATION")])
    (offset_h,) = _figures(rows[0], (8,))
    records = [row for row in rows if row[1][0].isdecimal()]
    if not records or not abs(offset_h) <= 14:
        raise InputError("this EPW file has no records, or no valid time zone. Download it again.")
    clock_s = np.array([_clock_s(row) for row in records])
    # A file with several records an hour repeats the hour.
    per_hour = max(int((clock_s != clock_s[0]).argmax()), 1)
    times_s = clock_s + np.arange(len(records)) % per_hour * HOUR_S / per_hour - offset_h * HOUR_S
    columns = []
    for name, unit, field, missing in _FIELDS.values():
        values = np.array([_figures(row, (field,))[0] for row in records])
        columns.append(Column.of(name, unit, np.where(values < missing, values, np.nan)))
    zone = fixed_zone(offset_h * HOUR_S)
    return Frame(
        "EPW",
        times_s,
        columns,
        kind="weather",
        roles={role: field[0] for role, field in _FIELDS.items()},
        zone=zone,
        lines=[line for line, _ in records],
        typical_year=True,
        notes=Notes([f"Times are in {zone} all year, as the file states."]),
    )
