"""Slots, gaps, clock changes and units."""

from datetime import datetime

import pytest

from ems.errors import InputError


def day(text, header="time,W", date="2024-01-15"):
    """A table from rows such as "00:00,5", where each time of day gets the date."""
    cells = (row.split(",") for row in text.split())
    return "\n".join([header, *(",".join(f"{date} {c}" if ":" in c else c for c in row) for row in cells)])


def slots(text):
    return day(text, "start,end,price (EUR/kWh)")


def brief(rows):
    return " ".join(f"{start[11:16]}-{end[11:16]}={value:g}" for start, end, value in rows)


@pytest.mark.parametrize("last", ["59:59", "59:59.999", "59"])
def test_slots_that_end_just_short_are_half_open(listing, last):
    found = listing(slots(f"00:00,00:{last},1 01:00,01:{last},2"))
    assert brief(row.values() for row in found["rows"]) == "00:00-01:00=1 01:00-02:00=2"
    assert not found["gaps"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("00:00,01:00,1 00:00,01:00,1 01:00,02:00,2", "00:00-01:00=1 01:00-02:00=2"),
        ("00:00,01:00,1 00:30,01:30,1", "00:00-01:00=1 01:00-01:30=1"),
        ("00:00,01:00:01,1 01:00,02:00,2", "00:00-01:00=1 01:00-02:00=2"),
        ("00:00,01:00,2 00:00,00:30,1 00:30,01:00,3", "00:00-00:30=1 00:30-01:00=3"),
    ],
)
def test_overlaps_that_agree_count_once(rows, text, expected):
    assert brief(rows(slots(text))) == expected


@pytest.mark.parametrize("second", ["00:00,01:00,2", "00:30,01:30,2", "00:15,00:30,2"])
def test_a_real_conflict_is_named(rows, second):
    with pytest.raises(InputError, match=r"lines 2 and 3 overlap and conflict at 2024-01-15T00:.*1.*2"):
        rows(slots(f"00:00,01:00,1 {second}"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "00:00,1 01:00,2 02:00,3 02:15,4 02:30,5",
            "00:00-01:00=1 01:00-02:00=2 02:00-02:15=3 02:15-02:30=4 02:30-02:45=5",
        ),
        (
            "00:00,1 00:15,2 00:30,3 01:30,4 02:30,5",
            "00:00-00:15=1 00:15-00:30=2 00:30-01:30=3 01:30-02:30=4 02:30-03:30=5",
        ),
        ("00:00,1 01:00,2 03:00,3 05:00,4", "00:00-01:00=1 01:00-02:00=2 03:00-04:00=3 05:00-06:00=4"),
        ("00:00,1 01:00,2 04:00,3", "00:00-01:00=1 01:00-02:00=2 04:00-05:00=3"),
    ],
)
def test_the_step_may_change_but_missing_rows_are_gaps(rows, text, expected):
    assert brief(rows(day(text))) == expected


@pytest.mark.parametrize("cell", ["", "-", "N/A", "NaN", "inf", "#DIV/0!", "-9999", "12abc", "1.2.3"])
def test_zero_is_data_and_no_value_is_a_gap(listing, cell):
    found = listing(day(f"00:00,0 01:00,{cell} 02:00,3"))
    assert [row["value"] for row in found["rows"]] == [0, 3]
    assert found["gaps"] == [{"start": "2024-01-15T01:00:00+00:00", "end": "2024-01-15T02:00:00+00:00"}]


def test_stamps_at_the_end(rows):
    assert brief(rows(day("01:00,1 02:00,2"), stamp="end")) == "00:00-01:00=1 01:00-02:00=2"
    assert brief(rows(day("23:00,1 24:00,2", "period_end,W"))) == "22:00-23:00=1 23:00-00:00=2"


