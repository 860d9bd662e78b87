"""From the bytes of any BatteryInfoView file to rows of text."""

import codecs
import csv
import html
import re
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException, ElementTree

Row = list[str]
MOST_LINES = 1000
"""An export has under 200, and of a log only the end matters."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Serial numbers can hold control characters, and right-to-left locales put marks around numbers.
_INVISIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\u061c\u200b-\u200f\u202a-\u202e\ufeff]")
_TAG = re.compile(r"<[^<>]*>")


class ExportError(ValueError):
    """The file is not a whole battery report. The message says why."""


def read_rows(raw: bytes) -> list[Row]:
    """An export's properties, each with a value per battery, or a log's events."""
    text = _INVISIBLE.sub("", decode(raw)).strip()
    if not text.startswith("<"):
        rows = _text_rows(re.split(r"[\r\n]+", text)[-MOST_LINES:])
    elif re.search(r"<(html|table)\b", text, re.IGNORECASE):
        rows = _html_rows(text)
    else:
        rows = _xml_rows(text)
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    return _fold([row for row in rows if any(row)])


def decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if abs(even - odd) > len(raw) / 8:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Another ANSI code page garbles translated words, but not the digits.
        return raw.decode("cp1252", "replace")


def _xml_rows(text: str) -> list[Row]:
    try:
        root = ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise ExportError("XML with a DTD or entities is refused. Send the export unchanged") from None
    except ParseError as error:
        raise ExportError(f"its XML is broken or unfinished ({error}). Export it again") from None
    return [[cell.text or "" for cell in item] for item in root]


def _html_rows(text: str) -> list[Row]:
    """Rows and cells are never closed, so each runs up to the next."""
    rows = [re.split(r"(?i)</table", row)[0] for row in re.split(r"(?i)<tr\b", text)[1:]]
    return [
        [html.unescape(_TAG.sub("", "<" + cell)) for cell in re.split(r"(?i)<t[dh]\b", row)[1:]]
        for row in rows
    ]


def _text_rows(lines: list[str]) -> list[Row]:
    if any(line.strip().startswith("=====") for line in lines):
        return [line.split(":", 1) for line in lines if ":" in line]
    splits = [[_split(line, mark) for line in lines] for mark in "\t;,|"]
    splits.append([re.split(" {2,}", line.strip()) for line in lines])
    return max(splits, key=lambda rows: sum(len(row) > 1 for row in rows))


def _split(line: str, delimiter: str) -> Row:
    """Line by line, so that a stray quote spoils only its own row."""
    if delimiter not in line or len(line) > 10_000:
        return [line]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _fold(rows: list[Row]) -> list[Row]:
    """The vertical forms give a property as a "Description" row and some "Value" rows. Make those one row."""
    if len({row[0] for row in rows}) * 2 > len(rows) or any(len(row) > 2 for row in rows):
        return rows
    folded: list[Row] = []
    for label, *value in rows:
        if label == rows[0][0]:
            folded.append([])
        folded[-1] += value or [""]
    return folded
