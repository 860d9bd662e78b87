"""The keys of a Modbus device."""

from typing import Self

from pydantic import Field, model_validator

from ems.site.table import Positive, Table


class UnitSettings(Table):
    unit: int = Field(1, ge=0, le=255)
    coil: int | None = Field(None, ge=0, le=65535)
    profile: str | None = None
    invert: bool = False
    max_power_w: Positive = 1_000_000
    revert_s: int | None = Field(None, ge=0, le=65534)
    rated_w: Positive | None = None
    hybrid: bool | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.coil is None) == (self.profile is None):
            raise ValueError('give either `coil`, or a `profile` such as "sunspec-meter" or "my-meter.toml"')
        return self
