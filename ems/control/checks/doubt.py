"""Doubt in one instrument: when it begins, its alarm, and when trust returns."""

from collections import deque
from collections.abc import Mapping
from math import inf, isfinite
from typing import Any

from ems.alarms import Alarms
from ems.series import HOUR_S
from ems.site import Site
from ems.site.asset import Asset
from ems.site.wiring import Role

# Trust returns after this long with nothing against the instrument, if it has also shown that it works.
CALM_S = 900.0
# An instrument that has had no chance to show that is tried again after this long.
UNPROVEN_CALM_S = 3 * HOUR_S
# Impossible readings that are further apart than this are taken for separate glitches.
GLITCH_S = 1800.0
# This many leaps within that time, each between two looks this close, are no glitch.
LEAPS, LEAP_S = 4, 150.0


def device_label(site: Site, asset: Asset, *roles: Role) -> str:
    """As "hall.sensor", with the first of those roles in which the asset has a device."""
    present = {wired.role for wired in asset.devices()} if site.link else asset.traits.simulated_roles
    return f"{asset.name}.{next((role for role in roles if role in present), roles[0])}"


def watts(power_w: float) -> str:
    return f"{power_w / 1000:.1f} kW" if abs(power_w) >= 1000 else f"{power_w:.0f} W"


def numbers_of(check: object, names: tuple[str, ...]) -> dict[str, float]:
    """Those attributes, for JSON. One that is unset or infinite is left out, and so keeps its first value."""
    values = {name.lstrip("_"): getattr(check, name) for name in names}
    return {key: float(value) for key, value in values.items() if value is not None and isfinite(value)}


def restore_numbers(check: object, names: tuple[str, ...], memory: Mapping[str, Any]) -> None:
    for name in names:
        if name.lstrip("_") in memory:
            setattr(check, name, float(memory[name.lstrip("_")]))


class Doubt:
    def __init__(self, label: str, alarms: Alarms) -> None:
        self.label, self._alarms = label, alarms
        self.cause: str | None = None
        """Why the instrument is doubted. It opens the id of its alarm. None while it is trusted."""
        self._problem = ""
        self.accused_s = self._last_glitch_s = -inf
        self._first_glitch_s, self._glitches = inf, 0
        self._proven = False

    def recurs(self, now_s: float, times: int, over_s: float) -> bool:
        """Notes an impossible reading. One alone is only dropped: True once there have been that many."""
        if not 0 <= now_s - self._last_glitch_s <= max(GLITCH_S, 2 * over_s):
            self._first_glitch_s, self._glitches = now_s, 0
        self._last_glitch_s, self._glitches = now_s, self._glitches + 1
        return self.cause is not None or (self._glitches >= times and now_s - self._first_glitch_s >= over_s)

    def accuse(self, now_s: float, cause: str, problem: str) -> None:
        """`problem` follows the instrument's label in the alarm. The first cause stands until it is over."""
        self.renew(now_s)
        if self.cause is None:
            self.cause, self._problem = cause, problem
            self._alarms.set(f"{cause}:{self.label}", f"{self.label} {problem}")

    def renew(self, now_s: float) -> None:
        self.accused_s, self._proven = now_s, False

    def review(self, now_s: float, proof: bool, calm_s: float = CALM_S) -> None:
        """Nothing is against this reading. `proof`: a faulty instrument would hardly have given it."""
        self.accused_s, self._proven = min(self.accused_s, now_s), self._proven or proof
        if now_s - self.accused_s >= (calm_s if self._proven else UNPROVEN_CALM_S):
            self.clear()

    def clear(self) -> None:
        if self.cause is not None:
            self._alarms.set(f"{self.cause}:{self.label}", None)
            self.cause, self._glitches, self._last_glitch_s = None, 0, -inf

    def memory(self) -> dict[str, Any]:
        return {"cause": self.cause, "problem": self._problem, "accused_s": self.accused_s}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.accuse(float(memory["accused_s"]), str(memory["cause"]), str(memory["problem"]))


class Flicker:
    """Sees a sensor that leaps to and fro between cycles, which the cycles alone may miss for long."""

    def __init__(self, doubt: Doubt, leap: float) -> None:
        self._doubt, self._leap = doubt, leap
        self._last: tuple[float, float] | None = None
        self._leaps_s: deque[float] = deque(maxlen=LEAPS)

    def note(self, value: float | None, now_s: float) -> None:
        last, self._last = self._last, None if value is None else (value, now_s)
        if last and value is not None and abs(value - last[0]) > self._leap and now_s - last[1] <= LEAP_S:
            self._leaps_s.append(now_s)
            if len(self._leaps_s) == LEAPS and now_s - self._leaps_s[0] < GLITCH_S:
                problem = "leaps to and fro, so its asset is in its safe state. Check its wiring."
                self._doubt.accuse(now_s, "implausible", problem)
