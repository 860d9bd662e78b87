"""A register map: where a device keeps each value, and how it is coded."""

import math
import struct
from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.modbus.bus import TableName
from ems.devices import DeviceError
from ems.site.table import NonNegative, Number, Table

# Each type's struct code, and its usual code for "not available".
_TYPES: dict[str, tuple[str, int | None]] = {
    "uint16": ("H", 2**16 - 1),
    "int16": ("h", -(2**15)),
    "uint32": ("I", 2**32 - 1),
    "int32": ("i", -(2**31)),
    "uint64": ("Q", 2**64 - 1),
    "int64": ("q", -(2**63)),
    "float32": ("f", None),
    "float64": ("d", None),
}


class Register(Table):
    address: int = Field(ge=0, le=65535)
    table: TableName = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"] = "uint16"
    word_order: Literal["big", "little"] = "big"
    scale: Number = 1
    missing: int | None = None

    @model_validator(mode="after")
    def _can_be_coded(self) -> Self:
        if self.scale == 0:
            raise ValueError("`scale` cannot be 0")
        if self.table in ("coil", "discrete") and self.type != "uint16":
            raise ValueError(f"a {self.table} is one bit. Remove `type`")
        if self.address + self.count > 65536:
            raise ValueError("it ends past the last register, 65535. Check `address`")
        return self

    @property
    def count(self) -> int:
        return struct.calcsize(">" + _TYPES[self.type][0]) // 2

    def decode(self, words: Sequence[int]) -> float | None:
        """None if the device marks it as not available."""
        code, usual_missing = _TYPES[self.type]
        packed = struct.pack(f">{self.count}H", *self._ordered(words))
        (raw,) = struct.unpack(">" + code, packed)
        # Manuals give the code in hex, so it is also compared with the bare bits.
        is_missing = (
            raw == usual_missing if self.missing is None else self.missing in (raw, int.from_bytes(packed))
        )
        return None if is_missing or not math.isfinite(raw) else raw * self.scale + 0.0

    def encode(self, value: float) -> list[int]:
        raw = value / self.scale
        try:
            packed = struct.pack(">" + _TYPES[self.type][0], raw if "float" in self.type else round(raw))
        except (struct.error, OverflowError, ValueError):
            raise DeviceError(
                f"{value:g} does not fit the {self.type} at address {self.address}. Check `type` and `scale`."
            ) from None
        return self._ordered(struct.unpack(f">{self.count}H", packed))

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


class Writable(Register):
    table: Literal["holding", "coil"] = "holding"


class Write(Writable):
    value: Number

    @model_validator(mode="after")
    def _fits(self) -> Self:
        try:
            self.encode(self.value)
        except DeviceError as error:
            raise ValueError(str(error)) from None
        return self


class Relay(Writable):
    on: int = 1
    off: int = 0


class Setpoint(Writable):
    table: Literal["holding"] = "holding"
    before: tuple[Write, ...] = ()


class RegisterMap(Table):
    power: Register | None = None
    soc: Register | None = None
    temperature: Register | None = None
    switch: Relay | None = None
    setpoint: Setpoint | None = None
    release: tuple[Write, ...] = ()
    revert_s: NonNegative = 0

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if not (self.power or self.soc or self.temperature or self.switch or self.setpoint):
            raise ValueError(
                "it describes nothing. Add [power], [soc], [temperature], [switch] or [setpoint]"
            )
        return self
