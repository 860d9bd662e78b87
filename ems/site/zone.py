"""Heated or cooled zones, and hot-water tanks."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ems.models import thermal
from ems.series import Floats
from ems.site.power import Asset
from ems.site.sources import Calendar
from ems.site.table import Celsius, NonNegative, Number, Period, Positive, Table
from ems.site.wiring import Device

MODEL_KEYS = {
    "1R1C": {"r_k_per_w", "c_j_per_k"},
    "2R2C": {"inner_k_per_w", "outer_k_per_w", "air_j_per_k", "wall_j_per_k"},
    "9R5C": set(),
}
# EN 14511 rating points: 7 °C outdoors for heating, and 35 °C outdoors with a 7 °C supply for cooling.
HEATING_RATED_C, COOLING_RATED_C, COOLING_SUPPLY_C = 7.0, 35.0, 7.0


class RcModel(Table):
    kind: Literal["1R1C", "2R2C", "9R5C"]
    """9R5C is the house of Dinh et al., and takes no other key."""
    r_k_per_w: Positive | None = None
    """1R1C: from indoors to outdoors."""
    c_j_per_k: Positive | None = None
    """1R1C: heat capacity."""
    inner_k_per_w: Positive | None = None
    """2R2C: from the air to the wall."""
    outer_k_per_w: Positive | None = None
    """2R2C: from the wall to outdoors."""
    air_j_per_k: Positive | None = None
    """2R2C: heat capacity of the air and furniture."""
    wall_j_per_k: Positive | None = None
    """2R2C: heat capacity of the wall."""

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        if set(self._values) != MODEL_KEYS[self.kind]:
            raise ValueError(
                f"{self.kind} takes {', '.join(sorted(MODEL_KEYS[self.kind])) or 'no other key'}"
            )
        return self

    @property
    def _values(self) -> dict[str, float]:
        return self.model_dump(exclude={"kind"}, exclude_none=True)

    @property
    def envelope(self) -> thermal.Envelope:
        if self.kind == "9R5C":
            return thermal.DINH_9R5C
        return (thermal.one_node if self.kind == "1R1C" else thermal.two_nodes)(**self._values)


class Draw(Period):
    energy_wh: Positive
    """Heat taken over the period. Warming a litre by 40 K takes 46.5 Wh."""


class Tank(Table):
    volume_l: Positive
    """Water, taken as fully mixed."""
    loss_w_per_k: Positive = 1.5
    """Standing loss."""
    room_c: Celsius = 18.0
    """Air around it."""
    draws: tuple[Draw, ...] = ()
    """Hot water used each day."""
    hot_cycle_c: Celsius = 60.0
    """It reaches this regularly, against legionella."""
    hot_cycle_days: NonNegative = 7.0
    """Longest time between two such cycles. 0 turns them off."""


class Band(Table):
    min_c: Celsius | None = None
    """Coolest comfortable temperature. Default: the zone's."""
    max_c: Celsius | None = None
    """Warmest. Default: the zone's."""


class ComfortPeriod(Band, Period):
    pass


