"""On/off heating and cooling: whole pulses in place of a relaxed plan's fractions.

A day has too many of them to search, so they are chosen one step after another, looking ahead for comfort.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ems.planning.part import NEGLIGIBLE_KWH
from ems.series import Bools, Floats

# A pulse comes as soon as the relaxed plan is ahead by this share of one.
OWED_SHARE = 0.02
TOLERANCE_K = 1e-6


@dataclass(frozen=True, eq=False)
class Drive:
    """Heating or cooling, on equal steps. Temperatures are changes from what the zone would do by itself."""

    sign: int
    cop: Floats
    kwh: Floats
    """Of a pulse; 0 where there can be none."""
    wanted_kwh: Floats
    forced: Bools
    least_k: Floats
    """What comfort needs of it, in its own direction."""
    most_k: Floats


class Pulser:
    def __init__(self, drives: Mapping[str, Drive], k_per_kwh: Floats, on_steps: int, off_steps: int) -> None:
        """`k_per_kwh` is the rise at each step's end from heat in the first, for as long as that lasts."""
        self._drives, self._k_per_kwh = drives, k_per_kwh
        self._on_steps, self._off_steps = max(on_steps, 1), max(off_steps, 1)
        self._steps = steps = len(next(iter(drives.values())).kwh)
        self._rise_k = np.zeros(steps)
        """From the pulses so far."""
        self._left_k = {name: self._effect_k(drive, 0, steps) for name, drive in drives.items()}
        """From every pulse that is still open."""
        self._owed_kwh = dict.fromkeys(drives, 0.0)

    def pulses(self, running: str | None, held_steps: int, spare_kwh: Floats) -> dict[str, Floats]:
        """It stays as it is for `held_steps`. Only comfort may take more than `spare_kwh`."""
        fixed = {name: np.zeros(self._steps) for name in self._drives}
        for step in range(self._steps):
            for name, drive in self._drives.items():
                self._owed_kwh[name] += drive.wanted_kwh[step]
            choice = running if step < held_steps else self._choose(step, running, spare_kwh)
            choice = next((name for name, drive in self._drives.items() if drive.forced[step]), choice)
            if choice and not self._drives[choice].kwh[step]:
                choice = None
            for name, drive in self._drives.items():
                pulse_k = self._effect_k(drive, step, 1)
                self._left_k[name][step:] -= pulse_k
                if name == choice:
                    self._rise_k[step:] += drive.sign * pulse_k
                    fixed[name][step] = drive.kwh[step]
                    self._owed_kwh[name] -= drive.kwh[step]
            if choice != running:
                running, held_steps = choice, step + (self._on_steps if choice else self._off_steps)
        return fixed

    def _choose(self, step: int, running: str | None, spare_kwh: Floats) -> str | None:
        # A unit that runs must stop before it can reverse.
        names = [running] if running else list(self._drives)
        for name in names:
            drive = self._drives[name]
            lost_k = self._effect_k(drive, step, self._off_steps if running else 1)
            reach_k = drive.sign * self._rise_k[step:] + self._left_k[name][step:] - lost_k
            short = (reach_k < drive.least_k[step:] - TOLERANCE_K) & (lost_k > TOLERANCE_K)
            at_far_side = drive.sign * self._rise_k[step] >= drive.most_k[step]
            if short.any() and not at_far_side and (short[0] or self._fits(drive, step, 1)):
                return name
        name = max(names, key=self._owed_kwh.__getitem__)
        drive, count = self._drives[name], 1 if running else self._on_steps
        run = slice(step, step + count)
        has_room = (drive.kwh[run] <= spare_kwh[run] + NEGLIGIBLE_KWH).all() and drive.kwh[run].all()
        owed = self._owed_kwh[name] > OWED_SHARE * drive.kwh[step]
        return name if owed and has_room and self._fits(drive, step, count) else None

    def _fits(self, drive: Drive, step: int, count: int) -> bool:
        run = slice(step, step + count)
        rise_k = drive.sign * self._rise_k[run] + self._effect_k(drive, step, count)[:count]
        return bool((rise_k <= drive.most_k[run] + TOLERANCE_K).all())

    def _effect_k(self, drive: Drive, step: int, count: int) -> Floats:
        """Of that many pulses from that step on, at its end and each later one."""
        run, left = slice(step, step + count), self._steps - step
        effect_k = np.convolve(drive.kwh[run] * drive.cop[run], self._k_per_kwh[:left])[:left]
        return np.append(effect_k, np.zeros(left - len(effect_k)))
