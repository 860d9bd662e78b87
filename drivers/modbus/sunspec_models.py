"""SunSpec's chain of models, and the points in them that are used."""

import asyncio
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from drivers.modbus.bus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, RefusalError, Unit
from drivers.modbus.registers import Register
from ems.devices import DeviceError

BASES, MARKER, END = (40000, 0, 50000), [0x5375, 0x6E53], 0xFFFF
ABSENT_SIGNED = 0x8000
MOST_MODELS, MOST_WORDS = 100, 125
INVERTERS, METERS = (101, 102, 103, 111, 112, 113, 701), (201, 202, 203, 204, 211, 212, 213, 214)


@dataclass(frozen=True)
class Point:
    offset: int
    """From the model's ID register."""
    type: str = "uint16"
    factor_offset: int | None = None

    @property
    def size(self) -> int:
        return 2 if self.type.endswith("32") else 1


def _meter(power: Point, current: Point, size: int) -> dict[str, Point]:
    """Each phase's value follows the total."""
    points = {"W": power}
    for number, phase in enumerate("ABC", 1):
        points[f"Wph{phase}"] = replace(power, offset=power.offset + number * size)
        points[f"Aph{phase}"] = replace(current, offset=current.offset + number * size)
    return points


POINTS: dict[int, dict[str, Point]] = {
    **{model: {"W": Point(14, "int16", 15), "St": Point(38)} for model in INVERTERS[:3]},
    **{model: {"W": Point(22, "float32"), "St": Point(48)} for model in INVERTERS[3:6]},
    **{model: _meter(Point(18, "int16", 22), Point(2, "int16", 6), 1) for model in METERS[:4]},
    **{model: _meter(Point(28, "float32"), Point(2, "float32"), 2) for model in METERS[4:]},
    120: {"WRtg": Point(3, "uint16", 4)},
    121: {"WMax": Point(2, "uint16", 22)},
    123: {"WMaxLimPct": Point(5, "uint16", 23), "WMaxLimPct_RvrtTms": Point(7), "WMaxLim_Ena": Point(9)},
    124: {
        "WChaMax": Point(2, "uint16", 18),
        "StorCtl_Mod": Point(5),
        "ChaState": Point(8, "uint16", 22),
        "OutWRte": Point(12, "int16", 25),
        "InWRte": Point(13, "int16", 25),
        "InOutWRte_RvrtTms": Point(15),
        "ChaGriSet": Point(17),
    },
    701: {"InvSt": Point(4), "W": Point(10, "int16", 116)},
    702: {"WMaxRtg": Point(2, "uint16", 45), "WMax": Point(26, "uint16", 45)},
    704: {
        "WMaxLimPctEna": Point(14),
        "WMaxLimPct": Point(15, "uint16", 54),
        "WMaxLimPctEnaRvrt": Point(17),
        "WMaxLimPctRvrtTms": Point(18, "uint32"),
    },
    802: {
        "WHRtg": Point(3, "uint16", 53),
        "SoC": Point(11, "uint16", 56),
        "V": Point(34, "uint16", 59),
        "W": Point(47, "int16", 63),
    },
}


@dataclass(frozen=True)
class Model:
    """A model as read in one request, so that each value goes with its scale factor."""

    unit: Unit
    address: int
    words: list[int]

    @property
    def number(self) -> int:
        return self.words[0]

    def get(self, name: str) -> float | None:
        register = self._register(name)
        if register is None:
            return None
        return register.decode(self.words[register.address - self.address :][: register.count])

    def need(self, name: str) -> float:
        if (value := self.get(name)) is None:
            raise self._lacks(name)
        return value

    def holds(self, name: str, value: float) -> bool:
        """As nearly as its scale factor allows."""
        register, present = self._register(name), self.get(name)
        return bool(register and present is not None and register.encode(present) == register.encode(value))

    def can_write(self, name: str) -> bool:
        return self._register(name) is not None

    async def write(self, **values: float) -> None:
        """Neighbouring points, in one request."""
        words, addresses = [], []
        for name, value in values.items():
            if (register := self._register(name)) is None:
                raise self._lacks(f"The scale factor of {name}")
            words += register.encode(value)
            addresses.append(register.address)
        await self.unit.write("holding", addresses[0], words, "+".join(values))

    def _register(self, name: str) -> Register | None:
        point, exponent = POINTS[self.number][name], 0
        if point.factor_offset is not None:
            exponent = (self.words[point.factor_offset] ^ 0x8000) - 0x8000
        if abs(exponent) > 10:
            return None
        return Register.model_validate(
            {"address": self.address + point.offset, "type": point.type, "scale": 10.0**exponent}
        )

    def _lacks(self, name: str) -> DeviceError:
        return DeviceError(f"{self.unit}: {name} in model {self.number} is not available. It may be asleep.")


