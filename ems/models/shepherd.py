"""The Shepherd battery of Dang et al. (2015), eqs 4-12, with the corrections in docs/models.md.

As in the paper, and only in this file, power and current are positive on discharge. States of charge are
fractions of the full charge. Every function takes scalars or arrays, one element per battery.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ems.series import Bools, Floats

# The printed charge resistance, K / (1 - soc), is infinite at full charge.
CHARGE_POLE_SOC = 1.1
LEAST_SOC = 1e-3


@dataclass(frozen=True, eq=False)
class Shepherd:
    v0_v: float
    """Constant voltage, V0."""
    r_ohm: float
    """Internal resistance, R."""
    k_ohm: float
    """Polarisation resistance, K."""
    a_v: float
    """Height of the exponential zone, A."""
    b_per_ah: float
    """Decay of the exponential zone, B."""
    capacity_ah: float | Floats
    max_current_a: float
    """Current of the constant-current stage, I_lim."""
    max_voltage_v: float
    """Voltage of the constant-voltage stage, V_max."""
    cutoff_current_a: float
    """Charging ends when the constant-voltage current falls under this."""
    soc_min: float = 0.05
    """The battery disconnects here. The default is the paper's laptop."""
    cycles: float = 1200.0
    """Full cycles in its life. The default is the paper's laptop."""


class BatteryStep(NamedTuple):
    """Means over one step, and the state at its end."""

    power_w: Floats
    current_a: Floats
    voltage_v: Floats
    soc: Floats
    soh: Floats
    joule_loss_w: Floats
    available_charge_w: Floats
    available_discharge_w: Floats


def open_circuit_v(battery: Shepherd, soc: ArrayLike) -> Floats:
    return battery.v0_v + battery.a_v * np.exp(battery.b_per_ah * battery.capacity_ah * np.subtract(soc, 1))


def discharge_ohm(battery: Shepherd, soc: ArrayLike) -> Floats:
    return battery.r_ohm + battery.k_ohm / np.maximum(soc, LEAST_SOC)


def charge_ohm(battery: Shepherd, soc: ArrayLike) -> Floats:
    return battery.r_ohm + battery.k_ohm / np.subtract(CHARGE_POLE_SOC, soc)


def terminal_v(battery: Shepherd, soc: ArrayLike, current_a: ArrayLike) -> Floats:
    """Eqs 4 and 5, divided by the current."""
    ohm = np.where(np.less(current_a, 0), charge_ohm(battery, soc), discharge_ohm(battery, soc))
    return open_circuit_v(battery, soc) - ohm * np.asarray(current_a)


def _charge_limit_a(battery: Shepherd, open_v: Floats, ohm: Floats) -> Floats:
    held_a = (battery.max_voltage_v - open_v) / ohm
    return np.minimum(held_a, battery.max_current_a) * (held_a >= battery.cutoff_current_a)


def available_charge_w(battery: Shepherd, soc: ArrayLike) -> Floats:
    """The lesser of eqs 10 (constant current) and 11 (constant voltage), as a positive power."""
    open_v, ohm = open_circuit_v(battery, soc), charge_ohm(battery, soc)
    current_a = _charge_limit_a(battery, open_v, ohm) * np.less(soc, 1)
    return (open_v + ohm * current_a) * current_a


def available_discharge_w(battery: Shepherd, soc: ArrayLike) -> Floats:
    """Eq. 9: the peak of P = (Voc - R I) I, and nothing once the battery has disconnected."""
    peak_w = open_circuit_v(battery, soc) ** 2 / (4 * discharge_ohm(battery, soc))
    return peak_w * np.greater(soc, battery.soc_min)


def charge_or_supply(
    battery: Shepherd, soc: Floats, charging: Bools | bool, demand_w: Floats, hours: float
) -> tuple[Floats, Floats]:
    """The power and the charge of `step`, for batteries that either charge flat out or meet a demand.

    Laptops do nothing else, and this takes half the time.
    """
    open_v, whole_a = open_circuit_v(battery, soc), battery.capacity_ah / hours
    in_ohm, out_ohm = charge_ohm(battery, soc), discharge_ohm(battery, soc)
    in_a = np.minimum(_charge_limit_a(battery, open_v, in_ohm), (1 - soc) * whole_a)
    # Past the peak power there is no root, and the current stays that of the peak.
    root_v = np.sqrt(np.maximum(open_v * open_v - 4 * out_ohm * demand_w, 0.0))
    out_a = np.minimum(2 * demand_w / (open_v + root_v), open_v / (2 * out_ohm))
    out_a = np.minimum(out_a, (soc - battery.soc_min) * whole_a)
    current_a = np.where(charging, -np.maximum(in_a, 0.0), np.maximum(out_a, 0.0))
    voltage_v = open_v - np.where(charging, in_ohm, out_ohm) * current_a
    return voltage_v * current_a, np.minimum(soc - current_a / whole_a, 1.0)


def step(
    battery: Shepherd, soc: ArrayLike, setpoint_w: ArrayLike, hours: float, soh: ArrayLike = 1.0
) -> BatteryStep:
    """Follow a power set-point as far as the limits allow. Keep `hours` to about 0.1: it is one Euler step.

    `soh` is the share of cycle life left (eq. 12), not a measured capacity.
    """
    soc, setpoint_w = np.asarray(soc, dtype=float), np.asarray(setpoint_w, dtype=float)
    open_v = open_circuit_v(battery, soc)
    in_ohm, out_ohm = charge_ohm(battery, soc), discharge_ohm(battery, soc)
    whole_a = battery.capacity_ah / hours
    in_a = np.minimum(_charge_limit_a(battery, open_v, in_ohm), np.maximum(1 - soc, 0) * whole_a)
    out_a = np.minimum(open_v / (2 * out_ohm), np.maximum(soc - battery.soc_min, 0) * whole_a)
    charge_w, discharge_w = (open_v + in_ohm * in_a) * in_a, (open_v - out_ohm * out_a) * out_a

    power_w = np.minimum(np.maximum(setpoint_w, -charge_w), discharge_w)
    ohm = np.where(power_w < 0, in_ohm, out_ohm)
    # The smaller root of the quadratic, in the form that stays exact as the resistance nears zero.
    current_a = 2 * power_w / (open_v + np.sqrt(np.maximum(open_v**2 - 4 * ohm * power_w, 0)))
    moved = current_a / whole_a
    return BatteryStep(
        power_w=power_w,
        current_a=current_a,
        voltage_v=open_v - ohm * current_a,
        soc=np.minimum(soc - moved, 1.0),
        soh=np.asarray(soh) - np.abs(moved) / (2 * battery.cycles),
        joule_loss_w=ohm * current_a**2,
        available_charge_w=charge_w,
        available_discharge_w=discharge_w,
    )
