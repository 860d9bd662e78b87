"""Every form of a BatteryInfoView export reads alike."""

import contextlib
from dataclasses import astuple, replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.battery_reports.export import read_export
from drivers.battery_reports.formats import ExportError
from ems.devices import BatteryReport
from tests.drivers.exports import FORMATS, LOG, comma, properties, xml

EXPECTED = BatteryReport(soc=0.625, on_mains=False, power_w=-15.25, voltage_v=12.48, full_wh=48, design_wh=60)
every_format = pytest.mark.parametrize("form", FORMATS)


def read(text, encoding="utf-8"):
    return read_export(text.encode(encoding, "replace")).report


@every_format
def test_any_locale_and_encoding(form):
    for separator in (",", ".", "\u00a0", "\u202f", " ", "'", "\u2019", ""):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850"):
            assert read(form(properties(separator=separator)), encoding) == EXPECTED, (separator, encoding)


@every_format
@pytest.mark.parametrize(
    ("language", "state", "encoding"),
    [("fr", "Décharge", "cp1252"), ("zh", "放电", "utf-16"), ("zh", "放电", "gbk")],
)
def test_translated_names(form, language, state, encoding):
    assert read(form(properties(language, state, "\u00a0", percent="62,5 %")), encoding) == EXPECTED


@pytest.mark.parametrize(
    ("state", "rate", "on_mains", "power_w"),
    [
        ("AC Power", "0", True, 0),
        ("Charging, AC Power", "20,000", True, 20),
        ("Discharging, AC Power", "-3,000", True, -3),
        ("Discharging, Critical", "9,000", False, -9),
        ("Sur secteur, En charge", "20 000", True, 20),
        ("Wird entladen", "\u22129.000", False, -9),
        ("Netzbetrieb", "0", True, 0),
        ("Purkautuu", "9 000-", False, -9),
        ("Latautuu", "9 000", True, 9),
        ("Verkkovirta", "0", None, 0),
        ("AC Power", "-2,147,483,648", True, None),
    ],
)
def test_power_states(state, rate, on_mains, power_w):
    report = read(comma(properties(state=state, rate=f"{rate} milliwatts")))
    assert (report.on_mains, report.power_w) == (on_mains, power_w)


@pytest.mark.parametrize(
    ("changes", "differences"),
    [
        ({"percent": "0.0%", "now": "0 mWh"}, {"soc": 0}),
        ({"percent": "101.3%"}, {"soc": 1}),
        ({"percent": ""}, {}),
        ({"full": "4,000 mAh", "design": ""}, {"full_wh": 49.92, "design_wh": None}),
        ({"full": "100", "voltage": "4,294,967,295 millivolts"}, {"full_wh": None, "voltage_v": None}),
        ({"serial": "\x01\x02"}, {}),
    ],
)
def test_zero_is_data_and_unknown_is_missing(changes, differences):
    assert read(xml(properties(**changes))) == replace(EXPECTED, **differences)


@every_format
def test_two_batteries_are_one_store(form):
    second = {"state": "Discharging", "percent": "100.0%", "full": "24,000 mWh", "rate": "0 milliwatts"}
    report = read(form(properties(second=second)))
    assert (report.soc, report.full_wh, report.power_w) == (pytest.approx(54 / 72), 72, -15.25)


@pytest.mark.parametrize("language", ["en", "fr"])
def test_health_is_never_taken_for_charge(language):
    with pytest.raises(ExportError, match="charge"):
        read(comma(properties(language, percent="", now="")))


@pytest.mark.parametrize(
    "log",
    [
        LOG,
        LOG + '3/9/2026 2:06:10 PM,AC Power,63.0%,"30,240","25,500","12,1',
        LOG.replace('"Charging, AC Power"', "Charging, AC Power"),
        "09/03/2026 14:05:40\tCharging, AC Power\t62.5%\t30\u00a0000\t25\u00a0500\t12\u00a0100\tTimer\r\n",
    ],
)
def test_a_log_gives_its_last_whole_event(log):
    assert read(log, "cp1252") == BatteryReport(0.625, True, 25.5, 12.1)


@every_format
def test_a_half_written_file_never_gives_a_wrong_value(form):
    raw = form(properties()).encode()
    for length in range(0, len(raw), 1 + len(raw) // 500):
        with contextlib.suppress(ExportError):
            for got, expected in zip(
                astuple(read_export(raw[:length]).report), astuple(EXPECTED), strict=True
            ):
                assert got in (None, expected), raw[:length]


@given(st.sampled_from(FORMATS), st.integers(0, 2000), st.binary(max_size=30), st.integers(0, 2000))
def test_damage_gives_a_possible_report_or_a_refusal(form, start, noise, lost):
    raw = form(properties()).encode()
    with contextlib.suppress(ExportError):
        assert 0 <= read_export(raw[:start] + noise + raw[start + lost :]).report.soc <= 1


def test_columns_in_another_order():
    assert read(comma([[value, unused, name, "note"] for name, value, unused in properties()])) == EXPECTED
