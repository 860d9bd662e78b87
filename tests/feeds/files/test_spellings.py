"""One small table, however it was saved, gives the same rows."""

import io
from datetime import UTC, datetime, timedelta

import pytest
from openpyxl import Workbook

from ems.errors import InputError
from ems.site import load_site

TIMES = [datetime(2024, 1, 13, 22, tzinfo=UTC) + timedelta(hours=hour) for hour in range(4)]
PRICES = [81.25, 0, 1234.5, -2.125]
EXPECTED = [
    (time.isoformat(), (time + timedelta(hours=1)).isoformat(), per_kwh)
    for time, per_kwh in zip(TIMES, [0.08125, 0, 1.2345, -0.002125], strict=True)
]


def table(stamp="%Y-%m-%d %H:%M", header="Heure,Prix payé (€/MWh)"):
    return header + "\n" + "".join(f"{t:{stamp}},{price}\n" for t, price in zip(TIMES, PRICES, strict=True))


PLAIN = table()
FRENCH = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "cp1252": PLAIN.encode("cp1252"),
    "a stray cp1252 byte": PLAIN.encode().replace("é".encode(), b"\xe9"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "decimal commas": FRENCH,
    "dots for thousands": FRENCH.replace("1234", "1.234"),
    "spaces for thousands": FRENCH.replace("1234", "1\u202f234"),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "minus sign": PLAIN.replace(",-", ",\u2212"),
    "accountant's minus": PLAIN.replace("-2.125", "(2.125)"),
    "tabs": PLAIN.replace(",", "\t"),
    "padding": PLAIN.replace(",", " , ").replace("\n", ",,\n"),
    "title": "Prices, as exported on 2024-02-01 12:00 CET\n\n" + PLAIN,
    "dated title": "From,2024-01-13\n2024-02-01,exported\n" + PLAIN,
    "separator line": "sep=;\n" + FRENCH,
    "blank lines": PLAIN.replace("\n", "\n\n,\n"),
    "footer": PLAIN + "Total,1313.625\nSource: the market\n",
    "repeated header": PLAIN.replace("2024-01-14 00", "Heure,Prix payé (€/MWh)\n2024-01-14 00"),
    "comment": PLAIN.replace("\n", "\n# checked, twice\n", 1),
    "undated first row": PLAIN.replace("\n", "\n,5\n", 1),
    "upper case": PLAIN.upper(),
    "lower case": PLAIN.lower(),
    "newest first": "\n".join(["t,EUR/MWh", *PLAIN.splitlines()[:0:-1]]),
    "row of units": table(header="time,price\n-,EUR/MWh"),
    "unit in the name": table(header="time,price_eur_per_mwh"),
    "unit in the title": table(header="Spot prices (EUR/MWh)\ntime,value"),
    "date and time apart": table("%d.%m.%Y,%H:%M", "Datum,Uhrzeit,EUR/MWh"),
    "date and hour apart": table("%Y-%m-%d,%H", "date,hour,EUR/MWh"),
    "parts of the date": table("%Y,%m,%d,%H,%M", "Year,Month,Day,Hour,Minute,EUR/MWh"),
    "row numbers": table("%H,%Y-%m-%d %H:%M", ",time,value [EUR/MWh]"),
}


@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved(rows, how):
    assert rows(SAVED[how]) == EXPECTED


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.000+0000",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %Hh%M",
        "%d.%m.%y %H.%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M",
        '"%a, %d %b %Y %H:%M:%S GMT"',
        '"%B %d, %Y %I %p"',
        "%d janvier %Y %H:%M",
        "%Y%m%d%H%M",
    ],
)
def test_date_spellings(rows, stamp):
    assert rows(table(stamp)) == EXPECTED


@pytest.mark.parametrize("count", [lambda s: s, lambda s: s * 1000, lambda s: f"{s / 86400 + 25569:.5f}"])
def test_times_as_numbers(rows, count):
    lines = [f"{count(int(t.timestamp()))},{price}" for t, price in zip(TIMES, PRICES, strict=True)]
    assert rows("\n".join(["time,EUR/MWh", *lines])) == EXPECTED


def workbook(*sheets):
    book = Workbook()
    for lines in sheets:
        sheet = book.create_sheet()
        for line in lines:
            sheet.append(line)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_workbooks(rows):
    pairs = [(time.replace(tzinfo=None), price) for time, price in zip(TIMES, PRICES, strict=True)]
    assert rows(workbook([["Read me"]], [["Prices"], [], ["time", "EUR/MWh"], *pairs])) == EXPECTED
    assert (
        rows(workbook([["day", "time", "EUR/MWh"], *((t.date(), t.time(), p) for t, p in pairs)])) == EXPECTED
    )
    assert rows(workbook([line.split(";") for line in FRENCH.splitlines()])) == EXPECTED
    assert rows(workbook([[line] for line in FRENCH.splitlines()])) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_site_file_encodings(tmp_path, encoding):
    path = tmp_path / "site.toml"
    path.write_bytes('[site]\r\nname = "école"\r\ntimezone = "UTC"\r\n'.encode(encoding))
    assert load_site(path).name == "école"


def test_day_and_month_are_never_guessed(rows):
    text = "time,kW\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n"
    with pytest.raises(InputError, match=r"01/02/2024.*day_first"):
        rows(text)
    assert rows(text, day_first=True)[0][0] == "2024-02-01T00:00:00+00:00"
    assert rows(text, day_first=False)[0][0] == "2024-01-02T00:00:00+00:00"


def test_a_comma_that_could_group_thousands_is_never_guessed(rows):
    text = 'time,W\n2024-01-01 00:00,"1,234"\n2024-01-01 01:00,987\n'
    with pytest.raises(InputError, match=r"1,234.*decimal"):
        rows(text)
    assert rows(text, decimal="point")[0][2] == 1234
    assert rows(text, decimal="comma")[0][2] == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,kW\n", "no rows"),
        ("a,b\n1,2\n", "no column of dates"),
        (PLAIN.replace("01-14 00", "01-41 00"), "line 4"),
        (PLAIN.replace("01-13 22", "01-41 22"), "line 2"),
        (PLAIN.replace(".", ","), "line 2.*semicolons"),
        (PLAIN.replace("81.25", '"81.25'), "line 2.*quote"),
        (table(header="time,price"), "ambiguous.*--unit"),
        ("time,a,b\n2024-01-01,1,2\n", "--column.*'a', 'b'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01", "not text"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_bad_files_name_the_cause(rows, text, message):
    with pytest.raises(InputError, match=message):
        rows(text)
