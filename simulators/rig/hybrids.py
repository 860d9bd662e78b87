"""Fake hybrid inverters, in their makers' own registers. Left alone, each one's battery follows the grid."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ems.site.wiring import Wired
from simulators.rig.link import Bench
from simulators.rig.registers import Unit, stored, to_words

SELF_USE = (-math.inf, math.inf)


def _point(address: int, kind: str = "uint16", **keys: Any) -> dict[str, Any]:
    return {"address": address, "type": kind, **keys}


def _low_first(address: int, kind: str, **keys: Any) -> dict[str, Any]:
    return _point(address, kind, word_order="little", **keys)


class Hybrid:
    """`parts` has the devices that the site reads as its "grid", "pv" and "battery"."""

    unit_id = 1
    timer_s = math.inf
    """How long a command lasts."""

    def __init__(self, unit: Unit, parts: Mapping[str, Wired], bench: Bench) -> None:
        self._unit, self._parts, self._bench = unit, parts, bench
        self._points: dict[int, dict[str, Any]] = {}
        self._commanded_s = -math.inf
        self._power_w: float | None = None
        self._bank = bench.terminals.building.batteries.get(
            parts["battery"].owner if "battery" in parts else ""
        )
        self.rated_w = max(self._bank.bank.charge_w, self._bank.bank.discharge_w) if self._bank else 5000
        self.lay_out()

    def lay_out(self) -> None:
        raise NotImplementedError

    def window_w(self) -> tuple[float, float]:
        """The lowest and highest power that its registers leave the battery."""
        raise NotImplementedError

    def grid_target_w(self) -> float:
        return 0.0

    def follow(self) -> None:
        if self._bank is None:
            return
        terminals, name = self._bench.terminals, self._parts["battery"].owner
        surplus_w = terminals.true_power_w(name) - terminals.true_power_w("grid")
        lowest_w, highest_w = self.window_w()
        power_w = min(max(surplus_w + self.grid_target_w(), lowest_w), highest_w)
        if self._power_w is None or abs(power_w - self._power_w) > 0.5:
            self._power_w = power_w
            terminals.set_power_w(name, power_w)

    def __getitem__(self, address: int) -> float:
        return stored(self._unit, self._points[address])

    @property
    def is_commanded(self) -> bool:
        return self._bench.now() - self._commanded_s < self.timer_s

    def watts(self, part: str) -> float:
        return self._bench.measure("power", self._parts[part]) or 0.0 if part in self._parts else 0.0

    def percent(self) -> float:
        return 100 * (self._bench.measure("soc", self._parts["battery"]) or 0.0) if self._bank else 0.0

    def shows(self, point: dict[str, Any], value: Callable[[], float | None]) -> None:
        self._unit.measure(point.get("table", "holding"), point["address"], lambda: to_words(point, value()))

    def takes(self, point: dict[str, Any], value: float, is_command: bool = False) -> None:
        address = point["address"]
        self._points[address] = point
        self._unit.put("holding", address, to_words(point, value))

        def obey() -> None:
            if is_command:
                self._commanded_s = self._bench.now()
            self.follow()

        self._unit.on_write("holding", address, obey)

    def from_pv_w(self, power_w: float) -> float:
        """A forced charge, while charging from the grid is forbidden."""
        return min(power_w, self._bench.pv_w())


class Sma(Hybrid):
    unit_id, timer_s = 3, 300

    def lay_out(self) -> None:
        for address, part in ((30865, "grid"), (31393, "battery")):
            self._one_way(_point(address, "int32", table="input"), part, 1)
            self._one_way(_point(address + 2, "int32", table="input"), part, -1)
        for address, share in ((30773, 0.6), (30961, 0.4), (30967, 0.0)):
            self._string(address, share)
        self.shows(_point(30845, "uint32"), self.percent)
        for address in (40189, 40191):
            self.takes(_point(address, "uint32"), self.rated_w)
        for address in (40236, 40793, 40795, 40797, 40799, 40801):
            self.takes(_point(address, "uint32"), 0, is_command=True)
            self._unit.write_only |= {address, address + 1}

    def _one_way(self, point: dict[str, Any], part: str, sign: int) -> None:
        self.shows(point, lambda: max(sign * self.watts(part), 0))

    def _string(self, address: int, share: float) -> None:
        self.shows(_point(address, "int32"), lambda: share * self.watts("pv") or None)

    def window_w(self) -> tuple[float, float]:
        if not self.is_commanded:
            return SELF_USE
        forced = {2289: (self[40793], self[40795]), 2290: (-self[40799], -self[40797])}
        return forced.get(round(self[40236]), (-self[40799], self[40795]))


class Kostal(Hybrid):
    unit_id, timer_s = 71, 60

    def lay_out(self) -> None:
        self.shows(_low_first(252, "float32"), lambda: self.watts("grid"))
        self.shows(_low_first(1066, "float32"), lambda: self.watts("pv"))
        self.shows(_point(582, "int16"), lambda: -self.watts("battery"))
        self.shows(_point(514), self.percent)
        self.takes(_low_first(1034, "float32"), 0, is_command=True)

    def window_w(self) -> tuple[float, float]:
        return (-self[1034], -self[1034]) if self.is_commanded else SELF_USE


class SolarEdge(Hybrid):
    def lay_out(self) -> None:
        self.shows(_point(40100, "int16"), lambda: self.watts("pv") - self.watts("battery"))
        self.shows(_point(40101, "int16"), lambda: 0)
        self.shows(_low_first(0xE174, "float32"), lambda: self.watts("battery"))
        self.shows(_low_first(0xE184, "float32"), self.percent)
        for address, value in ((0xE004, 1), (0xE005, 0), (0xE00A, 0)):
            self.takes(_point(address), value)
        self.takes(_low_first(0xE00B, "uint32"), 3600)
        self.takes(_point(0xE00D), 0, is_command=True)
        for address in (0xE00E, 0xE010):
            self.takes(_low_first(address, "float32"), self.rated_w)

    def window_w(self) -> tuple[float, float]:
        self.timer_s, charge_w, discharge_w = self[0xE00B], self[0xE00E], self[0xE010]
        if self[0xE004] != 4:
            return SELF_USE
        if not self.is_commanded:
            return SELF_USE if self[0xE00A] == 7 else (0, 0)
        forced_w = charge_w if self[0xE005] else self.from_pv_w(charge_w)
        windows = {3: (forced_w, forced_w), 4: (-discharge_w, -discharge_w), 7: (-discharge_w, charge_w)}
        return windows.get(round(self[0xE00D]), (0, 0))


class Huawei(Hybrid):
    def lay_out(self) -> None:
        self.shows(_point(37113, "int32"), lambda: -self.watts("grid"))
        self.shows(_point(32064, "int32"), lambda: self.watts("pv"))
        self.shows(_point(37765, "int32"), lambda: self.watts("battery"))
        self.shows(_point(37760), lambda: 10 * self.percent())
        for address, value in ((37048, self.rated_w), (47077, 0.99 * self.rated_w), (47247, 0), (47249, 0)):
            self.takes(_point(address, "uint32"), value)
        for address, value in ((47083, 0), (47087, 0), (47246, 1)):
            self.takes(_point(address), value)
        self.takes(_point(47100), 0, is_command=True)

    def window_w(self) -> tuple[float, float]:
        self.timer_s = 60 * self[47083]
        command = self[47100] if self.is_commanded and self[47246] == 0 else 0
        if command == 0:
            return -self[47077], math.inf
        charge_w = self[47247] if self[47087] else self.from_pv_w(self[47247])
        power_w = charge_w if command == 1 else -min(self[47249], self[47077])
        return power_w, power_w


class Sungrow(Hybrid):
    """With the old firmware, whose battery power has no sign."""

    def lay_out(self) -> None:
        self.shows(_low_first(13009, "int32", table="input"), lambda: -self.watts("grid"))
        self.shows(_low_first(5016, "uint32", table="input"), lambda: self.watts("pv"))
        self.shows(_point(13000, table="input"), lambda: 2 if self.watts("battery") > 0 else 4)
        self.shows(_point(13020, table="input"), lambda: abs(self.watts("battery")) / 40)
        self.shows(_point(13021, table="input"), lambda: abs(self.watts("battery")))
        self.shows(_point(13022, table="input"), lambda: 10 * self.percent())
        self.shows(_point(5627, table="input"), lambda: self.rated_w / 100)
        for address, value in ((13049, 0), (13050, 0xCC), (13051, 0), (33047, 0.99 * self.rated_w / 10)):
            self.takes(_point(address), value)
        self._unit.never_zero.add(33047)

    def window_w(self) -> tuple[float, float]:
        most_out_w = 10 * self[33047]
        if self[13049] == 0:
            return -most_out_w, math.inf
        power_w = {0xAA: self[13051], 0xBB: -min(self[13051], most_out_w)}.get(round(self[13050]), 0)
        return power_w, power_w


class GoodWe(Hybrid):
    unit_id = 247

    def lay_out(self) -> None:
        self.shows(_point(36025, "int32"), lambda: -self.watts("grid"))
        self.shows(_point(35105, "uint32"), lambda: 0.6 * self.watts("pv"))
        self.shows(_point(35109, "uint32"), lambda: 0.4 * self.watts("pv"))
        for address in (35113, 35117):
            self.shows(_point(address, "uint32"), lambda: None)
        self.shows(_point(35182, "int32"), lambda: -self.watts("battery"))
        self.shows(_point(37007), self.percent)
        self.takes(_point(47511), 1)
        self.takes(_point(47512), 0)

    def window_w(self) -> tuple[float, float]:
        power_w = {11: self[47512], 12: -self[47512]}.get(round(self[47511]), 0)
        return SELF_USE if self[47511] == 1 else (power_w, power_w)


class Victron(Hybrid):
    unit_id = 100

    def lay_out(self) -> None:
        for address in (820, 821, 822):
            self.shows(_point(address, "int16"), lambda: self.watts("grid") / 3)
        self._unit.put("holding", 808, [0] * 6)
        self.shows(_point(811), lambda: 0.5 * self.watts("pv"))
        self.shows(_point(850), lambda: 0.5 * self.watts("pv"))
        self.shows(_point(842, "int16"), lambda: self.watts("battery"))
        self.shows(_point(843), self.percent)
        self.takes(_point(2700, "int16"), 20)
        self.takes(_point(2716, "int32"), 0, is_command=True)

    def window_w(self) -> tuple[float, float]:
        return SELF_USE

    def grid_target_w(self) -> float:
        # A real one hunts around its target. A grid that never moved would look like a frozen meter.
        hunting_w = 3 * math.sin(self._bench.now())
        return hunting_w + (self[2716] if self.is_commanded else self[2700])


HYBRIDS: dict[str, type[Hybrid]] = {
    "sma": Sma,
    "kostal": Kostal,
    "solaredge": SolarEdge,
    "huawei": Huawei,
    "sungrow": Sungrow,
    "goodwe": GoodWe,
    "victron": Victron,
}
