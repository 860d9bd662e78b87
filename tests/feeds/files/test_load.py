"""A site's files and generated sources, as inputs."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pvlib.location import Location

from ems.errors import InputError
from ems.feeds import generated
from ems.feeds.load import load_inputs
from ems.series import DAY_S, parse_time
from ems.site import load_site
from tests.support import make_site, shared

PARIS = ZoneInfo("Europe/Paris")
MONDAY_S = parse_time("2024-01-15", PARIS)
FLEET = '[[fleet]]\nname = "lab"\ncount = 15\nload_w = 30\n'


@pytest.fixture
def load(tmp_path):
    def inputs(site, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return load_inputs(make_site(site, tmp_path), MONDAY_S, MONDAY_S + DAY_S)

    return inputs


def test_units_scale_and_the_site_s_zone_are_applied(load):
    inputs = load(
        """
        prices = { file = "all.csv" }
        grid = { co2 = { file = "all.csv", column = "carbon" } }
        pv = [{ name = "roof", series = { file = "all.csv", column = "sun", unit = "kW", scale = 2 } }]
        load = [{ name = "home", series = { file = "all.csv", column = "use" } }]
        """,
        all="time,spot (EUR/MWh),sun,use (kWh),carbon (kg/kWh)\n"
        "2024-01-15 00:00,80,1.5,0.25,0.05\n2024-01-15 00:30,90,0,0.5,0.06\n",
    )
    assert inputs.spot_per_kwh.start_s[0] == MONDAY_S
    assert inputs.spot_per_kwh.values.tolist() == [0.08, 0.09]
    assert inputs.measured_w["roof"].values.tolist() == [3000, 0]
    assert inputs.measured_w["home"].values.tolist() == [500, 1000]
    assert inputs.co2_g_per_kwh.values.tolist() == [50, 60]
    assert inputs.warnings == inputs.generated == ()


def test_doubts_are_warnings_that_name_the_key(load):
    prices, power = load(
        'prices = { file = "a.csv" }\nload = [{ name = "home", series = { file = "b.csv" } }]',
        a="time,SEK/MWh\n2024-01-15,1\n2024-01-16,2",
        b="time,use\n2024-01-15,1\n2024-01-16,2",
    ).warnings
    assert "prices.file" in prices and "SEK" in prices
    assert "load[home].series" in power and "taken as W" in power


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ('prices = { file = "none.csv" }', r"prices.file: .*none.csv: no such file"),
        ('prices = { file = "a.csv" }', r"prices.file: .*a.csv: .*not a unit of price"),
        ('weather = { file = "a.csv" }', r"weather.file: .*a.csv: .*`columns`"),
        (
            'load = [{ name = "x", series = { file = "a.csv", column = "y" } }]',
            r"load\[x\].series: .*'use \(kW\)'",
        ),
        (
            FLEET + 'calendar = { file = "b.csv", room = "Lab 21" }',
            r"fleet\[lab\].calendar: .*Did you mean 'Lab 12'",
        ),
    ],
)
def test_errors_name_the_key_and_the_file(load, site, message):
    with pytest.raises(InputError, match=message):
        load(
            site, a="time,use (kW)\n2024-01-15,1\n", b="date,start,end,room\n2024-01-15,08:00,09:00,Lab 12\n"
        )


def test_weekly_bookings_join_the_file_s_and_reach_back_sixty_days(load):
    weekly = '[{ from = "08:00", to = "10:00", days = "mon", students = 4 }]'
    site = FLEET + f'calendar = {{ file = "a.csv", weekly = {weekly} }}'
    bookings = load(site, a="date,start,end\n2024-01-15,14:00,15:00\n").bookings["lab"]
    assert [b.students for b in bookings] == [4] * 9 + [None]
    assert [(b.start_s - MONDAY_S) / 3600 for b in bookings[-2:]] == [8, 14]
    assert len(load(site, a="date,start,end\n").bookings["lab"]) == 9


def test_live_sources_stay_empty_and_generated_ones_are_listed(load):
    inputs = load(
        'prices = { source = "energy-charts", zone = "FR" }\nweather = { source = "generated" }\n'
        'load = [{ name = "home", generated = { profile = "home", mean_w = 400 } }]'
    )
    assert (len(inputs.spot_per_kwh), inputs.generated) == (0, ("weather", "load home"))
    assert not inputs.ghi_w_m2.gaps(MONDAY_S - 60 * DAY_S, MONDAY_S + DAY_S)


def test_the_reference_sites():
    start_s = parse_time("2023-01-09", PARIS)
    predis = load_inputs(load_site(shared("sites/predis-2023.toml")), start_s, start_s + 56 * DAY_S)
    assert len(predis.spot_per_kwh) == 8760
    assert predis.ghi_w_m2.values.mean() == pytest.approx(80.685, abs=1e-3)
    booked_h = sum(b.end_s - b.start_s for b in predis.bookings["laptops"] if b.start_s >= start_s) / 3600
    assert booked_h * 15 * 0.030 == pytest.approx(45.9, abs=0.05)
    home = load_inputs(load_site(shared("sites/solar-home.toml")), 0, 1)
    assert home.measured_w["home"].values.mean() == pytest.approx(676, abs=0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda *window: generated.prices_per_kwh(PARIS, *window),
        lambda *window: generated.weather(45, 5, *window)[0],
        lambda *window: generated.weather(45, 5, *window)[1],
        lambda *window: generated.load_w("home", 400, PARIS, *window),
    ],
)
def test_generated_values_do_not_depend_on_the_window(make):
    short = make(MONDAY_S + 100, MONDAY_S + DAY_S)
    long = make(MONDAY_S - 9 * DAY_S, MONDAY_S + 5 * DAY_S).between(MONDAY_S, MONDAY_S + DAY_S)
    assert short.values.tolist() == long.values.tolist() and short.values.std() > 0


@pytest.mark.parametrize("profile", ["home", "office", "constant"])
def test_generated_loads_have_their_mean(profile):
    load = generated.load_w(profile, 400, PARIS, MONDAY_S, MONDAY_S + 364 * DAY_S)
    assert load.values.mean() == pytest.approx(400, rel=0.01) and load.values.min() > 0


@pytest.mark.parametrize(("latitude", "longitude"), [(45.2, 5.7), (-33.9, 151.2)])
def test_generated_sun_follows_pvlib_s(latitude, longitude):
    ghi, air = generated.weather(latitude, longitude, MONDAY_S, MONDAY_S + 200 * DAY_S)
    times = pd.to_datetime(ghi.start_s + 450, unit="s", utc=True)
    height_deg = Location(latitude, longitude).get_solarposition(times)["elevation"].to_numpy()
    assert (ghi.values[height_deg < -5] == 0).all() and (ghi.values[height_deg > 8] > 0).all()
    warming_k = air.values[-2000:].mean() - air.values[:2000].mean()
    assert warming_k * np.sign(latitude) > 8
