"""Recognising a file's format by its content, and handing it to that format's reader."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from ems.errors import InputError
from ems.feeds.files.bookings import holds_bookings, read_bookings
from ems.feeds.files.contents import Contents, Notes, Options, ServiceError
from ems.feeds.files.dialects import dialect_of
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.grid import Row, find_separator, stream_rows
from ems.feeds.files.interpret import interpret
from ems.feeds.files.sessions import read_sessions
from ems.feeds.files.sheet import HeaderOnlyError, Sheet, find_table
from ems.feeds.files.table import table_frame
from ems.feeds.files.text import MAX_BYTES, MAX_TABLE_BYTES, check_rows, decode, first_text, text_blocks
from ems.feeds.files.timeline import Timeline, read_timeline, stated_day_first
from ems.models.sessions import Sessions

_SIGNATURES = {
    "ical": r"BEGIN:VCALENDAR",
    "html": r"(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|h1)",
    "green button": r"(?s)<.{0,20000}?naesb\.org/espi",
    "xml": r"<[?!a-z]",
    "json": r"\{|\[\s*[\[{\]]",
    "epw": r"LOCATION[,;\t].*\n\W*DESIGN CONDITIONS",
    "nem12": r'(sep=.\n)?([^\n]*\n){0,5}?"?(100"?[,;\t] ?"?NEM1[23]|200"?[,;\t].*\n\W*300"?[,;\t])',
}
_READ_IN_PARTS = (None, "green button", "nem12")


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

    def __init__(self, data: bytes, name: str, path: Path | None = None) -> None:
        """With a `path`, `data` is only the start of a long file, which is read from there in parts."""
        self.name = name
        self._data, self._path = data, path
        self._sheets: dict[str | None, Sheet] = {}
        self._timelines: dict[tuple[Sheet, bool | None], tuple[Timeline, Notes]] = {}

    @classmethod
    def open(cls, path: Path) -> "DataFile":
        try:
            with path.open("rb") as file:
                if (size := path.stat().st_size) > MAX_BYTES:
                    return cls(file.read(2**20), str(path), path)
                # A pipe has no size, and asking for the limit would set that much memory aside.
                return cls(file.read() if size else file.read(MAX_TABLE_BYTES // 4 + 1), str(path))
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Check the path.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot be read ({reason}). Check the path and its rights.") from None

    def read(self, options: Options) -> Contents:
        with self._reading():
            found = self._parse(options)
            is_calendar = isinstance(found, Contents)
            if options.use and is_calendar != (options.use == "calendar"):
                what = "a calendar" if is_calendar else "a time series"
                raise InputError(f"it is {what}, which cannot be used as {options.use}. Name another file.")
            contents = found if isinstance(found, Contents) else interpret(found, options)
        encoding = self._start[1]
        note = [] if encoding in ("", "utf-8") else [f"The text is in {encoding}."]
        return replace(contents, assumed=(*note, *contents.assumed))

    def columns(self, options: Options) -> list[Column]:
        """Its columns of numbers. A calendar has none."""
        with self._reading():
            found = self._parse(options)
        return found.columns if isinstance(found, Frame) else []

    def sessions(self, options: Options) -> tuple[Sessions, list[str]]:
        """Its charging sessions, and warnings."""
        with self._reading():
            if self._format or (self._start[1] and not self._start[0]):
                raise InputError(
                    "it is no table. Give it the columns arrival, departure and energy_kwh, as CSV."
                )
            try:
                sheet = self._sheet(None)
            except HeaderOnlyError:
                return Sessions.of(), ["It has no sessions."]
            notes = sheet.notes.copy()
            return read_sessions(sheet, options, notes), notes.warnings

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with naming(self.name):
            try:
                self._check_size()
                yield
            except MemoryError:
                raise InputError(
                    "there is not enough memory to read it. Export a shorter period or a longer step."
                ) from None
            except OSError as error:
                raise InputError(
                    f"cannot be read ({error.strerror}). Check the path and its rights."
                ) from None

    def _check_size(self) -> None:
        size = self._path.stat().st_size if self._path else len(self._data)
        most = MAX_TABLE_BYTES if self._path else MAX_TABLE_BYTES // 4
        if size > most or (size > MAX_BYTES and (not self._start[1] or self._format not in _READ_IN_PARTS)):
            raise InputError(
                f"it is larger than the limit of {most >> 20} MiB for CSV, or {MAX_BYTES >> 20} MiB for most "
                "other formats. Export a shorter period."
            )

    def _bytes(self) -> BinaryIO:
        return self._path.open("rb") if self._path else io.BytesIO(self._data)

    def _blocks(self) -> Iterator[str]:
        with self._bytes() as file:
            yield from text_blocks(file)

    @cached_property
    def _start(self) -> tuple[str, str]:
        """The first of its text, and its encoding. Both are empty for a workbook."""
        text, encoding = ("", "") if self._data.startswith(b"PK\x03\x04") else first_text(self._data)
        return text.lstrip(), encoding

    @cached_property
    def _format(self) -> str | None:
        """None for a table."""
        return next(
            (name for name, start in _SIGNATURES.items() if re.match(start, self._start[0], re.I)), None
        )

    def _rows(self, separator: str) -> Iterator[Row]:
        # Counting takes a moment, and reading up to the limit would take many seconds.
        lines = cells = 0
        with self._bytes() as file:
            while block := file.read(2**20):
                lines += block.count(b"\n") or block.count(b"\r")
                cells += block.count(separator.encode())
                check_rows(lines, cells)
        return stream_rows(self._blocks(), separator)

    def _sheet(self, column: str | None) -> Sheet:
        shared = [sheet for sheet in self._sheets.values() if not sheet.one_of_several]
        if not shared and column not in self._sheets:
            if self._start[1]:
                separator = find_separator(self._start[0])
                self._sheets[column] = find_table(self._rows(separator), "CSV", separator, Notes(), column)
            else:
                from ems.feeds.files.xlsx import workbook_sheet

                self._sheets[column] = workbook_sheet(self._data, column)
        return shared[0] if shared else self._sheets[column]

    def _timeline(self, sheet: Sheet, day_first: bool | None) -> tuple[Timeline, Notes]:
        if (sheet, day_first) not in self._timelines:
            notes = sheet.notes.copy()
            self._timelines[sheet, day_first] = read_timeline(sheet, day_first, notes), notes
        return self._timelines[sheet, day_first]

    def _parse(self, options: Options) -> Frame | Contents:
        # Each format's libraries are imported only when a file needs them.
        start, encoding = self._start
        if encoding and not start:
            raise InputError("it is empty. Fetch or export it again.")
        text = "" if self._format in _READ_IN_PARTS else decode(self._data)[0].lstrip()
        match self._format:
            case "ical":
                from ems.feeds.files.ical import read_ical

                return read_ical(text, options)
            case "html":
                raise ServiceError(
                    "it is an HTML page, such as an error or log-in page. Fetch the data again."
                )
            case "green button":
                from ems.feeds.files.green_button import green_button_frame

                return green_button_frame(self._blocks())
            case "xml":
                from ems.feeds.files.entsoe import entsoe_frame

                return entsoe_frame(text)
            case "json":
                from ems.feeds.files.replies import reply_frame

                return reply_frame(text, options)
            case "epw":
                from ems.feeds.files.epw import epw_frame

                return epw_frame(text)
            case "nem12":
                from ems.feeds.files.nem12 import nem12_frame

                mark = re.search(r'(?m)^"?[12]00"? ?([,;\t])', start)
                return nem12_frame(self._rows(mark[1] if mark else ","))
        return self._parse_sheet(options)

    def _parse_sheet(self, options: Options) -> Frame | Contents:
        try:
            sheet = self._sheet(options.column)
        except HeaderOnlyError:
            if options.use != "calendar":
                raise
            return Contents("calendar", "table of bookings", warnings=("The calendar has no bookings.",))
        dialect = dialect_of(sheet)
        day_first = stated_day_first(sheet) if options.day_first is None else options.day_first
        try:
            timeline, notes = self._timeline(sheet, dialect.day_first if day_first is None else day_first)
        except InputError:
            if day_first is not None or dialect.day_first is None:
                raise
            timeline, notes = self._timeline(sheet, None)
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