class Chain:
    """Finds a unit's models at first use, and again whenever they are not where they were."""

    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self._addresses: dict[int, int] = {}
        self._lengths: dict[int, int] = {}
        self._maker: str | None = None
        self._walking = asyncio.Lock()
        self._headers: dict[int, list[int]] = {}

    def has(self, number: int) -> bool:
        """As far as is known from the last read."""
        return number in self._addresses

    def length(self, number: int) -> int:
        return self._lengths[number]

    async def maker(self) -> str:
        if self._maker is None:
            if not self._addresses:
                await self.locate(1)
            words = await self._read_if_there(self._addresses[1] + 2, 16) if self.has(1) else []
            self._maker = text(words)
        return self._maker

    async def locate(self, *wanted: int) -> tuple[int, int]:
        """The number and address of the first of these models that the unit has."""
        async with self._walking:
            if not self._addresses.keys() & wanted:
                self._addresses, self._maker = await self.walk(), None
            addresses = self._addresses
        number = next((number for number in wanted if number in addresses), None)
        if number is None:
            raise DeviceError(
                f"{self.unit} has the SunSpec models {_listed(addresses)}, and none of {_listed(wanted)}. "
                "Check `profile`, and `unit`: a meter often has its own."
            )
        return number, addresses[number]

    async def read(self, *wanted: int, length: int = 0) -> Model:
        """The first of these models that the unit has: `length` registers, or as far as its points go."""
        number, address = await self.locate(*wanted)
        points = POINTS.get(number, {}).values()
        length = length or max(
            max(point.offset + point.size, (point.factor_offset or 0) + 1) for point in points
        )
        words: list[int] = []
        for start in range(0, length, MOST_WORDS):
            words += await self._read_if_there(address + start, min(length - start, MOST_WORDS))
        if not words and points:
            words = await self._read_point_by_point(number, address, length)
        if words[:1] != [number] or len(words) < length:
            self._addresses = {}
            raise DeviceError(
                f"{self.unit}: model {number} has moved or is cut short. It will be searched for."
            )
        return Model(self.unit, address, words)

    async def _read_point_by_point(self, number: int, address: int, length: int) -> list[int]:
        """One register that cannot be read makes a device refuse the whole block."""
        words = (await self._read_if_there(address, 2) + [END] * length)[:length]
        for point in POINTS[number].values() if words[0] == number else ():
            absent = [ABSENT_SIGNED] if point.type == "int16" else [END] * point.size
            read = await self._read_if_there(address + point.offset, point.size)
            words[point.offset : point.offset + point.size] = read or absent
            if point.factor_offset:
                read = await self._read_if_there(address + point.factor_offset, 1)
                words[point.factor_offset] = read[0] if read else ABSENT_SIGNED
        return words

    async def walk(self) -> dict[int, int]:
        """Each model's address, by its number."""
        for base in BASES:
            if await self._header(base) == MARKER:
                break
        else:
            self._headers = {}
            raise DeviceError(
                f"{self.unit} has no SunSpec marker at {_listed(BASES)}. Enable it, and check `unit`."
            )
        addresses: dict[int, int] = {}
        address = base + 2
        for _ in range(MOST_MODELS):
            header = await self._header(address)
            if not header or header[0] in (0, END):
                break
            if addresses.setdefault(header[0], address) == address:
                self._lengths[header[0]] = header[1]
            address += 2 + header[1]
        self._headers = {}
        return addresses

    async def _header(self, address: int) -> list[int]:
        """A walk goes on where a lost frame broke it off: on a poor line, it might never end in one go."""
        if address not in self._headers:
            self._headers[address] = await self._read_if_there(address, 2)
        return self._headers[address]

    async def _read_if_there(self, address: int, count: int) -> list[int]:
        try:
            return await self.unit.read("holding", address, count) if address + count <= 65536 else []
        except RefusalError as refusal:
            if refusal.code not in (ILLEGAL_ADDRESS, ILLEGAL_VALUE):
                raise
            return []


def text(words: Sequence[int]) -> str:
    return struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode("ascii", "ignore").strip()


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
