"""The thermostat behind a fake register or topic."""

import math
from functools import partial

from ems.devices import Setpoints
from ems.site.zone import Zone
from simulators.rig.link import Bench

SIDES = ("heating", "cooling")
SLEEP_S = 600.0
NARROW_RANGE_C = (17.0, 23.0)


class FakeThermostat:
    """It has no programme. It starts at the zone's most comfortable band, as people leave one."""

    def __init__(self, name: str, bench: Bench) -> None:
        self._name, self._bench = name, bench
        self._quirks = bench.quirks.get(name, set())
        zone: Zone = bench.terminals.building.rooms[name].zone
        lows_c, highs_c = zip(*map(zone.band_c, (None, zone.booked, *zone.comfort)), strict=True)
        self.setpoints_c = {"heating": max(lows_c), "cooling": max(min(highs_c), max(lows_c) + 1)}
        self.turn("heating", self.setpoints_c["heating"])

    def take(self, side: str, value_c: float) -> None:
        """A set-point from its link."""
        if self._name in self._bench.terminals.building.stuck or not math.isfinite(value_c):
            return
        if "whole-degrees" in self._quirks:
            value_c = float(math.floor(value_c))
        if "narrow-range" in self._quirks:
            value_c = min(max(value_c, NARROW_RANGE_C[0]), NARROW_RANGE_C[1])
        if "sleepy" in self._quirks:
            self._bench.later(SLEEP_S, partial(self.turn, side, value_c))
        else:
            self.turn(side, value_c)

    def turn(self, side: str, value_c: float) -> None:
        """As its dial does."""
        self.setpoints_c[side] = value_c
        self._bench.terminals.set_thermostat(self._name, Setpoints(*map(self.setpoints_c.get, SIDES)))


def thermostat_of(name: str, bench: Bench) -> FakeThermostat:
    """One for each zone. It keeps its set-points when its link restarts."""
    if name not in bench.thermostats:
        bench.thermostats[name] = FakeThermostat(name, bench)
    return bench.thermostats[name]
