"""A generated day in 6-minute steps. Both planners' environments import this, so it needs only numpy."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

STEPS, STEP_H = 240, 0.1
HOUR = (np.arange(STEPS) + 0.5) * STEP_H
SOC_MIN, SOC_MAX, SOC_END = 0.1, 0.9, 0.5
MIDNIGHT_S = 1780272000  # 1 June 2026, UTC
# A daemon plans again each hour.
ROLL_STEPS = 10


@dataclass(frozen=True)
class Bank:
    capacity_wh: float
    power_w: float
    efficiency: float
    soc: float


@dataclass(frozen=True)
class OnOffLoad:
    power_w: float
    hours: int


@dataclass(frozen=True)
class Heater:
    """Each step adds `rise_k_per_h` at full power, and loses `loss_per_h` of the gap to outdoors."""

    power_w: float = 3000.0
    rise_k_per_h: float = 4.0
    loss_per_h: float = 0.1
    start_c: float = 20.0
    min_c: float = 19.0
    max_c: float = 23.0


@dataclass(frozen=True, eq=False)
class Case:
    import_price: Floats
    export_price: Floats
    pv_w: Floats
    load_w: Floats
    grid_limit_w: float
    banks: tuple[Bank, ...]
    on_off: tuple[OnOffLoad, ...] = ()
    heater: Heater | None = None
    start_step: int = 0
    """Steps from the first midnight to the start of the horizon. The day repeats."""

    @property
    def start_s(self) -> float:
        return MIDNIGHT_S + round(self.start_step * STEP_H * 3600)

    @property
    def outdoor_c(self) -> Floats:
        return np.roll(7 + 4 * np.sin(2 * np.pi * (HOUR - 9) / 24), -self.start_step)

    def cost(self, grid_w: Floats) -> float:
        return float(grid_w @ np.where(grid_w > 0, self.import_price, self.export_price)) * STEP_H / 1000

    def replanned(self, hours: int) -> "Case":
        """The case that many hours after midnight, with new forecasts.

        Each step's prices move by up to 10 %, all PV by up to 15 %, and the charge by up to 5 points.
        """
        rng, start_step = np.random.default_rng(hours), hours * ROLL_STEPS
        prices, moved_soc, sun = (
            rng.uniform(0.9, 1.1, STEPS),
            rng.uniform(-0.05, 0.05),
            rng.uniform(0.85, 1.15),
        )
        return replace(
            self,
            start_step=start_step,
            import_price=prices * np.roll(self.import_price, -start_step),
            export_price=prices * np.roll(self.export_price, -start_step),
            pv_w=sun * np.roll(self.pv_w, -start_step),
            load_w=np.roll(self.load_w, -start_step),
            banks=tuple(replace(b, soc=min(max(b.soc + moved_soc, SOC_MIN), SOC_MAX)) for b in self.banks),
        )


def _hump(hour: NDArray[np.floating], at_h: float, width_h: float) -> Floats:
    return np.exp(-(((hour - at_h) / width_h) ** 2)).astype(float)


def _day(banks: tuple[Bank, ...], negative: bool = False) -> Case:
    """One home for each battery, behind one meter."""
    homes, hour, rng = len(banks), np.floor(HOUR) + 0.5, np.random.default_rng(1)
    spot = 0.08 + 0.07 * _hump(hour, 8, 2) + 0.12 * _hump(hour, 19, 2.5) - 0.05 * _hump(hour, 13, 2.5)
    if negative:
        spot = np.where((hour > 11) & (hour < 15), -0.07 - 0.05 * _hump(hour, 13, 1.5), spot)
    sun = np.maximum(np.sin(np.pi * (HOUR - 6) / 14), 0) ** 1.5 * rng.uniform(0.7, 0.9, STEPS)
    use_w = (350 + 900 * _hump(HOUR, 7.5, 1) + 1600 * _hump(HOUR, 19.5, 2)) * rng.uniform(0.8, 1.2, STEPS)
    return Case(spot + 0.05, spot, 6000 * homes * sun, homes * use_w, 9000.0 * homes, banks)


def _unlike(count: int) -> tuple[Bank, ...]:
    rng = np.random.default_rng(count)
    ranges = ((5000, 15000), (2000, 6000), (0.9, 0.98), (0.3, 0.7))
    return tuple(Bank(*(float(rng.uniform(*limits)) for limits in ranges)) for _ in range(count))


_HOME = (Bank(10_000, 5000, 0.95, 0.5),)
CASES = {
    "battery": _day(_HOME),
    "negative": _day(_HOME, negative=True),
    "loads": replace(_day(_HOME), on_off=(OnOffLoad(3000, 4), OnOffLoad(750, 2)), heater=Heater()),
    "15-batteries": _day(_unlike(15)),
    "50-batteries": _day(_unlike(50)),
}
