"""Fake SunSpec inverters, meters and batteries. Offsets count from each model's ID register."""

import math
import struct
from collections.abc import Callable

from ems.site.wiring import Wired
from simulators.rig.link import Bench
from simulators.rig.registers import Unit

BASE = 40000
NOT_IMPLEMENTED = 0xFFFF
LENGTHS = {1: 66, 103: 50, 120: 26, 121: 30, 123: 24, 124: 24, 203: 105, 802: 62}
PERCENT_SF = -2


class Model:
    def __init__(self, unit: Unit, address: int) -> None:
        self._unit, self._address = unit, address

    def __getitem__(self, offset: int) -> int:
        """As an int16."""
        word = self._unit.get("holding", self._address + offset)[0]
        return word - 0x10000 if word & 0x8000 else word

    def put(self, words: dict[int, int]) -> None:
        for offset, word in words.items():
            self._unit.put("holding", self._address + offset, [word])

    def measure(self, offset: int, scale_offset: int, value: Callable[[], float]) -> None:
        """The scale factor follows the value, as on some real inverters, so both must be read together."""

        def words() -> list[int]:
            watts = value()
            exponent = max(math.ceil(math.log10(max(abs(watts), 1) / 32000)), -2)
            self.put({scale_offset: exponent})
            return [round(watts / 10**exponent)]

        self._unit.measure("holding", self._address + offset, words)

    def on_write(self, offsets: tuple[int, ...], action: Callable[[], None]) -> None:
        for offset in offsets:
            self._unit.on_write("holding", self._address + offset, action)


class SunSpecChain:
    """All the SunSpec devices that share one unit id."""

    def __init__(self, unit: Unit, roles: list[Wired], bench: Bench) -> None:
        self._unit, self._bench, self._next = unit, bench, BASE + 2
        unit.put("holding", BASE, struct.unpack(">2H", b"SunS"))
        names = b"Simulated".ljust(32, b"\0") + b"Rig".ljust(96, b"\0")
        self._add(1).put(dict(enumerate(struct.unpack(">64H", names), 2)))
        builders = {"inverter": self._inverter, "meter": self._meter}
        builders |= dict.fromkeys(("storage", "battery"), self._storage)
        chosen = {
            builders[w.device.settings["profile"].removeprefix("sunspec-")]: w for w in _meters_last(roles)
        }
        for build, wired in chosen.items():
            build(wired)
        unit.put("holding", self._next, [NOT_IMPLEMENTED, 0])

    def _add(self, model_id: int) -> Model:
        address, length = self._next, LENGTHS[model_id]
        self._unit.put("holding", address, [model_id, length, *[NOT_IMPLEMENTED] * length])
        self._next += 2 + length
        return Model(self._unit, address)

    def _power(self, wired: Wired, sign: int = 1) -> Callable[[], float]:
        return lambda: sign * (self._bench.measure("power", wired) or 0.0)

    def _meter(self, wired: Wired) -> None:
        self._add(203).measure(18, 22, self._power(wired))

    def _inverter(self, wired: Wired) -> None:
        inverter = self._add(103)
        inverter.measure(14, 15, self._power(wired))
        inverter.put({38: 4})
        panels = self._bench.terminals.building.panels.get(wired.owner)
        rated_w = wired.device.settings.get("rated_w") or (panels and panels.pv.peak_w) or 10_000
        rated, exponent = _scaled(rated_w)
        self._add(120).put({2: 4, 3: rated, 4: exponent})
        self._add(121).put({2: rated, 22: exponent})
        controls = self._add(123)
        controls.put({5: 10_000, 6: 0, 7: 0, 8: 0, 9: 0, 23: PERCENT_SF})

        def obey() -> None:
            ceiling_w = controls[5] / 10_000 * rated_w if controls[9] == 1 else None
            self._bench.set_power_w(wired.owner, ceiling_w, controls[7] & 0xFFFF)

        if panels:
            controls.on_write((5, 9), obey)

    def _storage(self, wired: Wired) -> None:
        bench, name = self._bench, wired.owner
        bank = bench.terminals.building.batteries[name].battery.bank
        rated_w = wired.device.settings.get("rated_w") or max(bank.charge_w, bank.discharge_w)
        rated, exponent = _scaled(rated_w)
        controls, battery = self._add(124), self._add(802)
        controls.put({2: rated, 18: exponent, 5: 0, 12: 10_000, 13: 10_000, 14: 0, 15: 0, 16: 0, 17: 0})
        controls.put({25: PERCENT_SF})
        battery.put({17: 0, 22: 3, 34: 512, 59: -1})
        for model, offset, scale_offset in ((controls, 8, 22), (battery, 11, 56)):
            model.measure(offset, scale_offset, lambda: 100 * (bench.measure("soc", wired) or 0.0))
        battery.measure(47, 63, self._power(wired, -1))

        def obey() -> None:
            # The rates are limits. On its own the bank would rest, so it does the least that they allow.
            mode = controls[5]
            highest = controls[13] if mode & 1 else 10_000
            lowest = -controls[12] if mode & 2 else -10_000
            power_w = min(max(0, lowest), highest) / 10_000 * rated_w
            allowed_w = power_w if controls[17] == 1 else min(power_w, 0.0)
            bench.set_power_w(name, allowed_w if mode else None, controls[15] & 0xFFFF)

        controls.on_write((5, 12, 13, 17), obey)


def _meters_last(roles: list[Wired]) -> list[Wired]:
    """The last of each kind is the one served, and it is the meter whose `invert` counts."""
    return sorted(roles, key=lambda wired: wired.role == "meter")


def _scaled(watts: float) -> tuple[int, int]:
    exponent = max(math.ceil(math.log10(max(watts, 1) / 60_000)), 0)
    return round(watts / 10**exponent), exponent