class Zone(Asset):
    model: RcModel | None = None
    """A room's RC model."""
    tank: Tank | None = None
    """A hot-water tank, in place of `model`."""
    heat_w: NonNegative = 0.0
    """Most electric power for heating."""
    cool_w: NonNegative = 0.0
    """Most electric power for cooling."""
    cop: Number | None = Field(None, ge=1, le=10)
    """A heat pump's COP at 7 °C outdoors. Default: a resistive heater."""
    cooling_cop: Number = Field(3.0, ge=1, le=10)
    """Cooling COP at 35 °C outdoors."""
    supply_c: Celsius | None = Field(None, ge=25)
    """The heat pump's supply temperature. Default: 35, or 55 for a tank."""
    modulating: bool = True
    """False: it is either off or at full power."""
    min_on_minutes: NonNegative = 0.0
    """Shortest run."""
    min_off_minutes: NonNegative = 0.0
    """A compressor's rest. Nothing outranks it."""
    temperature_c: Celsius | None = None
    """At the start of a plan or a simulation. Default: 20, or 50 for a tank."""
    min_c: Celsius | None = None
    """Coolest temperature outside the `comfort` periods. Default: 16, or 45 for a tank."""
    max_c: Celsius | None = None
    """Warmest. Default: 28, or 65 for a tank."""
    comfort: tuple[ComfortPeriod, ...] = ()
    """Bands by time of day. A later one wins."""
    calendar: Calendar | None = None
    """Bookings during which `booked` applies."""
    booked: Band | None = None
    """The band during a booking."""
    frost_c: Celsius = 7.0
    """The guard heats under this."""
    limit_c: Celsius | None = None
    """The guard stops heating here. Default: 5 K over the highest `max_c`."""
    solar_m2: NonNegative = 0.0
    """Heat gain per W/m² of irradiance."""
    gain_w: NonNegative = 0.0
    """Steady heat from people and equipment."""
    priority: int = 0
    """At the grid limit, the lowest is shed first."""
    sensor: Device | None = None
    """Its thermometer."""
    outlet: Device | None = None
    """The relay of an on/off heater."""
    control: Device | None = None
    """What takes a modulating set-point: electric watts, negative to cool."""
    safe_state: Literal["release", "on", "off", "keep"] = "release"
    """When the daemon stops. "release" is its own thermostat; for a plain relay that means on."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.model is None) == (self.tank is None):
            raise ValueError("give either `model` or `tank`")
        if not (self.heat_w or self.cool_w):
            raise ValueError("give `heat_w`, `cool_w` or both")
        if (self.calendar is None) != (self.booked is None):
            raise ValueError("`calendar` and `booked` go together. Give both or neither")
        if self.outlet and not self.control and (self.modulating or (self.heat_w and self.cool_w)):
            raise ValueError("a relay is only on or off, one way. Set `modulating = false`, or use `control`")
        if any(low > high for low, high in self._bands_c):
            raise ValueError("a band's min_c is above its max_c. Correct one of them")
        if max(self.frost_c, *(low for low, _ in self._bands_c)) >= self.highest_c:
            raise ValueError("limit_c must be above frost_c and each min_c. Raise it")
        if self.tank and self.tank.hot_cycle_days and self.tank.hot_cycle_c >= self.highest_c:
            raise ValueError("limit_c must be above the tank's hot_cycle_c. Raise it")
        return self

    def band_c(self, band: Band | None = None) -> tuple[float, float]:
        """A band's limits, with the zone's where it gives none."""
        low, high = (45.0, 65.0) if self.tank else (16.0, 28.0)
        for given in (self, band or self):
            low = low if given.min_c is None else given.min_c
            high = high if given.max_c is None else given.max_c
        return low, high

    @property
    def _bands_c(self) -> list[tuple[float, float]]:
        return [self.band_c(band) for band in (None, self.booked, *self.comfort)]

    @cached_property
    def highest_c(self) -> float:
        return max(high for _, high in self._bands_c) + 5 if self.limit_c is None else self.limit_c

    @property
    def start_c(self) -> float:
        return (50.0 if self.tank else 20.0) if self.temperature_c is None else self.temperature_c

    @cached_property
    def envelope(self) -> thermal.Envelope:
        if self.tank:
            return thermal.one_node(1 / self.tank.loss_w_per_k, self.tank.volume_l * thermal.WATER_J_PER_L_K)
        assert self.model is not None
        return self.model.envelope

    def heating_cop(self, outdoor_c: Floats) -> Floats:
        if self.cop is None:
            return np.ones_like(outdoor_c)
        supply_c = self.supply_c or (55.0 if self.tank else 35.0)
        return thermal.heat_pump_cop(self.cop, HEATING_RATED_C, supply_c, outdoor_c)

    def chilling_cop(self, outdoor_c: Floats) -> Floats:
        return thermal.heat_pump_cop(self.cooling_cop, COOLING_RATED_C, COOLING_SUPPLY_C, outdoor_c)
