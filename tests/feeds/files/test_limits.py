import io
import zipfile

import pytest

from ems.errors import InputError
from ems.feeds.files import read_bytes, read_file
from ems.feeds.files.ical import MAX_EVENTS
from ems.feeds.files.text import MAX_BYTES, MAX_CELLS, MAX_ROWS
from ems.feeds.files.xlsx import MAX_UNPACKED_BYTES

pytestmark = pytest.mark.timeout(60)


def test_a_huge_file_is_not_read_whole(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    with pytest.raises(InputError, match=r"huge.csv.*32 MiB"):
        read_file(path)


def swollen_workbook():
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (MAX_UNPACKED_BYTES + 1))
    return packed.getvalue()


PAST_A_LIMIT = {
    "rows": lambda: b"2024-01-01,1\n" * (MAX_ROWS + 1),
    "cells": lambda: b"2024-01-01,1\n" + b"," * MAX_CELLS,
    "columns": lambda: b"2024-01-01" + b",1" * 1000,
    "workbook": swollen_workbook,
    "events": lambda: b"BEGIN:VCALENDAR\n" + b"BEGIN:VEVENT\n" * (MAX_EVENTS + 1),
    "slots": lambda: (
        b"<Publication_MarketDocument><TimeSeries><Period><resolution>PT1M</resolution><timeInterval>"
        b"<start>2000-01-01T00:00Z</start><end>2100-01-01T00:00Z</end></timeInterval>"
        b"</Period></TimeSeries></Publication_MarketDocument>"
    ),
}


@pytest.mark.parametrize("what", PAST_A_LIMIT)
def test_past_a_limit(what):
    with pytest.raises(InputError, match="limit"):
        read_bytes(PAST_A_LIMIT[what](), "file")


def test_xml_entities_are_refused():
    with pytest.raises(InputError, match="entities"):
        read_bytes(b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "file")
