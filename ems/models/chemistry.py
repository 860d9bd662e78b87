"""Shepherd parameters from three points of a discharge curve, with presets that scale to any pack.

The method is that of Tremblay et al. (2007), which the PREDIS paper cites. The presets are round figures
for a typical cell of each kind, not any maker's data: `ems identify battery` fits a real one.
"""

from dataclasses import dataclass

import numpy as np

from ems.models.shepherd import Shepherd


@dataclass(frozen=True)
class Datasheet:
    """Voltages are ratios to the rated voltage, currents are C-rates, and `drawn` is a share of capacity."""

    test_c: float
    full_ratio: float
    exponential_drawn: float
    exponential_ratio: float
    nominal_drawn: float
    nominal_ratio: float
    drop_at_1c: float
    """Ohmic voltage drop at 1 C."""
    charge_c: float
    max_voltage_ratio: float
    cycles: float
    cutoff_c: float = 0.03


CHEMISTRIES = {
    # The charge rate, highest voltage and life of Li-ion are those of the paper's laptop.
    "li-ion": Datasheet(0.5, 1.10, 0.60, 0.985, 0.90, 0.92, 0.03, 0.7, 1.13, 1200),
    "lifepo4": Datasheet(0.5, 1.07, 0.05, 1.02, 0.90, 0.97, 0.015, 0.5, 1.14, 4000),
    "lead-acid": Datasheet(0.2, 1.06, 0.10, 1.02, 0.80, 0.97, 0.05, 0.2, 1.20, 500),
    "ni-cd": Datasheet(0.2, 1.14, 0.25, 1.04, 0.95, 0.95, 0.02, 0.5, 1.25, 1000),
    "ni-mh": Datasheet(0.2, 1.17, 0.20, 1.06, 0.95, 0.96, 0.02, 0.5, 1.25, 600),
}


def from_datasheet(sheet: Datasheet, voltage_v: float, capacity_wh: float) -> Shepherd:
    """The battery whose discharge at the test current passes through the sheet's three points."""
    capacity_ah = capacity_wh / voltage_v
    current_a = sheet.test_c * capacity_ah
    r_ohm = sheet.drop_at_1c * voltage_v / capacity_ah
    decay = 3 / sheet.exponential_drawn  # the zone ends after three time constants
    drawn = np.array([0.0, sheet.exponential_drawn, sheet.nominal_drawn])
    volts = voltage_v * np.array([sheet.full_ratio, sheet.exponential_ratio, sheet.nominal_ratio])
    terms = np.column_stack([np.ones(3), np.exp(-decay * drawn), -current_a / (1 - drawn)])
    v0_v, a_v, k_ohm = np.linalg.solve(terms, volts + r_ohm * current_a).tolist()
    return Shepherd(
        v0_v=v0_v,
        r_ohm=r_ohm,
        k_ohm=k_ohm,
        a_v=a_v,
        b_per_ah=decay / capacity_ah,
        capacity_ah=capacity_ah,
        max_current_a=sheet.charge_c * capacity_ah,
        max_voltage_v=sheet.max_voltage_ratio * voltage_v,
        cutoff_current_a=sheet.cutoff_c * capacity_ah,
        cycles=sheet.cycles,
    )
