"""Fake SunSpec inverters, meters and batteries. Offsets count from each model's ID register."""

import itertools
import math
import struct
from collections.abc import Callable
from functools import partial

from ems.site.wiring import Wired
from simulators.rig.link import VOLTS, Bench
from simulators.rig.registers import Unit

BASE = 40000
NOT_IMPLEMENTED = 0xFFFF
LENGTHS = {1: 66, 103: 50, 120: 26, 121: 30, 123: 24, 124: 24, 160: 88, 203: 105, 802: 62}
LENGTHS |= {701: 153, 702: 50, 704: 65}
MAKERS = {"sma": "SMA", "kostal": "KOSTAL", "fronius": "Fronius", "solaredge": "SolarEdge"}
NULL_FRAME_EVERY = 7
PERCENT_SF = -2


class Model:
    def __init__(self, unit: Unit, address: int) -> None:
        self._unit, self.address = unit, address

    def __getitem__(self, offset: int) -> int:
        """As an int16."""
        word = self._unit.get("holding", self.address + offset)[0]
        return word - 0x10000 if word & 0x8000 else word

    def put(self, words: dict[int, int]) -> None:
        for offset, word in words.items():
            self._unit.put("holding", self.address + offset, [word])

    def measure(self, offset: int, scale_offset: int, value: Callable[[], float]) -> None:
        """The scale factor follows the value, as on some real inverters, so both must be read together."""
        self.measure_all(offset, scale_offset, lambda: [value()])

    def measure_all(self, offset: int, scale_offset: int, values: Callable[[], list[float]]) -> None:
        """Neighbours that share a scale factor."""

        def words() -> list[int]:
            found = values()
            exponent = max(math.ceil(math.log10(max(*map(abs, found), 1) / 32000)), -2)
            self.put({scale_offset: exponent})
            return [round(value / 10**exponent) for value in found]

        self._unit.measure("holding", self.address + offset, words)

    def put_text(self, offset: int, size: int, text: str) -> None:
        self.put(dict(enumerate(struct.unpack(f">{size}H", text.encode().ljust(2 * size, b"\0")), offset)))

    def on_write(self, offsets: tuple[int, ...], action: Callable[[], None]) -> None:
        for offset in offsets:
            self._unit.on_write("holding", self.address + offset, action)


