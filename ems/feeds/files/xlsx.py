"""An Excel workbook's cells, as text."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from openpyxl import load_workbook

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.grid import Row, csv_rows, date_column, tidy_rows
from ems.feeds.files.numbered_dates import with_written_dates
from ems.feeds.files.sheet import Sheet, find_table
from ems.feeds.files.text import quoted

MAX_UNPACKED_BYTES = 48 * 2**20
_EXCEL_ROWS = 2**20
# openpyxl lets through whatever the zip and XML parsers raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    SyntaxError,
    ValueError,
    LookupError,
    TypeError,
    OSError,
    EOFError,
    RuntimeError,
)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime):
        # Excel keeps a time as a fraction of a day, so 01:00 can come back as 00:59:59.997.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(value, float) and not value.is_integer():
        # The exponent shows that 1.234 is a true number, whose point cannot be a mark for thousands.
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None else str(int(value) if isinstance(value, float) else value)


def _rows(worksheet: Any) -> Iterator[Row]:
    worksheet.reset_dimensions()
    for line, values in enumerate(islice(worksheet.iter_rows(values_only=True), _EXCEL_ROWS), 1):
        yield line, [_cell_text(value) for value in values]


def _first_dated_sheet(data: bytes, wanted: str | None) -> Sheet:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB. "
                "Save it as CSV, or export a shorter period."
            )
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("this archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    worksheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    for worksheet in sorted(worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        rows, separator = tidy_rows(_rows(worksheet)), ""
        if rows and all(len(cells) == 1 for _, cells in rows):
            # A CSV file opened with the wrong separator has each line in one cell.
            rows, separator = csv_rows("\n".join(cells[0] for _, cells in rows))
        if len(worksheets) == 1 or date_column(list(with_written_dates(rows, Notes()))) is not None:
            chosen = [f"Sheet {quoted(worksheet.title)} is read: the first with dates."]
            return find_table(rows, "xlsx", separator, Notes(chosen if len(worksheets) > 1 else []), wanted)
    raise InputError("no sheet has a column of dates. Each row needs a date and time, and a value.")


def workbook_sheet(data: bytes, wanted: str | None = None) -> Sheet:
    with warnings.catch_warnings():
        # They are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            return _first_dated_sheet(data, wanted)
        except _DAMAGE as error:
            raise InputError(
                f"this workbook is damaged ({quoted(error)}). Save it again, or as CSV."
            ) from None
