"""Service replies, written by hand from each service's documented layout."""

import json

import pytest

from ems.errors import InputError
from ems.feeds.files import NoDataYetError, RateLimitedError, ServiceError, read_bytes

MIDNIGHT_S = 1704067200


def a44(*series):
    root = "Publication_MarketDocument"
    return f'<{root} xmlns="urn:any"><type>A44</type>{"".join(series)}</{root}>'


def time_series(prices, curve="A01", step="PT15M", day="2024-01-01", extra=""):
    points = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in prices.items()
    )
    interval = f"<timeInterval><start>{day}T00:00Z</start><end>{day}T01:00Z</end></timeInterval>"
    period = f"<Period>{interval}<resolution>{step}</resolution>{points}</Period>"
    return f"<TimeSeries>{extra}<curveType>{curve}</curveType>{period}</TimeSeries>"


def per_mwh(text):
    return (read_bytes(text.encode(), "reply").series["value"].values * 1000).tolist()


def test_a03_repeats_omitted_points_and_a01_leaves_gaps():
    assert per_mwh(a44(time_series({1: 10, 3: -20}, "A03"))) == [10, 10, -20, -20]
    assert per_mwh(a44(time_series({1: 10, 3: -20}, "A01"))) == [10, -20]


def test_only_the_coupled_day_ahead_auction_is_read():
    tag = "classificationSequence_AttributeInstanceComponent.position"
    second = time_series({1: 99}, "A03", extra=f"<{tag}>2</{tag}>")
    intraday = time_series(
        {1: 98}, extra="<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"
    )
    assert per_mwh(a44(second, intraday, time_series({1: 10}, "A03"))) == [10] * 4
    with pytest.raises(NoDataYetError):
        per_mwh(a44(second))


@pytest.mark.parametrize(("day", "expected"), [("2025-09-30", [60]), ("2025-10-01", [15] * 4)])
def test_a_day_at_two_steps_is_read_at_the_market_s_own(day, expected):
    both = time_series({1: 15}, "A03", day=day), time_series({1: 60}, step="PT60M", day=day)
    assert per_mwh(a44(*both)) == expected


def test_a_null_price_is_a_gap():
    reply = {
        "unix_seconds": [MIDNIGHT_S + 900 * i for i in range(3)],
        "price": [0, None, 5],
        "unit": "EUR / MWh",
    }
    contents = read_bytes(json.dumps(reply).encode(), "reply")
    assert contents.series["value"].values.tolist() == [0, 0.005]
    assert contents.gaps == ((MIDNIGHT_S + 900, MIDNIGHT_S + 1800),)


def open_meteo(times):
    return json.dumps({"utc_offset_seconds": 3600, "hourly": {"time": times, "shortwave_radiation": [1, 2]}})


@pytest.mark.parametrize(
    "text",
    [
        open_meteo(["2024-01-01T02:00", "2024-01-01T03:00"]),
        open_meteo([MIDNIGHT_S + 3600, MIDNIGHT_S + 7200]),
        "latitude,utc_offset_seconds,timezone\n45.2,3600,Europe/Paris\n\n"
        "time,shortwave_radiation (W/m²)\n2024-01-01T02:00,1\n2024-01-01T03:00,2\n",
    ],
)
def test_open_meteo_radiation_covers_the_hour_before_its_stamp(text):
    assert read_bytes(text.encode(), "reply").series["ghi"].start_s.tolist() == [
        MIDNIGHT_S,
        MIDNIGHT_S + 3600,
    ]


def test_forecast_solar_keys_with_no_offset_are_local_to_the_array(rows):
    watts = {"2024-06-01 06:00:00": 0, "2024-06-01 07:00:00": 100}
    reply = {"result": {"watts": watts}, "message": {"info": {"timezone": "Europe/Paris"}}}
    assert rows(json.dumps(reply)) == [
        ("2024-06-01T00:00:00+02:00", "2024-06-01T06:00:00+02:00", 0),
        ("2024-06-01T06:00:00+02:00", "2024-06-01T07:00:00+02:00", 50),
    ]


def test_a_typical_year_is_laid_onto_a_leap_year(rows):
    hours = [(day, hour) for day in ("20070228", "20090301") for hour in range(24)]
    records = [
        {"time(UTC)": f"{day}:{hour:02d}00", "G(h)": int(day[-2:]), "T2m": hour} for day, hour in hours
    ]
    found = rows(json.dumps({"outputs": {"tmy_hourly": records}}), "2028-02-28", "2028-03-02")
    assert len(found) == 72
    assert [(row[0][:13], *row[2:]) for row in found[5::24]] == [
        ("2028-02-28T05", 28, 5),
        ("2028-02-29T05", 28, 5),
        ("2028-03-01T05", 1, 5),
    ]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{"unix_seconds": null, "price": null}', NoDataYetError),
        ('{"unix_seconds": [1704067200, 1704070800], "price": [null, null]}', NoDataYetError),
        ('{"object": "list", "data": []}', NoDataYetError),
        ('{"error": true, "reason": "Daily API request limit exceeded."}', RateLimitedError),
        ('{"response_status": {"error_code": "TooManyRequests"}}', RateLimitedError),
        ('{"error": true, "reason": "Latitude must be in range"}', ServiceError),
        ("<!DOCTYPE html><html>502 Bad Gateway</html>", ServiceError),
        ('{"unix_seconds": [1704067200], "price": [1, 2]}', InputError),
        ('{"data": [{"marketprice": "free"}]}', InputError),
        ('{"data": 5}', InputError),
        ('{"hourly": {"time": ["soon"]}}', InputError),
        ('{"unix_seconds": [17040', InputError),
        ("[" * 100_000, InputError),
        (a44(time_series({5: 1})), InputError),
        (a44(time_series({1: 1}, step="PT0M")), InputError),
        (a44(time_series({1: 1}), time_series({1: 2})), InputError),
    ],
    ids=lambda given: str(given)[:40],
)
def test_errors_tell_no_data_from_a_rate_limit_from_the_rest(text, error):
    with pytest.raises(InputError, match=r"^reply: ") as caught:
        read_bytes(text.encode(), "reply")
    assert type(caught.value) is error
