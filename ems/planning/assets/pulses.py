"""On/off heating and cooling: whole pulses in place of a relaxed plan's fractions.

A day has too many to search, so this is sum-up rounding, with dwell times and a look ahead for comfort.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ems.planning.part import NEGLIGIBLE_KWH
from ems.series import Bools, Floats

# A pulse comes as soon as the relaxed plan is ahead by this share of one.
DEFICIT_SHARE = 0.02
TOLERANCE_K = 1e-6


@dataclass(frozen=True, eq=False)
class Actuator:
    """Heating or cooling, on equal steps. Temperatures are relative to the zone's free response."""

    sign: int
    """1 heats, and -1 cools."""
    cop: Floats
    kwh: Floats
    """Of a pulse; 0 where there can be none."""
    relaxed_kwh: Floats
    forced: Bools
    min_k: Floats
    max_k: Floats
    """The comfort band, times `sign`."""


class PulseRounder:
    def __init__(
        self, actuators: Mapping[str, Actuator], k_per_kwh: Floats, on_steps: int, off_steps: int
    ) -> None:
        """`k_per_kwh` is the rise at each step's end from heat in the first, for as long as that lasts."""
        self._actuators, self._k_per_kwh = actuators, k_per_kwh
        self._on_steps, self._off_steps = max(on_steps, 1), max(off_steps, 1)
        self._steps = steps = len(next(iter(actuators.values())).kwh)
        self._rise_k = np.zeros(steps)
        """From the pulses so far."""
        self._reachable_k = {name: self._effect_k(actuator, 0, steps) for name, actuator in actuators.items()}
        """The response if every step that is still undecided had a pulse."""
        self._deficit_kwh = dict.fromkeys(actuators, 0.0)

    def pulses(self, running: str | None, held_steps: int, spare_kwh: Floats) -> dict[str, Floats]:
        """Each actuator's kWh in each step. The unit stays as it is for `held_steps`.

        Only a pulse that comfort needs may take more than `spare_kwh`.
        """
        fixed = {name: np.zeros(self._steps) for name in self._actuators}
        for step in range(self._steps):
            for name, actuator in self._actuators.items():
                self._deficit_kwh[name] += actuator.relaxed_kwh[step]
            choice = running if step < held_steps else self._choose(step, running, spare_kwh)
            choice = next(
                (name for name, actuator in self._actuators.items() if actuator.forced[step]), choice
            )
            if choice and not self._actuators[choice].kwh[step]:
                choice = None
            for name, actuator in self._actuators.items():
                pulse_k = self._effect_k(actuator, step, 1)
                self._reachable_k[name][step:] -= pulse_k
                if name == choice:
                    self._rise_k[step:] += actuator.sign * pulse_k
                    fixed[name][step] = actuator.kwh[step]
                    self._deficit_kwh[name] -= actuator.kwh[step]
            if choice != running:
                running, held_steps = choice, step + (self._on_steps if choice else self._off_steps)
        return fixed

    @property
    def shortfall_k(self) -> float:
        """How far the pulses so far leave the zone from its band, at worst."""
        return max(
            float(np.max(its.min_k - its.sign * self._rise_k, initial=0.0))
            for its in self._actuators.values()
        )

    def _choose(self, step: int, running: str | None, spare_kwh: Floats) -> str | None:
        # A unit that runs must stop before it can reverse.
        names = [running] if running else list(self._actuators)
        for name in names:
            actuator = self._actuators[name]
            lost_k = self._effect_k(actuator, step, self._off_steps if running else 1)
            reach_k = actuator.sign * self._rise_k[step:] + self._reachable_k[name][step:] - lost_k
            short = (reach_k < actuator.min_k[step:] - TOLERANCE_K) & (lost_k > TOLERANCE_K)
            at_opposite_limit = actuator.sign * self._rise_k[step] >= actuator.max_k[step]
            if short.any() and not at_opposite_limit and (short[0] or self._fits(actuator, step, 1)):
                return name
        name = max(names, key=self._deficit_kwh.__getitem__)
        actuator, count = self._actuators[name], 1 if running else self._on_steps
        run = slice(step, step + count)
        has_room = (actuator.kwh[run] <= spare_kwh[run] + NEGLIGIBLE_KWH).all() and actuator.kwh[run].all()
        behind = self._deficit_kwh[name] > DEFICIT_SHARE * actuator.kwh[step]
        return name if behind and has_room and self._fits(actuator, step, count) else None

    def _fits(self, actuator: Actuator, step: int, count: int) -> bool:
        """Whether those pulses would not overshoot the band."""
        run = slice(step, step + count)
        rise_k = actuator.sign * self._rise_k[run] + self._effect_k(actuator, step, count)[:count]
        return bool((rise_k <= actuator.max_k[run] + TOLERANCE_K).all())

    def _effect_k(self, actuator: Actuator, step: int, count: int) -> Floats:
        """The response to `count` pulses from `step` on, at the end of that step and each later one."""
        run, left = slice(step, step + count), self._steps - step
        effect_k = np.convolve(actuator.kwh[run] * actuator.cop[run], self._k_per_kwh[:left])[:left]
        return np.append(effect_k, np.zeros(left - len(effect_k)))
