"""Classroom load, tariffs, and periods of the day across clock changes."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ems.models.classroom import Booking, class_starts_s, laptops_in_use
from ems.models.schedule import DailyPeriod, occurrences, piecewise
from ems.models.tariff import import_price_per_kwh, step_costs
from ems.series import iso

PARIS = ZoneInfo("Europe/Paris")


def at(text, zone=PARIS):
    return datetime.fromisoformat(text).replace(tzinfo=zone).timestamp()


def test_a_booking_takes_the_room_unless_it_gives_a_number():
    bookings = [
        Booking(-5, 1),
        Booking(2, 5, students=6),
        Booking(3, 6, students=4),
        Booking(4, 5, students=9),
    ]
    assert laptops_in_use(bookings, 15, 0, 7).mean_over(np.arange(8.0)) == approx([15, 0, 6, 10, 15, 4, 0])
    assert laptops_in_use([], 15, 0, 7).mean_over(np.array([0.0, 7.0])) == [0]


@given(st.lists(st.tuples(st.integers(-5, 25), st.integers(0, 9), st.none() | st.integers(0, 20))))
def test_laptops_in_use_match_a_head_count(rows):
    bookings = [Booking(start, start + length, students=students) for start, length, students in rows]
    heads = [
        min(15, sum(15 if b.students is None else b.students for b in bookings if b.start_s <= t < b.end_s))
        for t in range(20)
    ]
    assert laptops_in_use(bookings, 15, 0, 20).mean_over(np.arange(21.0)) == approx(heads)


def test_each_booking_that_has_students_is_a_class_start():
    bookings = [
        Booking(14, 16),
        Booking(8, 10),
        Booking(10, 12),
        Booking(18, 19, students=0),
        Booking(20, 20),
    ]
    assert class_starts_s(bookings) == [8, 10, 14]


def test_vat_is_due_on_spot_rate_and_fee_together():
    prices = import_price_per_kwh(np.array([0.10, -0.20]), np.array([0.02, 0.0]), 0.05, 0.2)
    assert prices == approx([0.204, -0.18])


def test_imports_and_exports_each_have_their_price():
    costs = step_costs([2000, -2000, -2000, 2000], 0.5, [0.3, 0.3, 0.3, -0.1], [0.1, 0.1, -0.05, 0.1])
    assert costs == approx([0.3, -0.1, 0.05, -0.1])


@pytest.mark.parametrize(
    ("day", "hours", "spans"),
    [
        ("2024-03-31", (22, 6), [("03-30T22:00:00+01:00", "03-31T06:00:00+02:00")]),
        ("2024-10-27", (22, 6), [("10-26T22:00:00+02:00", "10-27T06:00:00+01:00")]),
        ("2024-03-31", (2.5, 4), [("03-31T03:00:00+02:00", "03-31T04:00:00+02:00")]),
        ("2024-03-31", (2, 3), []),
        ("2024-10-27", (2, 3), [("10-27T02:00:00+02:00", "10-27T03:00:00+01:00")]),
        ("2024-10-27", (0, 24), [("10-27T00:00:00+02:00", "10-28T00:00:00+01:00")]),
    ],
)
def test_periods_on_the_mornings_that_the_clocks_change(day, hours, spans):
    found = occurrences(DailyPeriod(*(int(60 * h) for h in hours)), PARIS, at(day), at(f"{day}T12:00"))
    assert [(iso(opens, PARIS)[5:], iso(closes, PARIS)[5:]) for opens, closes in found] == spans


@pytest.mark.parametrize(
    "name", ["Europe/Paris", "America/Santiago", "America/Havana", "Australia/Lord_Howe"]
)
@pytest.mark.parametrize("cut", [0, 30, 135, 1410])
def test_periods_that_meet_cover_a_year_with_no_gap_or_overlap(name, cut):
    zone = ZoneInfo(name)
    year_s = at("2024-01-01", zone), at("2025-01-01", zone)
    halves = DailyPeriod(cut, 720), DailyPeriod(720, cut)
    opens_s, closes_s = np.array(sorted(s for half in halves for s in occurrences(half, zone, *year_s))).T
    assert (opens_s[1:] == closes_s[:-1]).all()
    assert opens_s[0] <= year_s[0] < year_s[1] <= closes_s[-1]


def test_a_night_belongs_to_the_day_that_it_starts_on():
    friday_night = DailyPeriod(22 * 60, 6 * 60, frozenset({4}))
    found = occurrences(friday_night, PARIS, at("2024-01-13T03:00"), at("2024-01-19T22:00"))
    assert found == [(at("2024-01-12T22:00"), at("2024-01-13T06:00"))]


def test_the_later_span_wins():
    series = piecewise([(-9, 3, 1.0), (2, 4, 2.0), (7, 9, 3.0)], 0.5, 0, 5)
    assert series.mean_over(np.arange(6.0)) == approx([1, 1, 2, 2, 0.5])
