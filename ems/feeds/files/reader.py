"""Recognising a file's format by its content, and handing it to that format's reader."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ems.errors import InputError
from ems.feeds.files.bookings import holds_bookings, read_bookings
from ems.feeds.files.contents import Contents, Notes, Options, ServiceError
from ems.feeds.files.dialects import dialect_of
from ems.feeds.files.frame import Frame
from ems.feeds.files.grid import csv_rows
from ems.feeds.files.interpret import interpret
from ems.feeds.files.sheet import HeaderOnlyError, Sheet, find_table
from ems.feeds.files.table import table_frame
from ems.feeds.files.text import MAX_BYTES, decode
from ems.feeds.files.timeline import Timeline, read_timeline

_SIGNATURES = {
    "ical": r"BEGIN:VCALENDAR",
    "html": r"(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|h1)",
    "xml": r"<[?!a-z]",
    "json": r"\{|\[\s*[\[{\]]",
    "epw": r"LOCATION[,;\t].*\n\W*DESIGN CONDITIONS",
}


@contextmanager
def naming(prefix: str) -> Iterator[None]:
    """Starts each input error's message with where it comes from, and keeps its class."""
    try:
        yield
    except InputError as error:
        error.args = (f"{prefix}: {error}",)
        raise


class DataFile:
    """A file that can be read with several sets of options, and is parsed once."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        self._data = data
        self._timelines: dict[bool | None, tuple[Timeline, Notes]] = {}

    @classmethod
    def open(cls, path: Path) -> "DataFile":
        try:
            with path.open("rb") as file:
                return cls(file.read(MAX_BYTES + 1), str(path))
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Check the path.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot be read ({reason}). Check the path and its rights.") from None

    def read(self, options: Options) -> Contents:
        with naming(self.name):
            if len(self._data) > MAX_BYTES:
                raise InputError(
                    f"it is larger than the limit of {MAX_BYTES >> 20} MiB. Export a shorter period."
                )
            found = self._parse(options)
            is_calendar = isinstance(found, Contents)
            if options.use and is_calendar != (options.use == "calendar"):
                what = "a calendar" if is_calendar else "a time series"
                raise InputError(f"it is {what}, which cannot be used as {options.use}. Name another file.")
            contents = found if isinstance(found, Contents) else interpret(found, options)
        return replace(contents, assumed=(*self._encoding_note, *contents.assumed))

    @cached_property
    def _decoded(self) -> tuple[str, str]:
        return ("", "") if self._data.startswith(b"PK\x03\x04") else decode(self._data)

    @property
    def _encoding_note(self) -> list[str]:
        encoding = self._decoded[1]
        return [] if encoding in ("", "utf-8") else [f"The text is in {encoding}."]

    @cached_property
    def _sheet(self) -> Sheet:
        text, encoding = self._decoded
        if not encoding:
            from ems.feeds.files.xlsx import workbook_sheet

            return workbook_sheet(self._data)
        rows, separator = csv_rows(text)
        return find_table(rows, "CSV", separator, Notes())

    def _parse(self, options: Options) -> Frame | Contents:
        # Each format's libraries are imported only when a file needs them.
        text, encoding = self._decoded
        text = text.lstrip()
        if encoding and not text:
            raise InputError("it is empty. Fetch or export it again.")
        match next((name for name, start in _SIGNATURES.items() if re.match(start, text, re.I)), None):
            case "ical":
                from ems.feeds.files.ical import read_ical

                return read_ical(text, options)
            case "html":
                raise ServiceError(
                    "it is an HTML page, such as an error or log-in page. Fetch the data again."
                )
            case "xml":
                from ems.feeds.files.entsoe import entsoe_frame

                return entsoe_frame(text)
            case "json":
                from ems.feeds.files.replies import reply_frame

                return reply_frame(text, options)
            case "epw":
                from ems.feeds.files.epw import epw_frame

                return epw_frame(text)
        return self._parse_sheet(options)

    def _parse_sheet(self, options: Options) -> Frame | Contents:
        try:
            sheet = self._sheet
        except HeaderOnlyError:
            if options.use != "calendar":
                raise
            return Contents("calendar", "table of bookings", warnings=("The calendar has no bookings.",))
        dialect = dialect_of(sheet)
        day_first = dialect.day_first if options.day_first is None else options.day_first
        if day_first not in self._timelines:
            notes = sheet.notes.copy()
            self._timelines[day_first] = read_timeline(sheet, day_first, notes), notes
        timeline, notes = self._timelines[day_first]
        if options.use == "calendar" or (
            not options.use and not options.column and holds_bookings(sheet, timeline)
        ):
            return read_bookings(sheet, timeline, options, notes.copy())
        return table_frame(sheet, timeline, dialect, options, notes.copy())


def read_file(path: str | Path, options: Options | None = None) -> Contents:
    """Raises `InputError`, naming the file, the cause and the fix."""
    return DataFile.open(Path(path)).read(options or Options())


def read_bytes(data: bytes, name: str, options: Options | None = None) -> Contents:
    """As `read_file`. `name` only starts the messages. A service's error reply raises `ServiceError`."""
    return DataFile(data, name).read(options or Options())
