"""A fake Modbus server, over TCP or RTU. It does not use pymodbus, as the driver does."""

import itertools
import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable

from ems.errors import InputError
from ems.site.validate import read_toml
from ems.site.wiring import LinkTable, Wired
from simulators.rig import registers
from simulators.rig.hybrids import HYBRIDS
from simulators.rig.link import Bench, Line, Send
from simulators.rig.port import Feed, SocketPort, StreamLink, buffered
from simulators.rig.registers import Unit
from simulators.rig.sunspec import SunSpecChain

READS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
BAD_FUNCTION, BAD_ADDRESS, BAD_VALUE, BUSY, NO_SUCH_UNIT = 0x01, 0x02, 0x03, 0x06, 0x0B
MOST_REGISTERS, MOST_BITS = 125, 2000
FOLLOW_S, SHORTEST_REAL_FOLLOW_S = 5.0, 0.05
HUAWEI_DEAF_S, HUAWEI_BUSY_EVERY = 1.5, 50
# The named profiles that are SunSpec underneath: its kind of device, the usual unit, and the quirks.
SUNSPEC_PROFILES = {
    "fronius-gen24-grid": ("meter", 200, ()),
    "fronius-gen24-pv": ("inverter", 1, ("fronius", "hybrid")),
    "fronius-gen24-battery": ("storage", 1, ("fronius", "hybrid")),
    "solaredge-grid": ("meter", 1, ("solaredge",)),
}


def crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


def answer(unit: Unit, request: bytes) -> bytes:
    for action in unit.on_request:
        action()
    try:
        return request[:1] + _serve(unit, request[0], request[1:])
    except NotImplementedError:
        refusal = BAD_FUNCTION
    except KeyError:
        refusal = BAD_ADDRESS
    except (ValueError, struct.error):
        refusal = BAD_VALUE
    return bytes([request[0] | 0x80, refusal])


def _serve(unit: Unit, function: int, body: bytes) -> bytes:
    if function not in (*READS, 5, 6, 15, 16):
        raise NotImplementedError
    address, count = struct.unpack_from(">HH", body)
    if function in READS:
        if not 0 < count <= (MOST_BITS if function < 3 else MOST_REGISTERS):
            raise ValueError("too many")
        values = unit.read(READS[function], address, count)
        if function < 3:
            data = sum(bool(bit) << i for i, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}H", *values)
        return bytes([len(data)]) + data
    if function == 5:
        unit.write("coil", address, [(0x0000, 0xFF00).index(count)])
    elif function == 6:
        unit.write("holding", address, [count])
    elif function == 15:
        bits = int.from_bytes(body[5:], "little")
        unit.write("coil", address, [bits >> i & 1 for i in range(count)])
    elif address in unit.single_only:
        raise KeyError(address)
    else:
        unit.write("holding", address, struct.unpack(f">{count}H", body[5:]))
    return body[:4]


