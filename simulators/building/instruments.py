"""How the building's meters and sensors differ from the truth: noise, resolution and faults."""

from dataclasses import dataclass

import numpy as np

from ems.series import HOUR_S, Floats
from ems.site.schema import Simulation
from simulators.faults import Fault, Quantity

# A reading that jumps is by turns low, true, high and true, for this long each.
JUMP_S = 170.0
# The low and the high value. The temperatures are a DS18B20's on a bad wire and after a brown-out.
JUMPS: dict[Quantity, tuple[float, float]] = {"power": (0, 32767), "temperature": (0, 85), "soc": (0, 1)}


@dataclass(frozen=True)
class _Struck:
    fault: Fault
    since_s: float
    first_reading: float


class Instruments:
    def __init__(self, options: Simulation, rng: np.random.Generator) -> None:
        self._options, self._rng = options, rng
        self._struck: dict[tuple[str, Quantity], list[_Struck]] = {}

    @property
    def sound(self) -> bool:
        return not self._struck

    def strike(self, fault: Fault, name: str, true_value: float, now_s: float) -> None:
        first = self.read(name, fault.quantity, true_value, now_s)
        struck = _Struck(fault, now_s, true_value if first is None else first)
        self._struck.setdefault((name, fault.quantity), []).append(struck)

    def lift(self, fault: Fault, name: str) -> None:
        key = name, fault.quantity
        if left := [struck for struck in self._struck.pop(key, []) if struck.fault != fault]:
            self._struck[key] = left

    def read(self, name: str, quantity: Quantity, true_value: float, now_s: float) -> float | None:
        """None: it does not answer."""
        return self.distort(name, quantity, float(self.blur(quantity, true_value)), now_s)

    def blur(self, quantity: Quantity, true_values: Floats | float) -> Floats | float:
        """What a sound instrument reads."""
        options, values = self._options, true_values
        if quantity == "power":
            return values * (1 + self._noise(options.meter_noise, values))
        if quantity == "temperature":
            values = values + self._noise(options.temperature_noise_k, values)
        step = options.temperature_step_k if quantity == "temperature" else options.soc_step
        return np.round(values / step) * step if step else values

    def _noise(self, deviation: float, like: Floats | float) -> Floats | float:
        if not deviation:
            return 0.0
        return deviation * self._rng.standard_normal(None if isinstance(like, float) else np.shape(like))

    def distort(self, name: str, quantity: Quantity, value: float, now_s: float) -> float | None:
        """What its faults make of a sound reading."""
        for struck in self._struck.get((name, quantity), ()):
            elapsed_s, given = now_s - struck.since_s, struck.fault.value or 0.0
            match struck.fault.kind:
                case "silent":
                    return None
                case "frozen":
                    value = struck.first_reading
                case "wrong":
                    value = given
                case "drifting":
                    value += given * elapsed_s / HOUR_S
                case "jumping":
                    low, high = JUMPS[quantity]
                    value = (low, value, given or high, value)[int(elapsed_s // JUMP_S) % 4]
                case "reversed":
                    value = -value
                case "scaled":
                    value *= given
            if quantity == "soc":
                value = min(max(value, 0.0), 1.0)
        return value