class SunSpecChain:
    """All the SunSpec devices that share one unit id."""

    def __init__(self, unit: Unit, roles: list[tuple[str, Wired]], bench: Bench, quirks: set[str]) -> None:
        self._unit, self._bench, self._quirks, self._next = unit, bench, quirks, BASE + 2
        self.followers: list[Callable[[], None]] = []
        unit.put("holding", BASE, struct.unpack(">2H", b"SunS"))
        common = self._add(1, 65 if "solaredge" in quirks else None)
        common.put_text(2, 16, next((name for quirk, name in MAKERS.items() if quirk in quirks), "Simulated"))
        common.put_text(18, 48, "Rig")
        builders = {"inverter": self._inverter, "meter": self._meter}
        builders |= dict.fromkeys(("storage", "battery"), self._storage)
        # The last of each kind is the one served, and it is the meter whose `invert` counts.
        chosen = {builders[kind]: wired for kind, wired in sorted(roles, key=lambda r: r[1].role == "meter")}
        if "solaredge" in quirks and self._inverter not in chosen:
            self._add(103)
        for build in (self._inverter, self._storage, self._meter):
            if build in chosen:
                build(chosen[build])
        if "hybrid" in quirks:
            self._modules(chosen.get(self._inverter))
        unit.put("holding", self._next, [NOT_IMPLEMENTED, 0])

    def _add(self, model_id: int, length: int | None = None) -> Model:
        address, length = self._next, length or LENGTHS[model_id]
        self._unit.put("holding", address, [model_id, length, *[NOT_IMPLEMENTED] * length])
        self._next += 2 + length
        return Model(self._unit, address)

    def _power(self, wired: Wired, sign: int = 1) -> Callable[[], float]:
        return lambda: sign * (self._bench.measure("power", wired) or 0.0)

    def _meter(self, wired: Wired) -> None:
        meter, sign = self._add(203), -1 if "solaredge" in self._quirks else 1
        currents_a = partial(self._bench.currents_a, wired)
        meter.measure_all(3, 6, lambda: [abs(current_a) for current_a in currents_a()])
        total_w = self._power(wired, sign)
        meter.measure_all(18, 22, lambda: [total_w(), *(sign * VOLTS * a for a in currents_a())])

    def _battery_w(self) -> float:
        """What a hybrid's battery takes from its DC side."""
        terminals = self._bench.terminals
        name = next(iter(terminals.building.batteries), None)
        return terminals.power_w(name) or 0.0 if name and "hybrid" in self._quirks else 0.0

    def _modules(self, pv: Wired | None) -> None:
        model, pv_w = self._add(160), self._power(pv) if pv else lambda: 0.0
        model.put({4: 0, 8: 4})
        modules: dict[str, Callable[[], float]] = {
            "MPPT 1": lambda: 0.6 * pv_w(),
            "MPPT 2": lambda: 0.4 * pv_w(),
            "StCha 3": self._battery_w,
            "StDisCha 4": lambda: -self._battery_w(),
        }
        for offset, (name, power_w) in zip(range(10, 90, 20), modules.items(), strict=True):
            model.put_text(offset + 1, 8, name)
            self._unit.measure("holding", model.address + offset + 11, partial(_unsigned, power_w))

    def _inverter(self, wired: Wired) -> None:
        panels, pv_w = self._bench.terminals.building.panels.get(wired.owner), self._power(wired)
        rated_w = wired.device.settings.get("rated_w") or (panels and panels.pv.peak_w) or 10_000
        rated, exponent = _scaled(rated_w)
        if "sunspec-700" in self._quirks:
            inverter = self._add(701)
            inverter.measure(10, 116, lambda: pv_w() - self._battery_w())
            inverter.put({3: 1, 4: 3})
            self._add(702).put({2: rated, 45: exponent})
            controls, offsets = self._add(704), (15, 14, 19)
            controls.put({14: 0, 15: 10_000, 16: 10_000, 17: 0, 18: 0, 19: 0, 54: PERCENT_SF})
        else:
            inverter = self._add(103)
            inverter.measure(14, 15, lambda: pv_w() - self._battery_w())
            inverter.put({38: 4})
            self._add(120).put({2: 4, 3: rated, 4: exponent})
            self._add(121).put({2: rated, 22: exponent})
            controls, offsets = self._add(123), (5, 9, 7)
            controls.put({5: 10_000, 6: 0, 7: 0, 8: 0, 9: 0, 23: PERCENT_SF})
            self._add_quirks(inverter, controls)
        if panels:
            self._obey_limit(wired.owner, rated_w, controls, *offsets)

    def _add_quirks(self, inverter: Model, controls: Model) -> None:
        unit, at = self._unit, controls.address
        if "sma" in self._quirks:
            unit.unreadable |= {at + 6, at + 8}
            unit.write_only |= {at + 5, at + 7}
            controls.put({23: 0x8000})
        if "kostal" in self._quirks:
            unit.single_only |= {at + 5, at + 7, at + 9}
            controls.put({9: 1})
            controls.on_write((9,), lambda: controls.put({9: 1}))
        if "fronius" in self._quirks and "hybrid" not in self._quirks:
            reads = itertools.count(1)

            def state() -> list[int]:
                is_null = next(reads) % NULL_FRAME_EVERY == 0
                inverter.put(dict.fromkeys(range(2, 38), 0) if is_null else {24: 1})
                return [7 if is_null else 4]

            unit.measure("holding", inverter.address + 38, state)

    def _obey_limit(
        self, name: str, rated_w: float, controls: Model, limit: int, enable: int, timer: int
    ) -> None:
        bench, is_fronius = self._bench, "fronius" in self._quirks
        limit_w: float | None = None
        until_s = math.inf

        def restart_timer() -> None:
            nonlocal until_s
            until_s = bench.now() + (controls[timer] & 0xFFFF or math.inf)

        def follow() -> None:
            """The limit is on AC power, so what a hybrid's battery takes comes on top."""
            left_s = until_s - bench.now()
            ceiling_w = None if limit_w is None or left_s <= 0 else max(limit_w + self._battery_w(), 0.0)
            bench.set_power_w(name, ceiling_w, left_s if 0 < left_s < math.inf else 0.0)

        def obey() -> None:
            nonlocal limit_w
            limit_w = controls[limit] / 10_000 * rated_w if controls[enable] == 1 else None
            restart_timer()
            follow()

        def hear_any_request() -> None:
            if limit_w is not None and bench.now() < until_s:
                restart_timer()
                follow()

        controls.on_write((enable,) if is_fronius else (limit, enable), obey)
        if is_fronius:
            self._unit.on_request.append(hear_any_request)
        if "hybrid" in self._quirks:
            self.followers.append(follow)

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
            allowed_w = power_w if controls[17] == 1 else min(power_w, bench.pv_w())
            bench.set_power_w(name, allowed_w if mode else None, controls[15] & 0xFFFF)

        controls.on_write((5, 12, 13, 17), obey)


def _unsigned(power_w: Callable[[], float]) -> list[int]:
    return [min(max(round(power_w()), 0), NOT_IMPLEMENTED - 1)]


def _scaled(watts: float) -> tuple[int, int]:
    exponent = max(math.ceil(math.log10(max(watts, 1) / 60_000)), 0)
    return round(watts / 10**exponent), exponent
