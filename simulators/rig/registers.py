"""The registers of one Modbus unit, and the devices that are plain tables: coils, Eastron meters, maps."""

import math
import struct
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ems.errors import InputError
from ems.site.wiring import Wired
from simulators.rig.link import VOLTS, Bench, relay_of
from simulators.rig.thermostats import SIDES, thermostat_of

TYPES = {
    "uint16": "H",
    "int16": "h",
    "uint32": "I",
    "int32": "i",
    "uint64": "Q",
    "int64": "q",
    "float32": "f",
    "float64": "d",
}
EASTRON_POWER = {
    "eastron-sdm120": 0x0C,
    "eastron-sdm230": 0x0C,
    "eastron-sdm72": 0x34,
    "eastron-sdm630": 0x34,
}
EASTRON_REGISTERS = 0x158

Point = Mapping[str, Any]


class Unit:
    """Tables are "holding", "input", "coil" and "discrete". An address that is in none is refused."""

    def __init__(self) -> None:
        self.cells: dict[tuple[str, int], int] = {}
        self._measured: dict[tuple[str, int], tuple[int, Callable[[], Sequence[int]]]] = {}
        self._written: dict[tuple[str, int], list[Callable[[], None]]] = {}
        self.writes: Counter[tuple[str, int]] = Counter()
        """By the first address of each request."""
        self.on_request: list[Callable[[], None]] = []
        # Makers' quirks, by holding address.
        self.unreadable: set[int] = set()
        self.write_only: set[int] = set()
        self.single_only: set[int] = set()
        """They refuse function 16."""
        self.never_zero: set[int] = set()

    def put(self, table: str, address: int, words: Sequence[int]) -> None:
        self.cells.update({(table, address + i): word & 0xFFFF for i, word in enumerate(words)})

    def get(self, table: str, address: int, count: int = 1) -> list[int]:
        return [self.cells[table, address + i] for i in range(count)]

    def measure(self, table: str, address: int, words: Callable[[], Sequence[int]]) -> None:
        self._measured[table, address] = len(first := words()), words
        self.put(table, address, first)

    def on_write(self, table: str, address: int, action: Callable[[], None]) -> None:
        self._written.setdefault((table, address), []).append(action)

    def read(self, table: str, address: int, count: int) -> list[int]:
        """Raises `KeyError` for an address that it does not have."""
        for (its_table, first), (size, words) in self._measured.items():
            if its_table == table and first < address + count and address < first + size:
                self.put(table, first, words())
        addresses = range(address, address + count) if table == "holding" else range(0)
        if self.unreadable.intersection(addresses):
            raise KeyError(address)
        cells = self.get(table, address, count)
        for hidden in self.write_only.intersection(addresses):
            cells[hidden - address] = 0xFFFF
        return cells

    def write(self, table: str, address: int, words: Sequence[int]) -> None:
        self.get(table, address, len(words))
        if table == "holding" and address in self.never_zero and not any(words):
            raise ValueError("out of range")
        self.writes[table, address] += 1
        self.put(table, address, words)
        actions = (a for i in range(len(words)) for a in self._written.get((table, address + i), ()))
        for action in dict.fromkeys(actions):
            action()


def _layout(point: Point) -> tuple[str, int, struct.Struct]:
    return (
        point.get("table", "holding"),
        point["address"],
        struct.Struct(">" + TYPES[point.get("type", "uint16")]),
    )


def to_words(point: Point, value: float | None) -> list[int]:
    """None, or a value that does not fit, becomes the code for "not available"."""
    code = _layout(point)[2]
    letter, bits = code.format[-1], 8 * code.size
    missing = math.nan if letter in "fd" else -(1 << bits - 1) if letter.islower() else (1 << bits) - 1
    missing = point.get("missing", missing)
    raw = missing if value is None else value / point.get("scale", 1)
    try:
        packed = code.pack(raw if letter in "fd" else round(raw))
    except (struct.error, OverflowError):
        packed = code.pack(missing if letter in "fd" else round(missing))
    words = [word for (word,) in struct.iter_unpack(">H", packed)]
    return words[::-1] if point.get("word_order") == "little" else words


