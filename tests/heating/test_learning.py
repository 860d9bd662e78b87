"""Learned models, on measured logs and on rooms whose true equations the test holds."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ems.forecast.forecast import Climate
from ems.forecast.zone_log import ZoneLog, ZoneSample
from ems.forecast.zone_meter import COP_EXPONENTS, fit_meter
from ems.identify.learned import identify_learned
from ems.identify.log import LogOptions
from ems.identify.room import RoomColumns
from ems.models.thermal import two_nodes
from ems.models.thermal_fit import RoomFit, RoomLog, fit_room
from ems.models.thermal_learner import RoomLearner
from ems.planning.assets.zone_value import end_cost_per_k
from tests.support import shared


def room(days=12, setback_c=14.0, metered=True, noise_k=0.0, sunny=True):
    """By Euler steps of a minute: 2 MJ/K of air, 100 W/K to outdoors, and 500 W/K to 20 MJ/K of mass."""
    rng, rows, air_c, mass_c = np.random.default_rng(0), [], 18.0, 18.0
    for row in range(48 * days):
        hour, start_c, heat_w = row / 2 % 24, air_c, 0.0
        outdoor_c = 3 + 4 * np.sin((hour - 9) / 24 * 2 * np.pi) + 4 * np.sin(row / 130)
        sun_w_m2 = max(np.sin((hour - 6) / 12 * np.pi), 0) * sunny * (350 + 300 * np.sin(row // 48 * 2.1))
        occupied = 8 <= hour < 18
        for _ in range(30):
            drift_w = 100 * (outdoor_c - air_c) + 500 * (mass_c - air_c) + 2 * sun_w_m2 + 300 * occupied
            power_w = np.clip(((20 if occupied else setback_c) - air_c) * 2e6 / 60 - drift_w, 0, 6000)
            mass_c += 500 * (air_c - mass_c) * 60 / 2e7
            air_c += (drift_w + power_w) * 60 / 2e6
            heat_w += power_w / 30
        heat_w = heat_w if metered or not heat_w else np.nan
        rows.append((1800.0 * row, start_c + rng.normal(0, noise_k), outdoor_c, sun_w_m2, occupied, heat_w))
    return RoomLog(*np.array(rows, dtype=float).T)


def reviewed(log):
    learner = RoomLearner()
    for end in range(48, len(log) + 1, 48):
        learner.review(log[:end])
    return learner


def test_a_metered_room_gives_back_its_heat_loss_and_its_gains():
    fit = fit_room(room(noise_k=0.03))
    wh_per_k = 1 / fit.k_per_wh
    assert fit.envelope(3600 * wh_per_k).heat_loss_w_per_k == pytest.approx(100, rel=0.15)
    assert wh_per_k * 3600 == pytest.approx(2e6, rel=0.15)
    assert fit.gains_k_per_h[1] > 0
    assert fit.gains_k_per_h[4] * wh_per_k == pytest.approx(2000, rel=0.2)


def test_a_room_with_no_meter_is_learned_from_its_drifting():
    learner = reviewed(room(metered=False, noise_k=0.03))
    assert learner.problem is None
    assert learner.score.error_k < 0.2 < 1 < learner.score.unchanged_k


def test_a_room_with_no_meter_shows_how_quickly_its_air_and_its_mass_answer():
    _, coupling_h, mass_h, _ = fit_room(room(metered=False, noise_k=0.03)).taus_h
    assert coupling_h == pytest.approx(2e6 / 500 / 3600, rel=0.25)
    assert mass_h == pytest.approx(2e7 / 500 / 3600, rel=0.4)


def test_gains_that_went_into_the_mass_fade_with_it():
    log = replace(room(days=1), occupied=np.ones(48))
    fit, hours = RoomFit((20, 1, 10, np.inf), (0, 0, 0, 0, 0, 0, 2.0, 0), 0.0), np.arange(25.0)
    gains = fit.gains_ahead_k_per_h(log, 86400 + 3600 * hours, np.zeros(24), np.zeros(24))
    assert gains == pytest.approx(2 * np.exp(-hours[1:] / 10))


def test_a_fit_that_was_saved_with_six_gains_forecasts_as_it_did():
    learner, gains = RoomLearner(), [0.1, 0.2, 0.0, 0.0, 0.0, 0.0]
    learner.restore(
        learner.memory() | {"fit": {"taus_h": [30, 1, 12, 150], "gains_k_per_h": gains, "k_per_wh": 0}}
    )
    log = room(days=1)
    ahead = learner.fit.gains_ahead_k_per_h(log, np.array([0.0, 60, 120]), np.zeros(2), np.array([0.0, 1]))
    assert ahead == pytest.approx([0.1, 0.3])
    assert np.isfinite(learner.fit.conditioning_k_per_h(log)[:-1]).all()


def test_a_shared_meter_shows_when_fans_start_what_they_cost_and_how_the_cop_moves():
    """Fans take 1 kW from 05:00 to 18:00, and a heat pump up to 4 kW, of which more on cold days."""
    hours, rng = np.arange(14 * 48) / 2, np.random.default_rng(0)
    occupied, fans = ((first <= hours % 24) & (hours % 24 < 18) for first in (8, 5))
    heated, cold = fans * rng.uniform(0, 1, len(hours)), rng.uniform(0.6, 1.4, len(hours))
    drawn = np.array([heated * cold ** (x - 1.5) for x in COP_EXPONENTS])
    fit = fit_meter(3600 * hours, occupied.astype(float), drawn, 200 + 1000 * fans + 4000 * heated)
    assert (fit.lead_s, fit.cop_exponent) == (3 * 3600, 1.5)
    assert fit.wh_per_k_per_w == pytest.approx(4000)
    assert fit.out_of_hours_cost == pytest.approx(1.25, abs=0.02)
    assert fit_meter(3600 * hours, occupied.astype(float), drawn, rng.uniform(0, 1e3, len(hours))) is None


@pytest.mark.parametrize(("outdoor_c", "wall_c", "share"), [(0, 18, -0.9), (22, 22, 0), (45, 27, 0.9)])
def test_heat_left_in_a_wall_is_worth_the_part_that_comes_back_while_it_is_needed(outdoor_c, wall_c, share):
    """With the air held, 900 W/K lead from the wall's 10 kWh/K to the air, and 100 W/K to outdoors."""
    envelope, ones = two_nodes(1 / 900, 1 / 100, 1e3, 3.6e7), np.ones(24)
    climate = Climate(outdoor_c * ones, 0 * ones, ones, ones, 20 * ones, 25 * ones)
    cost_per_k = end_cost_per_k(envelope, np.full(2, wall_c), climate, ones, 0.2 * ones, 0.2 * ones)
    assert cost_per_k @ envelope.modes.from_nodes @ [1, 1] == pytest.approx(share * 10 * 0.2, abs=0.01)


