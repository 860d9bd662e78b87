"""Each rule of a tariff, against a bill worked out by hand, and the tariffs that are refused."""

import re

import numpy as np
import pytest
from pytest import approx

from ems.errors import InputError
from ems.models.billing import BillingMeter
from ems.series import parse_time
from tests.support import make_site


def metered(text, start, grid_w, minutes=60):
    """The meter, and each step's cost."""
    site = make_site(f"[tariff]\n{text}")
    tariff = site.tariff_model()
    edges_s = parse_time(start, site.tz) + 60.0 * minutes * np.arange(len(grid_w) + 1)
    meter, prices = BillingMeter(tariff), tariff.prices(edges_s, np.zeros(len(grid_w)))
    return meter, meter.add_steps(edges_s, np.array(grid_w, dtype=float), *prices)


WORKDAYS = 'periods = [{ per_kwh = 0.1 }, { days = "mon-sat", per_kwh = 0.3 }]\n'


@pytest.mark.parametrize(
    ("code", "day", "price"),
    [
        ("fr", "2025-07-14", 0.1),
        ("FR", "2025-07-15", 0.3),
        ("DE", "2025-01-06", 0.3),
        ("DE-BY", "2025-01-06", 0.1),
    ],
)
def test_a_public_holiday_counts_as_a_sunday(code, day, price):
    assert metered(f'{WORKDAYS}holidays = "{code}"', f"{day}T12:00", [1000])[1] == approx([price])


def test_a_season_changes_at_midnight_within_a_night_period():
    text = (
        'periods = [{ per_kwh = 0.2 }, { from = "22:00", to = "06:00", months = "nov-mar", per_kwh = 0.1 }]'
    )
    assert metered(text, "2025-03-31T23:00", [1000, 1000])[1] == approx([0.1, 0.2])
    assert metered(text, "2025-10-31T23:00", [1000, 1000])[1] == approx([0.2, 0.1])


def test_blocks_are_used_in_turn_and_start_again_each_day():
    text = """vat = 0.5
    periods = [{ per_kwh = 0.4 },
        { per_kwh = 0.2, allowance_kwh = 5 }, { per_kwh = 0.1, allowance_kwh = 2 }]"""
    _, costs = metered(text, "2025-01-14T20:00", [3000, -1000, 3000, 1000, 1000])
    assert costs / 1.5 == approx([2 * 0.1 + 0.2, 0, 2 * 0.2 + 0.4, 0.4, 0.1])


def test_a_peak_is_a_mean_on_the_clock_and_exports_do_not_lower_it():
    # From 10:30, so the hours hold 1, 3 and 0.5 kWh.
    meter, _ = metered(
        "demand = [{ per_kw = 2, minutes = 60 }]", "2025-01-14T10:30", [2000, 6000, -6000, 1000], 30
    )
    assert meter.demand_cost() == approx(6)


def test_each_month_is_billed_whole_on_its_highest_days_or_its_floor():
    text = 'demand = [{ per_kw = 1, peaks = 2, floor_w = 1500, months = "jan-feb" }]'
    meter, _ = metered(text, "2025-01-29", [2000, 5000, 3000, *[1000] * 28, 9000], 1440)
    assert meter.demand_cost() == approx(4 + 1.5)


def test_export_over_the_limit_is_not_paid_for():
    assert metered("export_per_kwh = 0.1\n[grid]\nexport_limit_w = 1000", "2025-06-01", [-4000])[1] == approx(
        [-0.1]
    )


def test_saved_peaks_outlive_a_new_price_and_damage_changes_nothing():
    saved = metered("demand = [{ per_kw = 2 }]", "2025-01-14", [3000])[0].memory()
    meter, _ = metered("demand = [{ per_kw = 5 }]", "2025-01-14", [0])
    meter.restore(saved)
    for damage in (
        {"version": 2},
        {"peaks_w": None},
        {"used_kwh": {"x": 1}},
        {"open": {"a": [1]}},
        {"latest_s": "a"},
    ):
        with pytest.raises(ValueError, match=r"."):
            meter.restore(saved | damage)
    assert meter.demand_cost() == approx(15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('holidays = "France"', "Write an ISO 3166 code"),
        ('holidays = "FR-NOWHERE"', "has no known holidays"),
        ('export_per_kwh = "net"', '"spot" or "import"'),
        ('periods = [{ export_per_kwh = "spot" }]', "there are no spot prices"),
        ('periods = [{ months = "winter", per_kwh = 0.1 }]', 'Write months as "nov-mar"'),
        ('periods = [{ months = "nov-mar", per_kwh = 0.1 }]', "no price at 00:00 on Mondays in April"),
        ("periods = [{ per_kwh = 0, allowance_kwh = 5 }]", "beyond an allowance"),
        ("periods = [{ export_per_kwh = 0.1, allowance_kwh = 5 }]", "an allowance is for import"),
        ('periods = [{ from = "08:00", to = "09:00" }]', "give `per_kwh`, `export_per_kwh` or both"),
        ('demand = [{ per_kw = 1, from = "08:00" }]', "give both `from` and `to`"),
        ("demand = [{ per_kw = 1, minutes = 7 }]", "does not divide a day"),
    ],
)
def test_a_tariff_that_cannot_be_billed_is_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_site(f"[tariff]\n{text}")


@pytest.mark.parametrize(("grid_w", "cost"), [(2000, 0.3), (-400, -0.02), (-3000, -0.05), (np.nan, 0.0)])
def test_one_interval_is_billed_like_any_step(grid_w, cost):
    meter = BillingMeter(make_site("grid.export_limit_w = 1000").tariff_model())
    assert meter.add(0.0, 1800.0, grid_w, 0.3, 0.1) == approx(cost)
