"""Values in chargers' messages. Many break the schema in small ways, so each is checked here instead."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

POWER, CURRENT, ENERGY = "Power.Active.Import", "Current.Import", "Energy.Active.Import.Register"
# For each measurand: its units' factors, and the most that any charger could give.
SCALES = {
    POWER: ({"": 1, "w": 1, "kw": 1000}, 2e6),
    CURRENT: ({"": 1, "a": 1}, 2e3),
    ENERGY: ({"": 1, "wh": 1, "kwh": 1000}, 1e12),
}
PHASES = ("L1", "L2", "L3")
DRAWING_A = 1.0
LONGEST_TEXT = 50


def number(value: object) -> float | None:
    try:
        result = float(value) if isinstance(value, str | int | float) else math.nan
    except (ValueError, OverflowError):
        return None
    return result if math.isfinite(result) else None


def whole(value: object) -> int | None:
    result = number(value)
    return None if result is None or abs(result) >= 2**31 else int(result)


def text(value: object) -> str:
    given = str(value)[:LONGEST_TEXT] if isinstance(value, str | int | float) else ""
    return "".join(filter(str.isprintable, given)).strip()


def tables(value: object) -> list[dict[str, Any]]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def stamp(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Measured:
    power_w: float | None
    currents_a: tuple[float, ...] | None
    energy_wh: float | None

    @classmethod
    def of(cls, meter_values: object, voltage_v: float) -> "Measured":
        """From a MeterValues message. Power and currents stand in for each other."""
        found = _samples(meter_values)
        power_w, currents_a = _total(found[POWER]), _by_phase(found[CURRENT])
        if currents_a is None and (phases_w := _by_phase(found[POWER])):
            currents_a = tuple(phase_w / voltage_v for phase_w in phases_w)
        if currents_a is None and (current_a := found[CURRENT].get("")) is not None:
            # One current for the whole charger: the power tells how many phases carry it.
            count = round((power_w or 0.0) / voltage_v / max(current_a, DRAWING_A))
            currents_a = (current_a,) * min(max(count, 1), len(PHASES))
        if power_w is None and currents_a is not None:
            power_w = sum(currents_a) * voltage_v
        return cls(power_w, currents_a, _total(found[ENERGY]))


def _samples(meter_values: object) -> dict[str, dict[str, float]]:
    """By measurand and by phase, where "" is all phases. A later sample replaces an earlier one."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for moment in tables(meter_values):
        for sample in tables(moment.get("sampledValue")):
            measurand, value = text(sample.get("measurand")) or ENERGY, number(sample.get("value"))
            if measurand not in SCALES or value is None:
                continue
            factors, most = SCALES[measurand]
            value *= factors.get(text(sample.get("unit")).lower(), math.nan)
            phase = text(sample.get("phase")).removesuffix("-N")
            # The inlet may be the whole station's, or the building's.
            is_second_best = sample.get("location") == "Inlet" and phase in found[measurand]
            if abs(value) <= most and not is_second_best:
                found[measurand][phase] = max(value, 0.0)
    return found


def _by_phase(samples: dict[str, float]) -> tuple[float, ...] | None:
    return tuple(samples.get(phase, 0.0) for phase in PHASES) if samples.keys() & PHASES else None


def _total(samples: dict[str, float]) -> float | None:
    phases = _by_phase(samples)
    return samples.get("") or (sum(phases) if phases else samples.get(""))
