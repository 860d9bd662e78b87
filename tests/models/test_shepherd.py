"""The Shepherd battery, against hand calculations and the limits that Dang et al. state."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ems.models import shepherd
from ems.models.chemistry import CHEMISTRIES, from_datasheet

# Round figures. At 60 %: Voc = 12 + exp(-0.8) = 12.449329 V, and R is 0.15 ohm out and 0.16 ohm in.
ROUND = shepherd.Shepherd(
    v0_v=12,
    r_ohm=0.1,
    k_ohm=0.03,
    a_v=1,
    b_per_ah=0.2,
    capacity_ah=10,
    max_current_a=5,
    max_voltage_v=13.5,
    cutoff_current_a=0.2,
    cycles=1000,
)
LAPTOP = from_datasheet(CHEMISTRIES["li-ion"], 11.1, 85)
PAPERS_KINDS = ("lead-acid", "ni-cd", "ni-mh", "li-ion")


def course(battery, soc, setpoint_w, steps, hours=0.01):
    rows, soh = [], 1.0
    for _ in range(steps):
        rows.append(shepherd.step(battery, soc, setpoint_w, hours, soh))
        soc, soh = rows[-1].soc, rows[-1].soh
    return shepherd.BatteryStep(*np.array(rows).T)


def test_each_output_of_a_discharge_at_4_a():
    moved = shepherd.step(ROUND, 0.6, 47.397316, 0.1)
    assert moved._asdict() == approx(
        {
            "power_w": 47.397316,
            "current_a": 4,
            "voltage_v": 11.849329,
            "soc": 0.56,
            "soh": 1 - 0.4 / 20_000,
            "joule_loss_w": 2.4,
            "available_charge_w": 66.246645,  # (Voc + 0.8) x 5, eq. 10
            "available_discharge_w": 258.30965,  # Voc^2 / 0.6, eq. 9
        },
        rel=1e-7,
    )


def test_each_output_of_a_charge_at_2_a():
    moved = shepherd.step(ROUND, 0.6, -25.538658, 0.1)
    assert moved[:6] == approx((-25.538658, -2, 12.769329, 0.62, 1 - 0.2 / 20_000, 0.64), rel=1e-7)


def test_too_large_a_set_point_gives_the_available_power():
    assert shepherd.step(ROUND, 0.6, -1e6, 0.1)[:2] == approx((-66.246645, -5))
    assert shepherd.step(ROUND, 0.6, 1e6, 0.1)[:3] == approx((258.30965, 41.497763, 12.449329 / 2))
    assert shepherd.available_discharge_w(ROUND, [0.6, 0.05]) == approx([258.30965, 0])


def test_the_constant_voltage_stage_follows_eq_11():
    # At 90 %: Voc = 12 + exp(-0.2) = 12.818731 V and R = 0.25 ohm, so 2.725077 A flow at 13.5 V.
    assert shepherd.available_charge_w(ROUND, [0.6, 0.9, 1.0]) == approx([66.246645, 36.788539, 0])
    assert shepherd.step(ROUND, 0.9, -1e6, 0.1).voltage_v == approx(13.5)


def test_charging_stops_at_the_cut_off_current():
    low = replace(ROUND, max_voltage_v=12.85)  # leaves 0.125 A at 90 %
    assert shepherd.step(low, 0.9, -100, 0.1).power_w == 0


def test_the_papers_laptop_charges_at_constant_current_and_then_constant_voltage():
    charge = course(LAPTOP, 0.05, -130.65, 300)
    steady = np.isclose(charge.current_a, -0.7 * 85 / 11.1)
    tapering = ~steady & (charge.soc < 1)
    assert steady[: steady.sum()].all()
    assert (np.diff(charge.voltage_v[steady]) > 0).all()
    assert tapering.sum() > 20
    assert charge.voltage_v[tapering] == approx(1.13 * 11.1)
    assert (np.diff(charge.current_a[tapering]) > 0).all()
    assert (charge.soc[-1], charge.power_w[-1]) == approx((1, 0))


def test_the_papers_laptop_disconnects_at_5_percent():
    use = course(LAPTOP, 1.0, 30, 320)
    assert (use.soc.min(), use.power_w[-1]) == approx((0.05, 0))
    assert use.power_w.sum() * 0.01 == approx(0.95 * 85, rel=0.03)


def test_a_full_cycle_uses_one_cycle_of_life():
    battery = replace(LAPTOP, soc_min=0.0)
    down, up = course(battery, 1.0, 30, 60, 0.1), course(battery, 0.0, -100, 60, 0.1)
    assert 2 - down.soh[-1] - up.soh[-1] == approx(1 / 1200, rel=1e-3)


@pytest.mark.parametrize("kind", CHEMISTRIES)
@pytest.mark.parametrize(("voltage_v", "capacity_wh"), [(1.2, 5.04), (48, 10_000)])
def test_a_preset_passes_through_its_datasheet_points_at_any_size(kind, voltage_v, capacity_wh):
    sheet = CHEMISTRIES[kind]
    battery = from_datasheet(sheet, voltage_v, capacity_wh)
    soc = 1 - np.array([0, sheet.exponential_drawn, sheet.nominal_drawn])
    volts = shepherd.terminal_v(battery, soc, sheet.test_c * capacity_wh / voltage_v)
    assert volts / voltage_v == approx([sheet.full_ratio, sheet.exponential_ratio, sheet.nominal_ratio])
    assert min(battery.v0_v, battery.r_ohm, battery.k_ohm, battery.a_v) > 0


@pytest.mark.parametrize("kind", [*PAPERS_KINDS, "lifepo4"])
def test_a_preset_fills_and_gives_back_its_rated_energy_with_a_loss(kind):
    battery = from_datasheet(CHEMISTRIES[kind], 12, 100)
    up, down = course(battery, 0.05, -1000, 300, 0.02), course(battery, 1.0, 20, 300, 0.02)
    assert up.soc[-1] == approx(1)
    assert down.power_w.sum() * 0.02 == approx(95, rel=0.06)  # the mean voltage is over the rated one
    assert 0.8 < down.power_w.sum() / -up.power_w.sum() < 0.99


@given(
    kind=st.sampled_from(sorted(CHEMISTRIES)),
    soc=st.floats(0, 1),
    setpoints_w=st.lists(st.floats(-3000, 3000), min_size=1, max_size=12),
    hours=st.floats(0.001, 0.1),
)
def test_energy_balances_and_every_limit_holds(kind, soc, setpoints_w, hours):
    battery = from_datasheet(CHEMISTRIES[kind], 12, 120)
    for setpoint_w in setpoints_w:
        moved = shepherd.step(battery, soc, setpoint_w, hours)
        open_v = battery.v0_v + battery.a_v * np.exp(battery.b_per_ah * 10 * (soc - 1))
        chemical_wh = open_v * 10 * (soc - moved.soc)
        assert chemical_wh == approx((moved.power_w + moved.joule_loss_w) * hours, abs=1e-6)
        assert moved.power_w == approx(moved.voltage_v * moved.current_a, abs=1e-4)
        assert min(setpoint_w, 0) <= moved.power_w <= max(setpoint_w, 0)
        assert moved.current_a >= -battery.max_current_a - 1e-9
        assert moved.voltage_v <= battery.max_voltage_v + 1e-9
        assert min(soc, 0.05) - 1e-7 <= moved.soc <= 1
        soc = moved.soc


def test_an_array_is_so_many_separate_batteries():
    soc, setpoint_w = np.array([0.05, 0.5, 0.95, 1.0]), np.array([30, -20, -200, 30])
    alone = [shepherd.step(LAPTOP, *pair, 0.1) for pair in zip(soc, setpoint_w, strict=True)]
    assert approx(np.array(alone)) == np.array(shepherd.step(LAPTOP, soc, setpoint_w, 0.1)).T
