"""One set of Shepherd parameters for a measured charge and discharge."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, nnls

from ems.errors import InputError
from ems.identify.curves import Curve, CurveColumns, read_curve
from ems.identify.log import LogOptions
from ems.identify.result import Fit, Plot, rms, rounded
from ems.models.shepherd import Shepherd, terminal_v
from ems.series import Floats
from ems.site.storage import LaptopBattery
from ems.site.validate import validate

LINEAR = ("v0_v", "r_ohm", "k_ohm", "a_v")
POOR_SHARE = 0.03
"""An rms error over this share of the voltage earns a warning."""
LEAST_DROP = 1e-3
"""Of the voltage, across R at the discharge current. With none, the peak power would be infinite."""
_BLANK = Shepherd(0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0)


class _Cycle:
    """A discharge that starts full, then a charge that ends nearly so. Each curve weighs the same."""

    def __init__(self, charge: Curve, discharge: Curve) -> None:
        self.charge, self.discharge = charge, discharge
        self.split = len(discharge.voltage_v)
        self.current_a = np.append(discharge.current_a, -charge.current_a)
        self.voltage_v = np.append(discharge.voltage_v, charge.voltage_v)
        counts = [self.split, len(charge.voltage_v)]
        self.weight = np.repeat(np.power(counts, -0.5), counts)
        self.least_ohm = (
            LEAST_DROP * discharge.mean(discharge.voltage_v) / discharge.mean(discharge.current_a)
        )

    def model_v(self, battery: Shepherd, end_soc: float) -> Floats:
        drawn_ah = np.append(self.discharge.moved_ah, self.charge.total_ah - self.charge.moved_ah)
        soc = 1 - drawn_ah / battery.capacity_ah
        soc[self.split :] -= 1 - end_soc
        return terminal_v(battery, np.maximum(soc, 0.0), self.current_a)

    def battery(self, shape: Floats) -> Shepherd:
        """The voltage is linear in V0, R, K and A, so those are solved for and only the rest is searched."""
        decay, spare, end_soc = shape
        capacity_ah = self.discharge.total_ah * (1 + np.exp(spare))
        blank = replace(_BLANK, b_per_ah=np.exp(decay) / capacity_ah, capacity_ah=capacity_ah)
        terms = np.column_stack([self.model_v(replace(blank, **{name: 1.0}), end_soc) for name in LINEAR])
        floor = np.array([0.0, self.least_ohm, 0.0, 0.0])
        values = floor + nnls(terms * self.weight[:, None], (self.voltage_v - terms @ floor) * self.weight)[0]
        return replace(blank, **dict(zip(LINEAR, values.tolist(), strict=True)))

    def errors(self, shape: Floats) -> Floats:
        return (self.model_v(self.battery(shape), shape[2]) - self.voltage_v) * self.weight

    def fit(self) -> tuple[Shepherd, float]:
        starts = np.array(list(product(np.log([1.0, 3.0, 10.0, 40.0]), np.log([0.01, 0.05, 0.2]), [0.99])))
        best = sorted(starts, key=lambda start: rms(self.errors(start)))[:3]
        bounds = ([np.log(0.5), np.log(2e-3), 0.5], [np.log(300.0), 0.0, 1.0])
        shape = min(
            (least_squares(self.errors, start, bounds=bounds) for start in best), key=lambda r: r.cost
        ).x
        return self.battery(shape), float(shape[2])


def _site_keys(battery: Shepherd, charge: Curve, discharge: Curve) -> dict[str, float]:
    voltage_v = discharge.mean(discharge.voltage_v)
    steady_a = np.median(charge.current_a[charge.moved_ah <= charge.total_ah / 2 + charge.moved_ah[0]])
    keys = {
        "voltage_v": voltage_v,
        "capacity_wh": battery.capacity_ah * voltage_v,
        "charge_c": np.clip(steady_a / battery.capacity_ah, 0.05, 10),
        "max_voltage_ratio": np.clip(np.quantile(charge.voltage_v, 0.99) / voltage_v, 1, 2),
    }
    keys |= {name: getattr(battery, name) for name in (*LINEAR, "b_per_ah")}
    return {name: rounded(float(value)) for name, value in keys.items()}


def _block(keys: dict[str, float]) -> str:
    lines = [
        "# Paste under a [[fleet]]. For a [[battery]], call it [battery.shepherd] and move capacity_wh up.",
        "[fleet.battery]",
    ]
    return "\n".join(lines + [f"{name} = {value!r}" for name, value in keys.items()])


def _check_alike(charge: Curve, discharge: Curve, where: str) -> None:
    volts = charge.mean(charge.voltage_v), discharge.mean(discharge.voltage_v)
    if not (0.8 < volts[0] / volts[1] < 1.6 and 0.1 < charge.total_ah / discharge.total_ah < 10):
        raise InputError(
            f"{where}: the charge moves {charge.total_ah:.3g} Ah at {volts[0]:.3g} V, and the discharge "
            f"{discharge.total_ah:.3g} Ah at {volts[1]:.3g} V. Give logs of one battery, in the same units."
        )


def identify_battery(
    charge_file: Path, discharge_file: Path, columns: CurveColumns, options: LogOptions
) -> Fit:
    charge, charge_notes = read_curve(charge_file, True, columns, options)
    discharge, discharge_notes = read_curve(discharge_file, False, columns, options)
    where = f"{charge_file} and {discharge_file}"
    _check_alike(charge, discharge, where)
    cycle = _Cycle(charge, discharge)
    fitted, end_soc = cycle.fit()
    keys = _site_keys(fitted, charge, discharge)
    battery = validate(LaptopBattery, keys, f"{where}: the fit", Path()).shepherd(keys["capacity_wh"])
    model_v = cycle.model_v(battery, end_soc)
    errors_v = model_v - cycle.voltage_v
    parts = (
        ("discharge", discharge, slice(cycle.split), discharge_notes),
        ("charge", charge, slice(cycle.split, None), charge_notes),
    )
    figures = {"rmse_v": rms(errors_v)} | {
        f"{name}_rmse_v": rms(errors_v[rows]) for name, _, rows, _ in parts
    }
    warnings = [f"{name}: {line}" for name, _, _, notes in parts for line in notes.warnings]
    if charge.total_ah > 1.25 * discharge.total_ah:
        warnings.append(
            f"The charge puts in {charge.total_ah:.3g} Ah, but the discharge takes out only "
            f"{discharge.total_ah:.3g} Ah. The capacity is right only if that runs from full to empty."
        )
    if max(figures.values()) > POOR_SHARE * keys["voltage_v"]:
        warnings.append(
            "The fit is poor. Check that the discharge starts full, and that both logs are whole."
        )
    plots = [
        Plot(
            name.title(),
            "Charge moved (Ah)",
            "V",
            c.moved_ah,
            {"Measured": c.voltage_v, "Model": model_v[rows]},
        )
        for name, c, rows, _ in parts
    ]
    return Fit(
        "Shepherd battery",
        keys | {"capacity_ah": rounded(float(battery.capacity_ah))},
        figures | {"discharged_ah": discharge.total_ah, "charged_ah": charge.total_ah},
        f"The model is within {1000 * figures['rmse_v']:.0f} mV rms of the measured voltage.",
        _block(keys),
        plots,
        list(dict.fromkeys(charge_notes.assumed + discharge_notes.assumed)),
        warnings,
    )
