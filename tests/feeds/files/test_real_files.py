"""Published files against check values that were worked out without this project's readers."""

from datetime import datetime

import numpy as np
import pytest

from ems.errors import InputError
from ems.feeds.files import NoDataYetError, Options, RateLimitedError, read_file
from tests.support import shared


def read(name, **options):
    return read_file(shared(f"data/{name}"), Options(**options))


def instant(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("name", "column", "count", "hours", "mean_per_mwh"),
    [
        ("awattar_AT_2024-03-31.json", None, 24, 24, 23.641),
        ("awattar_AT_2024-05-12.json", None, 24, 24, 2.874),
        ("awattar_AT_2024-10-27.json", None, 24, 24, 90.288),
        ("energycharts_FR_2026-10-16_pt15m.json", None, 192, 48, 175.650),
        ("entsoe_a44_BE_2024-10-08_pt60m.xml", None, 24, 24, 70.498),
        ("entsoe_a44_DE-LU_2024-10-06_two_sequences.xml", None, 48, 48, (54.898 + 83.720) / 2),
        (
            "entsoe_a44_ES_2025-09-29_pt60m_to_pt15m.xml",
            None,
            240,
            96,
            (59.062 + 82.802 + 87.075 + 86.185) / 4,
        ),
        ("entsoe_a44_ES_2025-10-26_25h_pt15m.xml", None, 100, 25, 51.280),
        ("entsoe_a44_ES_2026-03-29_23h_pt15m.xml", None, 92, 23, 0.178),
        ("entsoe_a44_FR_2023-05-07_pt60m_a01.xml", None, 48, 48, (79.040 + 95.830) / 2),
        ("entsoe_csv_FR_2019.csv", None, 8760, 8760, 39.450),
        ("entsoe_csv_FR_2022.csv", None, 8760, 8760, 275.878),
        ("entsoe_csv_FR_2023_resaved.csv", None, 8760, 8760, 96.856),
        ("entsoe_csv_FR_2024_partial.csv", None, 6335, 6335, 48.915),
        ("entsoe_newcsv_FI_2025_pt15m.csv", None, 35040, 8760, 40.478),
        ("nordpool_dataportal_SE3_2024-11-05.json", None, 24, 24, 77.382),
        ("rte_FR_2026-09-20_pt15m.json", None, 96, 24, 59.173),
        ("smard_2024_hourly.csv", "France", 8784, 8784, 58.018),
        ("smard_2024_hourly.csv", "Deutschland/Luxemburg", 8784, 8784, 78.512),
    ],
)
def test_prices(name, column, count, hours, mean_per_mwh):
    contents = read(f"prices/{name}", column=column)
    prices = contents.series["value"]
    assert (contents.kind, contents.unit, len(prices)) == ("prices", "EUR/kWh", count)
    whole_s = np.array([prices.start_s[0], prices.start_s[0] + hours * 3600])
    assert prices.end_s[-1] == whole_s[1]
    assert prices.mean_over(whole_s)[0] * 1000 == pytest.approx(mean_per_mwh, abs=1e-3)
    assert bool(contents.warnings) == ("2023_resaved" in name)


def test_the_invented_spring_hour_is_dropped_with_a_warning():
    (warning,) = read("prices/entsoe_csv_FR_2023_resaved.csv").warnings
    assert "2023-03-26 02:00" in warning and "dropped" in warning


def test_two_publishers_agree_on_every_hour_and_the_unpublished_rest_is_a_gap():
    entsoe = read("prices/entsoe_csv_FR_2024_partial.csv")
    mine, smard = entsoe.series["value"], read("prices/smard_2024_hourly.csv", column="FR").series["value"]
    assert np.array_equal(mine.start_s, smard.start_s[:6335])
    assert np.array_equal(mine.values, smard.values[:6335])
    assert entsoe.gaps == ((instant("2024-09-21T00:00+02:00"), instant("2025-01-01T00:00+01:00")),)


