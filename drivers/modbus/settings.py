"""The keys of a Modbus device."""

from typing import Self

from pydantic import Field, model_validator

from drivers.modbus.registers import Measure, TemperatureSetpoint
from ems.site.table import Positive, Table

INLINE_REGISTERS = ("heating", "cooling", "temperature")


class UnitSettings(Table):
    unit: int = Field(1, ge=0, le=255)
    coil: int | None = Field(None, ge=0, le=65535)
    profile: str | None = None
    heating: TemperatureSetpoint | None = None
    cooling: TemperatureSetpoint | None = None
    temperature: Measure | None = None
    invert: bool = False
    max_power_w: Positive = 1_000_000
    revert_s: int | None = Field(None, ge=0, le=65534)
    rated_w: Positive | None = None
    hybrid: bool | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        is_inline = any(getattr(self, key) for key in INLINE_REGISTERS)
        if (self.coil is not None) + (self.profile is not None) + is_inline != 1:
            raise ValueError(
                'give either `coil`, or a `profile` such as "sunspec-meter" or "my-meter.toml", '
                "or a thermostat's registers, such as `heating`"
            )
        return self
