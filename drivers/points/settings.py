"""The keys that say which point plays which part of a device."""

from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from drivers.units import UNITS, quantity_of
from ems.site.table import NonNegative, Number, Positive, Table

Value = bool | float | str


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


OneOrMore = BeforeValidator(_listed)
Given = StrictBool | Number | str


class PointSettings(Table):
    address_key: ClassVar[str]
    """A point may be written as the value of this key alone."""

    unit: str | None = None
    scale: Number = 1
    on: Annotated[tuple[Given, ...], OneOrMore] = ()
    off: Annotated[tuple[Given, ...], OneOrMore] = ()
    steps: dict[str, Number] = Field(default_factory=dict)
    value: Given | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_address(cls, given: Any) -> Any:
        return {cls.address_key: given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _can_be_converted(self) -> Self:
        if self.scale == 0:
            raise ValueError("`scale` cannot be 0")
        if self.unit is not None and not quantity_of(self.unit):
            known = ", ".join(unit for units in UNITS.values() for unit in units)
            raise ValueError(
                f"the unit {self.unit!r} cannot be converted. Use one of {known}, with a `scale`"
            )
        return self


P = TypeVar("P", bound=PointSettings)


class ModeSettings(Table, Generic[P]):
    """What to write for each mode of a battery."""

    self_use: Annotated[tuple[P, ...], OneOrMore]
    hold: Annotated[tuple[P, ...], OneOrMore]
    charge: Annotated[tuple[P, ...], OneOrMore]
    discharge: Annotated[tuple[P, ...], OneOrMore] = ()

    @property
    def points(self) -> tuple[P, ...]:
        return (*self.self_use, *self.hold, *self.charge, *self.discharge)


class DeviceSettings(Table, Generic[P]):
    power: Annotated[tuple[P, ...], OneOrMore] = ()
    minus: Annotated[tuple[P, ...], OneOrMore] = ()
    currents: Annotated[tuple[P, ...], OneOrMore, Field(max_length=3)] = ()
    soc: P | None = None
    temperature: P | None = None
    switch: P | None = None
    state: P | None = None
    setpoint: P | None = None
    discharge: P | None = None
    modes: ModeSettings[P] | None = None
    heating: P | None = None
    cooling: P | None = None
    current_limit: P | None = None
    enable: P | None = None
    plugged: P | None = None
    session_energy: P | None = None
    driver_id: P | None = None
    before: Annotated[tuple[P, ...], OneOrMore] = ()
    release: Annotated[tuple[P, ...], OneOrMore] = ()
    rated_w: Positive | None = None
    revert_s: NonNegative = 0
    invert: bool = False
    max_power_w: Positive = 1_000_000

    @property
    def written(self) -> tuple[P, ...]:
        """The points that control changes."""
        settable = (self.switch, self.setpoint, self.discharge, self.heating, self.cooling)
        return (*filter(None, (*settable, self.current_limit, self.enable)), *self._fixed)

    @property
    def _fixed(self) -> tuple[P, ...]:
        return (*self.before, *(self.modes.points if self.modes else ()))

    @property
    def is_empty(self) -> bool:
        read = (self.power, self.currents, self.soc, self.temperature, self.state, self.plugged)
        return not (any(read) or self.written)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.is_empty:
            raise ValueError("it describes nothing. Add a key such as `power` or `switch`")
        is_set = self.setpoint or self.current_limit
        for key, needs, has_it in (
            ("minus", "`power`", self.power),
            ("discharge", "`setpoint`", self.setpoint),
            ("enable", "`setpoint` or `current_limit`", is_set),
            ("before", "`setpoint` or `current_limit`", is_set),
            ("session_energy", "`plugged`", self.plugged),
            ("driver_id", "`plugged`", self.plugged),
        ):
            if getattr(self, key) and not has_it:
                raise ValueError(f"`{key}` needs {needs}. Add it")
        if any(point.value is None for point in (*self._fixed, *self.release)):
            raise ValueError("each point in `before`, `modes` and `release` needs the `value` to write")
        return self