@pytest.mark.parametrize(
    ("date", "text", "stamp"),
    [
        ("2024-03-31", "00:00,1 01:00,2 03:00,3 04:00,4", "start"),
        ("2024-03-31", "00:00,1 01:00,2 02:00, 03:00,3 04:00,4", "start"),
        ("2024-03-31", "01:00,1 03:00,2 04:00,3 05:00,4", "end"),
        ("2024-03-31", "01:00,1 02:00,2 04:00,3 05:00,4", "end"),
        ("2024-10-27", "00:00,1 01:00,2 02:00,3 02:00,4 03:00,5", "start"),
        ("2024-10-27", "03:00,5 02:00,4 02:00,3 01:00,2 00:00,1", "start"),
        ("2024-10-27", "01:00,1 02:00,2 02:00,3 03:00,4", "end"),
        ("2024-10-27", "01:00,1 02:00,2 03:00,3 03:00,4", "end"),
    ],
)
def test_clock_changes_leave_whole_hours_in_order(listing, date, text, stamp):
    found = listing(day(text, date=date), timezone="Europe/Paris", stamp=stamp)
    assert found["rows"][0]["start"].startswith(f"{date}T00:00") and not found["warnings"]
    for number, row in enumerate(found["rows"], 1):
        length = datetime.fromisoformat(row["end"]) - datetime.fromisoformat(row["start"])
        assert (row["value"], length.total_seconds()) == (number, 3600)


def test_a_local_file_read_as_utc_points_at_the_zone(rows):
    with pytest.raises(InputError, match="--timezone"):
        rows(day("01:00,1 02:00,2 02:00,3", date="2024-10-27"))


def test_a_zone_in_the_header_beats_the_setting(rows):
    found = rows(day("00:00,1 01:00,2", "MTU (CET/CEST),EUR/MWh"), timezone="Europe/Helsinki")
    assert found[0][0] == "2024-01-15T01:00:00+02:00"


@pytest.mark.parametrize(
    ("header", "unit", "kind", "value"),
    [
        ("Load (kW)", None, "series", 2000),
        ("load_kwh", None, "series", 8000),
        ("load", "Wh", "series", 8),
        ("load", None, "series", 2),
        ("PV in kW", None, "pv", 2000),
        ("Preis [ct/kWh]", None, "prices", 0.02),
        ("value", "eur/mwh", "prices", 0.002),
        ("Intensity (gCO₂eq/kWh)", None, "series", 2),
    ],
)
def test_units(listing, header, unit, kind, value):
    found = listing(day("00:00,2 00:15,2", f"time,{header}"), unit=unit)
    assert (found["kind"], found["rows"][0]["value"]) == (kind, value)


def test_units_in_the_cells(rows):
    assert [row[2] for row in rows(day("00:00,950W 01:00,1.2kW 02:00,30W", "time,power"))] == [950, 1200, 30]


def test_an_empty_column_is_not_replaced_by_its_neighbour(rows):
    with pytest.raises(InputError, match="no data"):
        rows(day("00:00,,5 01:00,,6", "time,Power (kW),Temperature (°C)"))


def test_weather_keeps_a_row_that_lacks_one_quantity(rows):
    found = rows(day("12:00,500,50 13:00,9999,32", "time,GHI,Outdoor (°F)"))
    assert [row[2:] for row in found] == [(500, pytest.approx(10)), (None, pytest.approx(0))]


def test_long_tables_are_split_by_area_and_auction(rows):
    text = "time,Area,Sequence,Price (EUR/MWh)\n" + "".join(
        f"2024-01-15 0{hour}:00,BZN|{area},Sequence {sequence},{price + hour}\n"
        for hour in (0, 1)
        for area, sequence, price in (("DE-LU", 2, 10), ("DE-LU", 1, 20), ("AT", 1, 30))
    )
    assert [row[2] for row in rows(text, column="DE-LU")] == [0.02, 0.021]
    with pytest.raises(InputError, match="--column"):
        rows(text)


def test_smard_in_english(rows):
    text = (
        "Start date;End date;Belgium [€/MWh] Original resolutions;France [€/MWh] Original resolutions\n"
        "Jul 1, 2022 12:00 AM;Jul 1, 2022 1:00 AM;5.00;1,022.27\n"
    )
    assert rows(text, column="FR") == [("2022-07-01T00:00:00+02:00", "2022-07-01T01:00:00+02:00", 1.02227)]


def test_pvgis_components_add_up_to_the_plane_s_irradiance(rows):
    text = "time,Gb(i),Gd(i),Gr(i),T2m\n20180101:1010,100.0,50.0,2.0,8.5\n20180101:1110,0,0,0,9\n"
    assert rows(text)[0] == ("2018-01-01T10:00:00+00:00", "2018-01-01T11:00:00+00:00", 152, 8.5)