@pytest.mark.parametrize(
    ("name", "count", "first", "means"),
    [
        (
            "FRA_Grenoble-Isere.074860_TMYx.epw",
            8760,
            "2015-01-01T00:00+01:00",
            {"ghi": 1381.4 / 8.76, "temperature": 11.887},
        ),
        ("greener_station_2023Q1.csv", 1618, "2022-12-31T23:00Z", {"ghi": 80.685, "temperature": 6.361}),
        ("greener_temperature_2022.csv", 8760, "2022-01-01T00:00Z", {"temperature": 15.345}),
        (
            "openmeteo_15min_FR_2025-02-24.json",
            288,
            "2025-02-23T23:00Z",
            {"ghi": 118.470, "temperature": -16.8866},
        ),
        (
            "openmeteo_hourly_DE_2026-03-02.json",
            72,
            "2026-03-01T22:00Z",
            {"ghi": 131.768, "temperature": 5.7486},
        ),
        (
            "pvgis_hourly_Lyon_2018-2020.csv",
            26304,
            "2018-01-01T00:00Z",
            {"poa": 194.439, "temperature": 13.265},
        ),
        ("pvgis_tmy_45N_8E.csv", 8760, "2018-01-01T00:00Z", {"ghi": 163.911, "temperature": 13.564}),
    ],
)
def test_weather(name, count, first, means):
    """Open-Meteo's temperatures are samples, so their means are by the trapezoid rule."""
    contents = read(f"weather/{name}")
    assert (contents.kind, contents.gaps) == ("weather", ())
    assert contents.series.keys() - {"value"} == means.keys()
    for role, mean in means.items():
        series = contents.series[role]
        assert (len(series), series.start_s[0]) == (count, instant(first))
        assert series.values.mean() == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "column", "kind", "count", "mean"),
    [
        ("weather/forecastsolar_public_2024-04-26.json", None, "pv", 33, 365.758),
        ("weather/solcast_2024-12-26.json", None, "pv", 97, pytest.approx(30, abs=0.5)),
        ("load/ausgrid_home12_2011-2012.csv", "GC", "series", 17568, 0.676),
        ("load/battery_laptop_sysfs_sample.csv", "Voltage (µV)", "series", 18, 16286666.667),
        ("load/greener_elec_heat_2022-2023.csv", "electricity", "series", 10644, 189.566),
        ("load/greener_total_2017-2019.csv", None, "series", 26108, 280.578),
        ("load/rc_grenoble_office_h358_2015-2016.csv", "Tout", "series", 8784, 12.472),
    ],
)
def test_series(name, column, kind, count, mean):
    contents = read(name, column=column)
    series = contents.series["value"]
    assert (contents.kind, len(series), round(series.values.mean(), 3)) == (kind, count, mean)


def test_forecast_solar_rows_add_up_to_its_own_daily_energy():
    power = read("weather/forecastsolar_public_2024-04-26.json").series["value"]
    day_s = np.array([instant("2024-04-26T00:00+02:00"), instant("2024-04-27T00:00+02:00")])
    assert power.mean_over(day_s)[0] * 24 == pytest.approx(6660, abs=5)


@pytest.mark.parametrize(
    ("name", "room", "count", "hours"),
    [
        ("ade_empty.ics", "any", 0, 0),
        ("ade_enseeiht_2019-2020.ics", None, 515, 903.75),
        ("ade_iut_2023-2024.ics", None, 594, 1284),
        ("davx5_exdate_list.ics", None, 7, None),
        ("outlook_exdate_utc.ics", None, 2, 1),
        ("greener_room_bookings_2022-2023.csv", None, 15234, None),
        ("greener_room_bookings_2022-2023.csv", "G-4A020-info-mhi", 280, None),
    ],
)
def test_calendars(name, room, count, hours):
    bookings = read(f"calendars/{name}", room=room).bookings
    assert len(bookings) == count
    assert hours in (None, sum(b.end_s - b.start_s for b in bookings) / 3600)


def test_error_replies():
    with pytest.raises(NoDataYetError, match="No matching data"):
        read("prices/entsoe_ack_no_data_2026.xml")
    with pytest.raises(RateLimitedError, match="Rate limit") as caught:
        read("weather/forecastsolar_error_429.json")
    assert caught.value.retry_at_s == instant("2024-04-27T02:48:53+02:00")


def test_a_file_of_many_zones_asks_which():
    with pytest.raises(InputError, match=r"--column.*Frankreich"):
        read("prices/smard_2024_hourly.csv")
