"""From a meter's file to a bill: the rest load, gaps, implausible data and `ems init --meter`."""

import json
import shlex
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from ems.cli import build_app
from ems.errors import InputError
from ems.feeds.load import load_inputs
from ems.forecast.gaps import with_gaps_filled
from ems.forecast.plausibility import require_plausible
from ems.forecast.rest import with_rest
from ems.series import DAY_S, HOUR_S
from ems.site import load_site
from simulators.backtest import backtest
from tests.support import make_site

EXPORTS = Path(__file__).with_name("exports")
MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
START_S = MONDAY.timestamp()
HOURS = np.arange(28 * 24)
# Workdays use 1,000 W more from 08:00 to 18:00. The sun gives 4,000 W from 10:00 to 14:00.
LOAD_W = 500.0 + 1000 * ((HOURS // 24 % 7 < 5) & (HOURS % 24 >= 8) & (HOURS % 24 < 18))
PV_W = 4000.0 * ((HOURS % 24 >= 10) & (HOURS % 24 < 14))
FLAT = "[control]\nstep_minutes = 60\n[tariff]\nperiods = [{ per_kwh = 0.3 }]\nexport_per_kwh = 0.1\n"
LOAD = '[[load]]\nname = "house"\nseries = { file = "load.csv" }\n'
PV = '[[pv]]\nname = "roof"\nseries = { file = "pv.csv" }\n'
REST = '[grid]\nseries = { file = "grid.csv" }\n[[load]]\nname = "house"\nrest = true\n'
PRICES = '[prices]\nfile = "prices.csv"\n'


def ems(*arguments):
    result = CliRunner().invoke(build_app(arguments[0]), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def site_with(tmp_path):
    """A site and its inputs. Each file is its hourly values, NaN for a missing row, or those and a header."""

    def make(text, currency="EUR", **files):
        for name, given in files.items():
            values, header = given if isinstance(given, tuple) else (given, "W")
            rows = (
                f"{MONDAY + timedelta(hours=n):%F %R},{v}" for n, v in enumerate(values) if not np.isnan(v)
            )
            (tmp_path / f"{name}.csv").write_text("\n".join([f"time,{header}", *rows]))
        site = make_site(text, tmp_path, timezone="UTC", currency=currency)
        return site, load_inputs(site, START_S, START_S + 28 * DAY_S)

    return make


def without(values, first_hour, hours):
    return np.where((first_hour <= HOURS) & (first_hour + hours > HOURS), np.nan, values)


def uncontrolled(site, inputs, first_day, days):
    start_s = START_S + first_day * DAY_S
    result = backtest(
        site, inputs, start_s, start_s + days * DAY_S, strategies=("uncontrolled",), bound=False
    )
    return result.to_json()


def test_a_new_user_gets_the_true_bill(tmp_path):
    """The file has 15 kWh of import and 23 of export, around a load of 24."""
    prices = ("--price", 0.30, "--export-price", 0.08)
    printed = ems("init", tmp_path, "--meter", EXPORTS / "import_export_pv.csv", *prices)
    assert "is valid" in ems("check", tmp_path / "site.toml")
    found = json.loads(ems(*shlex.split(printed.splitlines()[-1])[1:], "--json"))
    bill = found["strategies"]["uncontrolled"]
    assert [bill[key] for key in ("import_kwh", "export_kwh", "load_kwh")] == pytest.approx([15, 23, 24])
    assert bill["cost"] == pytest.approx(15 * 0.30 - 23 * 0.08) and found["filled_hours"] == {}


@pytest.mark.parametrize(
    ("name", "import_kwh", "export_kwh"),
    [
        ("fluvius.csv", 1.5, 0.75),
        ("esb_hdf.csv", 1.5, 0.75),
        ("ha_energy.csv", 1.5, 0.75),
        ("nem12.csv", 20, 8),
        ("index_ha_history.csv", 24, 0),
        ("index_whole_kwh.csv", 16, 0),
        ("day_per_row.csv", 43.2, 0),
        ("enedis_r63.csv", 3, 0),
        ("greenbutton.xml", 6, 0),
    ],
)
def test_init_backtests_each_file_whole(tmp_path, name, import_kwh, export_kwh):
    written = json.loads(ems("init", tmp_path / "my home", "--meter", EXPORTS / name, "--json"))
    bill = json.loads(ems(*shlex.split(written["next"])[1:], "--json"))["strategies"]["uncontrolled"]
    assert (bill["import_kwh"], bill["export_kwh"]) == pytest.approx((import_kwh, export_kwh), abs=1e-3)


@pytest.mark.parametrize(("name", "message"), [("omie.txt", "grid's import"), ("none", "no such")])
def test_init_writes_nothing_for_a_file_that_is_no_meter_s(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        ems("init", tmp_path, "--meter", EXPORTS / name)
    assert not list(tmp_path.iterdir())


def test_the_rest_is_the_grid_plus_pv_less_the_other_loads(site_with):
    other = '[[load]]\nname = "lift"\nseries = { file = "load.csv" }\n'
    site, inputs = site_with(
        FLAT + REST + PV + other, grid=LOAD_W + 200 - PV_W, pv=PV_W, load=0 * LOAD_W + 200
    )
    assert with_rest(site, inputs).measured_w["house"].values.tolist() == LOAD_W.tolist()


def test_modelled_pv_leaves_the_grid_as_it_was_measured(site_with):
    array = '[weather]\nsource = "generated"\n[[pv]]\nname = "roof"\npeak_w = 3000\n'
    bill = uncontrolled(*site_with(FLAT + REST + array, grid=LOAD_W), 1, 1)["strategies"]["uncontrolled"]
    assert bill["import_kwh"] == pytest.approx(22, rel=1e-3) and bill["pv_kwh"] > 0.5


@pytest.mark.parametrize(
    ("first_hour", "hours"), [(9 * 24 + 6, 4), (11 * 24 + 12, 48), (10 * 24, 168), (30, 30)]
)
def test_a_gap_is_estimated_from_like_days(site_with, first_hour, hours):
    site, inputs = site_with(FLAT + LOAD, load=without(LOAD_W, first_hour, hours))
    filled = with_gaps_filled(site, inputs, START_S, START_S + 28 * DAY_S)
    assert filled.measured_w["house"].values.tolist() == LOAD_W.tolist()
    assert filled.filled_hours == {"house": hours}


def test_a_backtest_reports_what_it_filled_in_its_period(site_with):
    prices = without(0.1 + 0.1 * (HOURS % 24 >= 12), 9 * 24, 24), "EUR/kWh"
    load_w = without(without(without(LOAD_W, 8 * 24 + 2, 4), 9 * 24 + 20, 1), 20 * 24, 30)
    found = uncontrolled(
        *site_with("[control]\nstep_minutes = 60\n" + PRICES + LOAD, load=load_w, prices=prices), 8, 2
    )
    assert found["filled_hours"] == {"prices": 24, "house": 5}
    assert found["strategies"]["uncontrolled"]["cost"] == pytest.approx(2 * (10 * 0.1 + 12 * 0.2))


def test_a_gap_of_over_a_week_still_stops_a_backtest(site_with):
    with pytest.raises(InputError, match=r"nothing from 2024-01-11T00:00.* to 2024-01-19"):
        uncontrolled(*site_with(FLAT + LOAD, load=without(LOAD_W, 240, 192)), 9, 3)


def test_gaps_in_the_grid_and_an_inverter_that_logs_no_nights(site_with):
    grid_w, pv_w = without(LOAD_W - PV_W, 32, 6), np.where((HOURS % 24 > 8) & (HOURS % 24 < 16), PV_W, np.nan)
    found = uncontrolled(*site_with(FLAT + REST + PV, grid=grid_w, pv=pv_w), 0, 2)
    bill = found["strategies"]["uncontrolled"]
    assert (bill["load_kwh"], bill["pv_kwh"], found["filled_hours"]) == (44, 32, {"grid": 6})


def test_like_days_keep_the_local_clock(tmp_path):
    times = [datetime(2024, 3, 18, tzinfo=UTC) + timedelta(hours=n) for n in range(21 * 24)]
    site = make_site(FLAT + LOAD, tmp_path)
    local = [time.astimezone(site.tz) for time in times]
    rows = (f"{t.isoformat()},{100 * t.hour + 50}" for t in local if (t.month, t.day) != (4, 2))
    (tmp_path / "load.csv").write_text("\n".join(["time,W", *rows]))
    span_s = times[0].timestamp(), times[-1].timestamp() + HOUR_S
    filled = with_gaps_filled(site, load_inputs(site, *span_s), *span_s)
    assert filled.measured_w["house"].values.tolist() == [100 * t.hour + 50 for t in local]


LIMIT = "[grid]\nimport_limit_w = 9000\n"
SPOT = 0.08 + 0.04 * np.sin(HOURS)


@pytest.mark.parametrize(
    ("text", "files", "cause"),
    [
        (LIMIT + LOAD, {"load": (LOAD_W, "kW")}, "grid limit.*read as kW"),
        (LOAD, {"load": (LOAD_W, "MW")}, "more than most buildings"),
        (LOAD + PV, {"load": (LOAD_W, "kW"), "pv": PV_W}, "more than most buildings"),
        (LOAD, {"load": 5000 + np.cumsum(LOAD_W) / 1000}, "running total"),
        (LOAD, {"load": (LOAD_W / 1000, "power")}, "probably in kW"),
        (LOAD, {"load": (LOAD_W / 1000, "Wh")}, "probably in kW"),
        (LOAD, {"load": np.where(HOURS == 99, 4e6, LOAD_W)}, "2024-01-05T03:00.*faulty reading"),
        (LOAD, {"load": 0 * LOAD_W}, "backtest as nothing"),
        (LOAD, {"load": -LOAD_W}, "scale = -1"),
        ('[[load]]\nname = "house"\nrest = true\n', {}, r"backtest as nothing.*\[grid\]"),
        (PV, {"pv": np.roll(PV_W, 10)}, "another zone"),
        (PV, {"pv": -PV_W}, "scale = -1"),
        (LIMIT + PV, {"pv": (PV_W, "kW")}, "grid limit"),
        (REST + PV, {"grid": PV_W - LOAD_W, "pv": PV_W}, "export as positive"),
        (REST + PV, {"grid": LOAD_W - PV_W, "pv": PV_W / 10}, "PV may be too small"),
        ('[grid]\nseries = { file = "grid.csv" }\n', {"grid": LOAD_W}, "rest = true"),
        (PRICES, {"prices": (1000 * SPOT, "EUR/kWh")}, "per MWh"),
        (PRICES, {"prices": (100 * SPOT, "EUR/kWh")}, "in cents"),
        (PRICES, {"prices": (SPOT, "EUR/MWh")}, "read as per MWh"),
        ("[tariff]\nperiods = [{ per_kwh = 25 }]\n", {}, r"periods\[1\].per_kwh.*cents"),
    ],
)
def test_nonsense_is_refused_with_its_likely_cause(site_with, text, files, cause):
    with pytest.raises(InputError, match=cause):
        require_plausible(*site_with(text, **files))


@pytest.mark.parametrize(
    ("text", "currency", "files"),
    [
        (LIMIT + LOAD + PV + PRICES, "EUR", {"load": LOAD_W, "pv": PV_W, "prices": (SPOT - 0.06, "EUR/kWh")}),
        (PRICES, "EUR", {"prices": (np.where(HOURS == 9, 3000, 1000 * SPOT), "EUR/MWh")}),
        (PRICES + "[tariff]\nimport_fee_per_kwh = 12\n", "JPY", {"prices": (160 * SPOT, "JPY/kWh")}),
        ("[grid]\nimport_limit_w = 2e7\n" + LOAD, "EUR", {"load": (10 * LOAD_W, "kW")}),
        (LOAD, "EUR", {"load": LOAD_W / 50}),
        (REST + PV, "EUR", {"grid": LOAD_W - PV_W, "pv": PV_W}),
    ],
)
def test_real_sites_pass(site_with, text, currency, files):
    assert require_plausible(*site_with(text, currency, **files)) == []


def test_check_stops_at_nonsense(tmp_path):
    series = f"series = {{ file = '{EXPORTS / 'index_ha_history.csv'}', unit = 'kWh', index = false }}"
    (tmp_path / "site.toml").write_text(
        f'[site]\nname = "x"\ntimezone = "UTC"\n[[load]]\nname = "a"\n{series}'
    )
    with pytest.raises(InputError, match=r"load\[a\].series: index_ha_history.csv.*running total"):
        ems("check", tmp_path / "site.toml")


def test_a_load_with_no_past_stops_a_backtest(site_with):
    with pytest.raises(InputError, match=r"load\[house\].*backtest as nothing"):
        uncontrolled(*site_with(FLAT + '[[load]]\nname = "house"\nrest = true\n'), 0, 1)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1251") for name in ("Школа", "Дом 2", "Корпус Б-ы", "ТЦ")),
        *((name, "cp932") for name in ("教室", "表", "ソーラー", "予定表A", "東")),
        ("Łódź", "cp1250"),
        ("Σχολείο", "cp1253"),
    ],
)
def test_a_site_file_in_another_code_page_is_refused(tmp_path, name, encoding):
    (path := tmp_path / "site.toml").write_bytes(
        f'[site]\nname = "{name}"\ntimezone = "UTC"\n'.encode(encoding)
    )
    with pytest.raises(InputError, match=r"line 2 .*UTF-8"):
        load_site(path)


@pytest.mark.parametrize(
    "name", ["Instalação", "Größe #2 à Noël", "l\u2019Œuvre \u2013 20 °C", "Väärä", "Ærø"]
)
def test_western_names_and_foreign_comments_still_read(tmp_path, name):
    text = f'[site]\nname = "{name}"\ntimezone = "UTC"'.encode("cp1252") + " # Школа\n".encode("cp1251")
    (path := tmp_path / "site.toml").write_bytes(text)
    assert load_site(path).name == name
