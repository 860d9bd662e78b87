"""A laptop behind its outlet, its tabulated charge, and a battery bank."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp

from ems.models import shepherd
from ems.models.bank import Bank
from ems.models.chemistry import CHEMISTRIES, from_datasheet
from ems.models.pack import ChargeCurve, laptop_step

CELLS = from_datasheet(CHEMISTRIES["li-ion"], 11.1, 85)
# 10 Ah at a flat 10 V with no loss, charged at 5 A.
IDEAL = replace(CELLS, v0_v=10, a_v=0, k_ohm=0, r_ohm=1e-9, capacity_ah=10, max_current_a=5)
BANK = Bank(10_000, 3000, 4000, charge_efficiency=0.9, discharge_efficiency=0.8)


def test_laptops_that_are_charging_full_on_battery_and_going_flat():
    soc, on = np.array([0.5, 1.0, 0.5, 0.06]), np.array([True, True, False, False])
    moved = laptop_step(IDEAL, 0.8, soc, on, np.full(4, 30.0), 0.1)
    assert moved.outlet_w == approx([30 + 50 / 0.8, 30, 0, 0])
    assert moved.storage_w == approx([62.5, 0, -30, -8])  # the last has 1 Wh left
    assert moved.unserved_w == approx([0, 0, 0, 22], abs=1e-6)
    assert moved.soc == approx([0.55, 1, 0.4625, 0.05])


@given(soc=st.floats(0.05, 1), on=st.booleans(), load_w=st.floats(0, 90), hours=st.floats(0.01, 1))
def test_a_laptop_balances_and_creates_no_energy(soc, on, load_w, hours):
    outlet_w, storage_w, unserved_w, after = laptop_step(CELLS, 0.95, np.array(soc), on, load_w, hours)
    assert outlet_w == approx(load_w - unserved_w + storage_w, abs=1e-6)
    assert 0.05 - 1e-9 <= after <= 1
    assert (storage_w >= 0 and unserved_w < 1e-6) if on else (storage_w <= 0 and outlet_w == 0)
    assert storage_w <= 0.7 * 85 * 1.13 / 0.95
    curve = ChargeCurve(CELLS)
    assert curve.wh_at(after) - curve.wh_at(soc) <= storage_w * hours + 1e-6


@given(soc=st.floats(0, 1), on=st.booleans(), demand_w=st.floats(0, 2000))
def test_the_laptops_short_cut_is_the_shepherd_step(soc, on, demand_w):
    whole = shepherd.step(CELLS, soc, -np.inf if on else demand_w, 0.1)
    quick = shepherd.charge_or_supply(CELLS, np.array(soc), on, demand_w, 0.1)
    assert quick == approx((whole.power_w, whole.soc), abs=1e-6)


@pytest.mark.parametrize("kind", CHEMISTRIES)
def test_the_charge_curve_takes_as_long_as_the_differential_equation(kind):
    b = from_datasheet(CHEMISTRIES[kind], 12, 120)

    def rate(_, soc):
        open_v = b.v0_v + b.a_v * np.exp(b.b_per_ah * 10 * (soc - 1))
        return (
            np.minimum(b.max_current_a, (b.max_voltage_v - open_v) / (b.r_ohm + b.k_ohm / (1.1 - soc))) / 10
        )

    hours = ChargeCurve(b).hours_to(0.2, 0.99)
    assert solve_ivp(rate, (0, hours), [0.2], max_step=0.01).y[0, -1] == approx(0.99, abs=2e-4)


def test_the_charge_curve_reads_both_ways():
    curve = ChargeCurve(CELLS, 0.95)
    assert curve.soc_at(curve.wh_at([0.1, 0.7])) == approx([0.1, 0.7])
    assert curve.soc_drawing(curve.outlet_w_at(0.93)) == approx(0.93)
    assert ChargeCurve(IDEAL).wh_at(0.3) == approx(30)


def test_a_bank_loses_energy_in_both_directions():
    assert BANK.next_soc(0.5, 1000, 2) == approx(0.68)
    assert BANK.next_soc(0.5, -1000, 2) == approx(0.25)
    assert replace(BANK, self_discharge_per_day=0.1).next_soc(0.5, 0, 48) == approx(0.405)


@pytest.mark.parametrize(
    ("soc", "range_w"),
    [(0.7, (-4000, 2000 / 0.9)), (0.3, (-800, 3000)), (0.14, (0, 3000)), (0.95, (-4000, 0))],
)
def test_a_banks_power_range_for_an_hour(soc, range_w):
    assert BANK.power_range_w(soc, 0.2, 0.9, 1) == approx(range_w)


def test_a_shepherd_limit_caps_a_banks_charging_at_its_current():
    bank = Bank(100, 1000, 1000, 1.0, 1.0, curve=ChargeCurve(IDEAL))
    assert bank.power_range_w(0.3, 0, 1, 0.1)[1] == approx(50)


@given(soc=st.floats(0.2, 0.9), hours=st.floats(0.01, 1), share=st.floats(0, 1), tapered=st.booleans())
def test_any_power_in_a_banks_range_keeps_it_in_its_band(soc, hours, share, tapered):
    curve = ChargeCurve(from_datasheet(CHEMISTRIES["lead-acid"], 48, 10_000)) if tapered else None
    bank = replace(BANK, curve=curve)
    low_w, high_w = bank.power_range_w(soc, 0.2, 0.9, hours)
    power_w = low_w + share * (high_w - low_w)
    after = bank.next_soc(soc, power_w, hours)
    assert -4000 <= low_w <= 0 <= high_w <= 3000
    assert 0.2 - 1e-9 <= after <= 0.9 + 1e-9
    assert (after - soc) * 10_000 <= power_w * hours + 1e-6
