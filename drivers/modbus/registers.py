"""A register map: where a device keeps each value, and how it is coded."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.modbus.bus import TableName
from drivers.thermostat import SetpointRange
from ems.devices import BatteryMode, DeviceError
from ems.site.table import NonNegative, Number, Positive, Table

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

    @property
    def label(self) -> str:
        return f"{self.table} {self.address}"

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


class Flag(Register):
    """It is set if any bit of `mask` is, or with no mask, if it is negative."""

    mask: int | None = Field(None, ge=1, le=65535)

    def is_set(self, words: Sequence[int]) -> bool:
        return bool(self._ordered(words)[-1] & self.mask) if self.mask else (self.decode(words) or 0) < 0


class Measure(Register):
    optional: bool = False
    exponent_address: int | None = Field(None, ge=0, le=65535)
    negative_if: tuple[Flag, ...] = ()

    @property
    def exponent(self) -> Register | None:
        if self.exponent_address is None:
            return None
        return Register(address=self.exponent_address, table=self.table, type="int16")

    @property
    def parts(self) -> list[Register]:
        return [self, *self.negative_if, *filter(None, [self.exponent])]


Measures = Annotated[
    tuple[Measure, ...], BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)
]


class Writable(Register):
    table: Literal["holding", "coil"] = "holding"


def _check_fits(register: Register, value: float) -> None:
    try:
        register.encode(value)
    except DeviceError as error:
        raise ValueError(str(error)) from None


class Write(Writable):
    value: Number
    always: bool = False

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _check_fits(self, self.value)
        return self


class Relay(Writable):
    on: int = 1
    off: int = 0


class Setpoint(Writable):
    table: Literal["holding"] = "holding"
    before: tuple[Write, ...] = ()


class TemperatureSetpoint(Writable, SetpointRange):
    table: Literal["holding"] = "holding"

    @property
    def measure(self) -> Measure:
        return Measure(**self.model_dump(include=set(Register.model_fields)))


ModeValue = Number | Literal["watts", "surplus", "grid", "keep"] | Register
_MODE_VALUES = 'a number, "watts", "surplus", "grid", "keep", or a register to copy'


def _mode_value(given: object) -> object:
    """One message, in place of one for each type that it might have been."""
    is_number = isinstance(given, int | float) and not isinstance(given, bool) and math.isfinite(given)
    if not (is_number or isinstance(given, dict) or given in ("watts", "surplus", "grid", "keep")):
        raise ValueError(f"{given!r} is not known. Write {_MODE_VALUES}")
    return Register.model_validate(given) if isinstance(given, dict) else given


class ModeRegister(Writable):
    """What one register holds in each mode. With no value, it holds what it did before any mode was set."""

    table: Literal["holding"] = "holding"
    self_use: Annotated[ModeValue | None, BeforeValidator(_mode_value)] = None
    hold: Annotated[ModeValue | None, BeforeValidator(_mode_value)] = None
    charge: Annotated[ModeValue | None, BeforeValidator(_mode_value)] = None
    discharge: Annotated[ModeValue | None, BeforeValidator(_mode_value)] = None
    default: Annotated[ModeValue | None, BeforeValidator(_mode_value)] = None
    timed: bool = False
    from_grid: bool = False

    @property
    def values(self) -> tuple[ModeValue | None, ...]:
        return self.self_use, self.hold, self.charge, self.discharge

    def value(self, mode: BatteryMode, from_grid: bool) -> ModeValue | None:
        if mode == "charge" and self.from_grid and not from_grid:
            return "keep"
        return dict(zip(("self-use", "hold", "charge", "discharge"), self.values, strict=True))[mode]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for value in (*self.values, self.default):
            if isinstance(value, int | float):
                _check_fits(self, value)
        return self


class Plugged(Register):
    off: tuple[int, ...] = (0,)
    """The values that mean no car."""


class ChargerRegisters(Table):
    current_limit: Writable
    plugged: Plugged
    enable: Relay | None = None
    fallback: Writable | None = None
    timeout: Writable | None = None
    session_energy: Register | None = None
    driver_id: Register | None = None
    min_a: NonNegative = 6


class RegisterMap(Table):
    power: Measures = ()
    currents: Measures = Field(default=(), max_length=3)
    soc: Measure | None = None
    temperature: Measure | None = None
    switch: Relay | None = None
    setpoint: Setpoint | None = None
    heating: TemperatureSetpoint | None = None
    cooling: TemperatureSetpoint | None = None
    charger: ChargerRegisters | None = None
    release: tuple[Write, ...] = ()
    mode: tuple[ModeRegister, ...] = ()
    grid_power: Measures = ()
    revert_s: NonNegative = 0
    recheck_s: Positive = 60
    sunspec: Literal["meter", "inverter", "storage", "battery", "hybrid-storage"] | None = None
    invert: bool = False
    unit: int = Field(default=1, ge=0, le=255)
    connect_pause_s: NonNegative = 0
    advice: str | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        readings = self.power or self.currents or self.soc or self.temperature or self.heating or self.cooling
        if not (readings or self.switch or self.setpoint or self.mode or self.sunspec or self.charger):
            raise ValueError(
                "it describes nothing. Add [power], [soc], [temperature], [switch], [setpoint] or [heating]"
            )
        if self.charger and self.charger.fallback and not self.revert_s:
            raise ValueError("`fallback` needs `revert_s`, the time after which the charger returns to it")
        if (self.heating or self.cooling) and (self.setpoint or self.release or self.mode):
            raise ValueError(
                "a thermostat is released to its old set-points. Remove [setpoint], [[release]] and [[mode]]"
            )
        if self.heating and self.cooling and self.heating.address == self.cooling.address:
            raise ValueError("`heating` and `cooling` are one register. Keep the one that its mode uses")
        if self.mode and (self.setpoint or self.release):
            raise ValueError("[[mode]] takes the place of [setpoint] and [[release]]. Remove one kind")
        for name in ("hold", "charge") if self.mode else ():
            if all(getattr(register, name) in (None, "keep") for register in self.mode):
                raise ValueError(f"no [[mode]] has a value for `{name}`. Add one")
        follows = any(value in ("surplus", "grid") for register in self.mode for value in register.values)
        if follows and not (self.power and self.grid_power):
            raise ValueError('"surplus" and "grid" need the battery\'s [power] and [grid_power]. Add them')
        return self