def stored(unit: Unit, point: Point) -> float:
    table, address, code = _layout(point)
    words = unit.get(table, address, code.size // 2)
    words = words[::-1] if point.get("word_order") == "little" else words
    return float(code.unpack(struct.pack(f">{len(words)}H", *words))[0] * point.get("scale", 1))


def add_coil(unit: Unit, wired: Wired, bench: Bench) -> None:
    inverted = bool(wired.device.settings.get("invert"))
    point = {
        "table": "coil",
        "address": wired.device.settings["coil"],
        "on": 1 - inverted,
        "off": 0 + inverted,
    }
    _add_switch(unit, point, wired, bench)


def add_eastron(unit: Unit, wired: Wired, bench: Bench) -> None:
    address = EASTRON_POWER[wired.device.settings["profile"]]
    point = {"address": address, "type": "float32"}
    unit.put("input", 0, [0] * EASTRON_REGISTERS)
    unit.put("input", 0x00, to_words(point, 230.0))
    unit.put("input", 0x46, to_words(point, 50.0))
    unit.measure("input", address, lambda: to_words(point, bench.measure("power", wired)))
    phases = 1 if address == 0x0C else 3

    def phase_words(phase: int, is_power: bool) -> list[int]:
        current_a = bench.currents_a(wired, phases)[phase]
        return to_words(point, VOLTS * current_a if is_power else abs(current_a))

    for phase in range(phases):
        unit.measure("input", 0x06 + 2 * phase, partial(phase_words, phase, False))
        if phases > 1:
            unit.measure("input", 0x0C + 2 * phase, partial(phase_words, phase, True))


def add_map(unit: Unit, register_map: Mapping[str, Any], wired: Wired, bench: Bench) -> None:
    def words(quantity: str) -> list[int]:
        return to_words(register_map[quantity], bench.measure(quantity, wired))

    if {"mode", "sunspec"} & register_map.keys() or isinstance(register_map.get("power"), list):
        raise InputError(
            f"{wired.owner}.{wired.role}: the rig cannot play a map of your own with modes, `sunspec` or a "
            "sum of powers. Try the site with a built-in profile."
        )
    for quantity in {"power", "soc", "temperature"} & register_map.keys():
        table, address, _ = _layout(register_map[quantity])
        unit.measure(table, address, partial(words, quantity))
    if "switch" in register_map and relay_of(wired):
        _add_switch(unit, register_map["switch"], wired, bench)
    if "setpoint" in register_map and wired.role == "control":
        _add_setpoint(unit, register_map, wired, bench)
    for side in SIDES if wired.role == "thermostat" else ():
        if side in register_map:
            _add_temperature_setpoint(unit, register_map[side], side, wired, bench)


def _add_temperature_setpoint(unit: Unit, point: Point, side: str, wired: Wired, bench: Bench) -> None:
    thermostat, (table, address, _) = thermostat_of(wired.owner, bench), _layout(point)
    unit.measure(table, address, lambda: to_words(point, thermostat.setpoints_c[side]))
    unit.on_write(table, address, lambda: thermostat.take(side, round(stored(unit, point), 4)))


def _add_switch(unit: Unit, point: Point, wired: Wired, bench: Bench) -> None:
    table, address, _ = _layout(point)
    on, off = point.get("on", 1), point.get("off", 0)
    relay = relay_of(wired) or wired.owner
    unit.measure(table, address, lambda: to_words(point, on if bench.terminals.is_on(relay) else off))
    unit.on_write(table, address, lambda: bench.switch(relay, stored(unit, point) == on))


def _add_setpoint(unit: Unit, register_map: Mapping[str, Any], wired: Wired, bench: Bench) -> None:
    """A set-point counts only once the `before` writes are in place."""
    setpoint, releases = register_map["setpoint"], register_map.get("release", [])
    conditions = setpoint.get("before", [])
    revert_s = wired.device.settings.get("revert_s", register_map.get("revert_s", 0))

    def in_place(points: Sequence[Point]) -> bool:
        return all(math.isclose(stored(unit, point), point["value"]) for point in points)

    def obey() -> None:
        if in_place(conditions):
            bench.set_power_w(wired.owner, stored(unit, setpoint), revert_s)

    def release() -> None:
        if in_place(releases):
            bench.set_power_w(wired.owner, None)

    for point in (setpoint, *conditions, *releases):
        unit.put(*_layout(point)[:2], to_words(point, 0))
    unit.on_write(*_layout(setpoint)[:2], obey)
    for point in releases[-1:]:
        unit.on_write(*_layout(point)[:2], release)
