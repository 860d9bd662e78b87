"""Files of sessions, the site's table, and the sharing of current."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ems.control.car_park.sharing import Sharing
from ems.errors import InputError
from ems.feeds.load import load_inputs
from ems.series import parse_time
from tests.cars.park import FLAT, at
from tests.support import make_site, shared


def read(path, **place):
    site = make_site(f"{FLAT}[[car_park]]\nname = 'p'\ncount = 1\nsessions.file = '{path}'", **place)
    inputs = load_inputs(site, at(0), at(1))
    return inputs.sessions["p"], inputs.warnings


def test_the_norwegian_file_reads_as_it_is():
    sessions, warnings = read(shared("data/cars/norway_apartments.csv"), timezone="Europe/Oslo")
    first = sessions.rows()[0]
    assert (first.arrival_s, first.departure_s - first.arrival_s) == (
        parse_time("2018-12-21T09:20Z", None),
        180,
    )
    assert (first.energy_kwh, first.driver, len(sessions)) == (0.3, "AdO3-4", 6878 - 34)
    assert "34 such in all" in warnings[0]  # those whose end is NA


def test_july_at_jpl():
    sessions, warnings = read(shared("data/cars/jpl_2019_sessions.csv"))
    july = sessions.arriving(*(parse_time(f"2019-0{month}-01T00:00-07:00", None) for month in (7, 8)))
    assert (len(july), round(july.energy_kwh.sum()), warnings) == (1489, 21415, ())


def test_optional_cells_other_names_and_bad_rows(tmp_path):
    rows = [
        "Energy (Wh);Stop time;Start time;Stated departure;Card",
        "7500;14.01.2026 12:00;14.01.2026 09:00;;7",
        "1000;14.01.2026 10:00;14.01.2026 08:00;14.01.2026 17:00;",
        "1000;14.01.2026 07:00;14.01.2026 08:00;;",
    ]
    (tmp_path / "s.csv").write_text("\r\n".join(rows), encoding="utf-16")
    sessions, (warning,) = read(tmp_path / "s.csv")
    assert (sessions.arrival_s.tolist(), sessions.energy_kwh.tolist()) == ([at(8), at(9)], [1, 7.5])
    assert (sessions.stated_departure_s, sessions.driver.tolist()) == (
        approx([at(17), np.nan], nan_ok=True),
        ["", "7"],
    )
    assert "Line 4: the car leaves before it comes" in warning


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arrival,energy_kwh\n2026-01-14 08:00,3", "no column 'departure'"),
        ("arrival,departure,energy_kwh\n2026-01-14 08:00,noon,3", "line 2: 'noon' is not a date"),
        (
            "arrival,departure,energy_kwh\n2026-01-14 08:00,2026-01-14 09:00,9000",
            "line 2: .* Check the columns",
        ),
        ('{"sessions": []}', "no table"),
    ],
)
def test_a_bad_file(tmp_path, text, words):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=rf"car_park\[p\].sessions: .*s.csv: .*{words}"):
        read(tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("tables", "keys", "fallback_a"),
    [
        ("", "count = 2", [16, 16]),
        ("[grid]\nlimit_a = 63", "count = 3", [10, 10, 10]),
        ("[grid]\nlimit_a = 25", "count = 6\nphases = 1", [6] * 6),
        ("[[circuit]]\nname = 'c'\nmembers = ['p']\nlimit_a = 20", "count = 4", [6, 6, 6, 0]),
        ("[grid]\nlimit_a = 20", "count = 2\nfallback_total_a = 50", [10, 10]),
        (
            "[grid]\nlimit_a = 40\n[[car_park]]\nname = 'q'\ncount = 1\nfallback_total_a = 13",
            "count = 1",
            [7],
        ),
    ],
)
def test_the_fallbacks_sum_to_under_the_fuse(tables, keys, fallback_a):
    site = make_site(f"{FLAT}{tables}\n[[car_park]]\nname = 'p'\n{keys}")
    assert site.car_park[-1].chargers(site).fallback_a.tolist() == fallback_a


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("count = 2\n[[car_park.charger]]\nname = 'a'", "one for each charger"),
        ("count = 1\nmin_a = 20", "min_a is above max_a"),
        ("count = 1\n[[car_park.charger]]\nname = 'a'\nphases = [1, 1]", "List the grid's phases"),
        ("count = 1\nsessions = {}", "`file` or `generated`"),
    ],
)
def test_a_bad_table(keys, words):
    with pytest.raises(InputError, match=words):
        make_site(f"{FLAT}[[car_park]]\nname = 'p'\n{keys}")


CARS = st.tuples(st.sampled_from([(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 1, 1)]), st.floats(6, 32))


@pytest.mark.parametrize("way", [Sharing.in_turn, Sharing.equally])
@given(st.lists(CARS, min_size=1, max_size=8), st.tuples(*[st.floats(0, 100)] * 4))
def test_sharing_keeps_every_limit_and_leaves_no_room_that_a_car_could_use(way, cars, limits_a):
    phases, wanted_a = (np.array(column, dtype=float) for column in zip(*cars, strict=True))
    sharing, uses = Sharing(phases, 1.0, 6.0, np.zeros(4)), np.column_stack([phases, phases.sum(axis=1)])
    way(sharing, np.arange(len(cars)), wanted_a, np.array(limits_a))
    offers_a = sharing.offers_a
    room_a = limits_a - offers_a @ uses
    assert (room_a > -1e-3).all()
    assert ((offers_a == 0) | ((offers_a >= 6) & (offers_a <= wanted_a + 1e-6))).all()
    for offer_a, most_a, its in zip(offers_a, wanted_a, uses, strict=True):
        assert offer_a > most_a - 0.11 or (room_a[its > 0] / its[its > 0]).min() < (0.11 if offer_a else 6.01)