class FakeModbus(StreamLink):
    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        settings = self.settings
        if "serial" in settings:
            self.serve_on(settings["serial"])
        else:
            self.port = SocketPort(settings["host"], settings.get("port", 502), self.where)
            self.place = self.port.place
        self._is_rtu = "serial" in settings or settings.get("framing") == "rtu"
        profiles = [wired.device.settings.get("profile", "") for wired in devices]
        self._is_huawei = bench.shows("huawei", *devices) or any(p.startswith("huawei-") for p in profiles)
        self._requests = itertools.count(1)
        self._client: Send | None = None
        self._earlier_writes: Counter[str] = Counter()
        self._followers: list[Callable[[], None]] = []
        self.units = self._build_units()

    def forget(self) -> None:
        super().forget()
        self._earlier_writes = Counter(self.writes())
        self.units = self._build_units()

    def writes(self) -> dict[str, int]:
        counts = self._earlier_writes.copy()
        for number, unit in self.units.items():
            counts.update({f"unit {number} {table} {at}": n for (table, at), n in unit.writes.items()})
        return dict(counts)

    async def run(self) -> None:
        while self._followers:
            self.follow()
            await self.bench.pause(FOLLOW_S, SHORTEST_REAL_FOLLOW_S)

    def follow(self) -> None:
        """What hybrid inverters do by their own meters."""
        for follower in self._followers:
            follower()

    def _build_units(self) -> dict[int, Unit]:
        units: dict[int, Unit] = defaultdict(Unit)
        chains: dict[int, list[tuple[str, Wired]]] = defaultdict(list)
        quirks: dict[int, set[str]] = defaultdict(set)
        hybrids: dict[tuple[int, str], dict[str, Wired]] = defaultdict(dict)
        for wired in self.devices:
            settings = wired.device.settings
            number: int = settings.get("unit", 1)
            profile: str = settings.get("profile", "")
            maker, _, part = profile.rpartition("-")
            part = "grid" if part == "meter" and maker != "sunspec" else part
            if "coil" in settings:
                registers.add_coil(units[number], wired, self.bench)
            elif not profile:
                registers.add_map(units[number], settings, wired, self.bench)
            elif profile.endswith(".toml"):
                register_map = read_toml(self.bench.site.folder / profile)
                number = settings.get("unit", register_map.get("unit", 1))
                registers.add_map(units[number], register_map, wired, self.bench)
            elif profile in registers.EASTRON_POWER:
                registers.add_eastron(units[number], wired, self.bench)
            elif maker == "sunspec" or f"{maker}-{part}" in SUNSPEC_PROFILES:
                kind, usual, its_quirks = SUNSPEC_PROFILES.get(f"{maker}-{part}", (part, 1, ()))
                number = settings.get("unit", usual)
                chains[number].append((kind, wired))
                quirks[number] |= {*its_quirks, *self.bench.quirks.get(wired.owner, ())}
            elif maker in HYBRIDS:
                hybrids[settings.get("unit", HYBRIDS[maker].unit_id), maker][part] = wired
            else:
                raise InputError(
                    f"{wired.owner}.{wired.role}: the rig has no '{profile}'. Use a register map."
                )
        self._followers = []
        for number, roles in chains.items():
            self._followers += SunSpecChain(units[number], roles, self.bench, quirks[number]).followers
        for (number, maker), parts in hybrids.items():
            self._followers.append(HYBRIDS[maker](units[number], parts, self.bench).follow)
        return dict(units)

    def session(self, send: Send) -> Feed:
        feed = buffered(self._take_rtu if self._is_rtu else self._take_tcp, send)
        if not self._is_huawei or self._is_rtu:
            return feed
        self._client, deaf_until = send, time.monotonic() + HUAWEI_DEAF_S / self.bench.speed

        def feed_a_huawei(data: bytes) -> None:
            """It serves only its latest client, after a while."""
            if self._client is send and time.monotonic() >= deaf_until:
                feed(data)

        return feed_a_huawei

    def _take_tcp(self, unread: bytes, send: Send) -> int:
        size = 6 + int.from_bytes(unread[4:6])
        if len(unread) < max(size, 8):
            return 0
        if size < 8 or any(unread[2:4]):
            return len(unread)
        if not self.line.drops():
            unit, request = self.units.get(unread[6]), unread[7:size]
            is_busy = self._is_huawei and next(self._requests) % HUAWEI_BUSY_EVERY == 0
            refusal = bytes([request[0] | 0x80, BUSY if is_busy else NO_SUCH_UNIT])
            reply = answer(unit, request) if unit and not is_busy else refusal
            self.line.send(send, unread[:4] + (len(reply) + 1).to_bytes(2) + unread[6:7] + reply)
        return size

    def _take_rtu(self, unread: bytes, send: Send) -> int:
        if len(unread) < 8:
            return 0
        size = 9 + unread[6] if unread[1] in (15, 16) else 8
        if len(unread) < size:
            return 0
        if crc(unread[: size - 2]) != unread[size - 2 : size]:
            return 1
        if not self.line.drops() and (unit := self.units.get(unread[0])):
            reply = unread[:1] + answer(unit, unread[1 : size - 2])
            self.line.send(send, reply + crc(reply))
        return size
