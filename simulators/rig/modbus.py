"""A fake Modbus server, over TCP or RTU. It does not use pymodbus, as the driver does."""

import struct
from collections import defaultdict

from ems.errors import InputError
from ems.site.validate import read_toml
from ems.site.wiring import Link, Wired
from simulators.rig import registers
from simulators.rig.link import Bench, Line, Send
from simulators.rig.port import Feed, SocketPort, StreamLink, buffered
from simulators.rig.registers import Unit
from simulators.rig.sunspec import SunSpecChain

READS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
BAD_FUNCTION, BAD_ADDRESS, BAD_VALUE, NO_SUCH_UNIT = 0x01, 0x02, 0x03, 0x0B
MOST_REGISTERS, MOST_BITS = 125, 2000


def crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


def answer(unit: Unit, request: bytes) -> bytes:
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
    else:
        unit.write("holding", address, struct.unpack(f">{count}H", body[5:]))
    return body[:4]


class FakeModbus(StreamLink):
    def __init__(self, link: Link, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        settings = self.settings
        if "serial" in settings:
            self.serve_on(settings["serial"])
        else:
            self.port = SocketPort(settings["host"], settings.get("port", 502), self.where)
            self.place = self.port.place
        self._is_rtu = "serial" in settings or settings.get("framing") == "rtu"
        self._units = self._build_units()

    def forget(self) -> None:
        super().forget()
        self._units = self._build_units()

    def _build_units(self) -> dict[int, Unit]:
        units: dict[int, Unit] = defaultdict(Unit)
        chains = defaultdict(list)
        for wired in self.devices:
            number, profile = wired.device.settings.get("unit", 1), wired.device.settings.get("profile", "")
            if not profile:
                registers.add_coil(units[number], wired, self.bench)
            elif profile.endswith(".toml"):
                registers.add_map(
                    units[number], read_toml(self.bench.site.folder / profile), wired, self.bench
                )
            elif profile in registers.EASTRON_POWER:
                registers.add_eastron(units[number], wired, self.bench)
            elif profile.startswith("sunspec-"):
                chains[number].append(wired)
            else:
                raise InputError(
                    f"{wired.owner}.{wired.role}: the rig has no '{profile}'. Use a register map."
                )
        for number, roles in chains.items():
            SunSpecChain(units[number], roles, self.bench)
        return dict(units)

    def session(self, send: Send) -> Feed:
        take = self._take_rtu if self._is_rtu else self._take_tcp
        return buffered(take, send)

    def _take_tcp(self, unread: bytes, send: Send) -> int:
        size = 6 + int.from_bytes(unread[4:6])
        if len(unread) < max(size, 8):
            return 0
        if size < 8 or any(unread[2:4]):
            return len(unread)
        if not self.line.drops():
            unit, request = self._units.get(unread[6]), unread[7:size]
            reply = answer(unit, request) if unit else bytes([request[0] | 0x80, NO_SUCH_UNIT])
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
        if not self.line.drops() and (unit := self._units.get(unread[0])):
            reply = unread[:1] + answer(unit, unread[1 : size - 2])
            self.line.send(send, reply + crc(reply))
        return size