@pytest.mark.parametrize(
    ("log", "why"),
    [
        ({"days": 1}, "less than two days"),
        ({"days": 4}, "tried on 2 of the 4 days"),
        ({"days": 7, "setback_c": 20, "sunny": False}, "hardly moves"),
        ({"days": 7, "setback_c": 20, "sunny": False, "metered": False}, "a meter of its own, or a setback"),
        ({"days": 7, "noise_k": 3}, "miss by"),
    ],
)
def test_a_log_that_cannot_identify_a_model_says_why(log, why):
    assert why in reviewed(room(**log)).problem


def test_a_thermometer_that_is_lost_for_weeks_takes_the_model_with_it():
    log = room(days=3)
    learner = reviewed(log)
    learner.review(replace(log, start_s=log.start_s + 40 * 86400, air_c=log.air_c * np.nan))
    assert learner.fit is None and "Too few hours" in learner.problem


def test_cycles_become_half_hours_and_a_gap_stays_a_gap():
    log = ZoneLog()
    for start_s in (*range(0, 4200, 420), *range(7200, 9600, 420)):
        log.add(start_s, start_s + 420, ZoneSample(20 + (start_s + 420) / 1800, 5, 0, 1, 1000, np.nan))
    again = ZoneLog()
    again.restore(json.loads(json.dumps(log.memory(), allow_nan=False)))
    assert again.start_s.tolist() == [0, 1800, 3600, 5400, 7200]
    assert again.rows[:, 4] == pytest.approx([1000, 1000, np.nan, np.nan, 1000], nan_ok=True)
    assert again.rows[1, 0] == pytest.approx(21)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("rc_armadillo_a.csv", RoomColumns("T_int", "T_ext", "P_hea", "I_sol")),
        (
            "rc_grenoble_office_h358_2015-2016.csv",
            RoomColumns("Toffice_reference", "Tout", "power_heater", "phi_sun"),
        ),
    ],
)
def test_on_measured_logs_it_beats_no_change(tmp_path, name, columns):
    first_weeks = shared(f"data/load/{name}").read_text().splitlines()[: 1 + 24 * 35]
    (tmp_path / name).write_text("\n".join(first_weeks))
    figures = identify_learned(tmp_path / name, columns, LogOptions()).figures
    assert figures["rmse_6h_c"] < figures["no_change_6h_c"]
    assert figures["rmse_24h_c"] < figures["no_change_24h_c"]
