"""Heated or cooled zones, and hot-water tanks."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ems.devices import PowerControl, PowerMeter, Switch, Thermometer, Thermostat
from ems.models import thermal
from ems.series import Floats
from ems.site.asset import STANDBY_SHARE, Comfort, MeteredAsset, ShedRank, Traits
from ems.site.sources import Calendar
from ems.site.table import Celsius, DwellMinutes, NonNegative, Number, Period, Positive, Table
from ems.site.wiring import Device, Wired, devices_of

if TYPE_CHECKING:
    from ems.site.schema import Site

MODEL_KEYS = {
    "1R1C": {"r_k_per_w", "c_j_per_k"},
    "2R2C": {"inner_k_per_w", "outer_k_per_w", "air_j_per_k", "wall_j_per_k"},
    "9R5C": set(),
    "learned": set(),
}
# EN 14511 rating points: 7 °C outdoors for heating, and 35 °C outdoors with a 7 °C supply for cooling.
HEATING_RATED_C, COOLING_RATED_C, COOLING_SUPPLY_C = 7.0, 35.0, 7.0
TAU_RANGE_S = (1e-3, 1e11)
# Even a small, well-insulated room loses more than this.
LEAST_ROOM_W_PER_K = 2
# An operator's temperature stays this far from where the guard takes over.
GUARD_MARGIN_K = 1.0
ROOM_RAMP_K_PER_H = 2.0
# Until a model is learned, the room is taken to be one whose equipment can hold it this far from outdoors.
DESIGN_DIFFERENCE_K = 50.0


class RcModel(Table):
    kind: Literal["1R1C", "2R2C", "9R5C", "learned"]
    """9R5C is the house of Dinh et al. "learned" is fitted to the zone's history. Neither takes more keys."""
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
    hot_cycle_minutes: Number = Field(default=30.0, ge=0, le=720)
    """How long it must stay there for a cycle to count."""
    hot_cycle_days: NonNegative = 7.0
    """Longest time between two such cycles. 0 turns them off."""


class Band(Table):
    min_c: Celsius | None = None
    """Coolest comfortable temperature. Default: the zone's."""
    max_c: Celsius | None = None
    """Warmest. Default: the zone's."""


class ComfortPeriod(Band, Period):
    pass


class SgReady(Table):
    """With both contacts open, the heat pump runs as it would by itself."""

    block: Device
    """The switch on contact 1, which asks it to wait."""
    boost: Device
    """The switch on contact 2, which asks it to work ahead."""
    hold_minutes: DwellMinutes = 10.0
    """Each state is kept for at least this long."""
    block_minutes: DwellMinutes = 120.0
    """The longest block. The heat pump may then run for at least as long as it was blocked."""


class Zone(MeteredAsset):
    kind = "zone"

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
    source: Literal["air", "ground"] = "air"
    """A ground-source heat pump has `cop` and `cooling_cop` at any outdoor temperature."""
    cooling_cop: Number = Field(3.0, ge=1, le=10)
    """Cooling COP at 35 °C outdoors."""
    supply_c: Number | None = Field(None, ge=25, le=120)
    """The heat pump's supply temperature. Default: 35, or 55 for a tank."""
    modulating: bool = True
    """False: it is either off or at full power."""
    min_on_minutes: DwellMinutes = 0.0
    """Shortest run. With this or a rest, a modulating unit that runs takes at least a tenth of its power."""
    min_off_minutes: DwellMinutes = 0.0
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
    """The guard stops heating here. Default: 5 K over the highest `max_c`, or over a tank's `hot_cycle_c`."""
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
    thermostat: Device | None = None
    """What takes temperature set-points, in place of `outlet` or `control`. It may be the thermometer too."""
    sg_ready: SgReady | None = None
    """A heat pump's two SG-Ready contacts, in place of those."""
    ramp_k_per_h: Positive | None = None
    """How fast a `thermostat` or a learned zone is led to a new temperature. Default: 2 for a room."""
    safe_state: Literal["release", "on", "off", "keep"] = "release"
    """When the daemon stops. "release" is its own thermostat; for a plain relay that means on."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.model is None) == (self.tank is None):
            raise ValueError("give either `model` or `tank`")
        if not (self.heat_w or self.cool_w):
            raise ValueError("give `heat_w`, `cool_w` or both")
        if self.source == "ground" and self.heat_w and self.cop is None:
            raise ValueError("a ground-source heat pump needs its `cop`. Add it")
        if (self.calendar is None) != (self.booked is None):
            raise ValueError("`calendar` and `booked` go together. Give both or neither")
        if self.outlet and not self.control and (self.modulating or (self.heat_w and self.cool_w)):
            raise ValueError("a relay is only on or off, one way. Set `modulating = false`, or use `control`")
        if sum(map(bool, (self.outlet or self.control, self.thermostat, self.sg_ready))) > 1:
            raise ValueError("give only one of `thermostat`, `sg_ready`, and `outlet` or `control`")
        if self.takes_setpoints and self.safe_state not in ("release", "keep" if self.thermostat else ""):
            raise ValueError(
                "its own control stays in charge, so it cannot be left on or off. Remove `safe_state`"
            )
        if any(low > high for low, high in self._bands_c):
            raise ValueError("a band's min_c is above its max_c. Correct one of them")
        if max(self.frost_c, *(low for low, _ in self._bands_c)) >= self.highest_c:
            raise ValueError("limit_c must be above frost_c and each min_c. Raise it")
        if self.tank and self.tank.hot_cycle_days and self.tank.hot_cycle_c >= self.highest_c:
            raise ValueError("limit_c must be above the tank's hot_cycle_c. Raise it")
        if self.tank and self.tank.hot_cycle_days and not self.heat_w:
            raise ValueError("a hot cycle needs `heat_w`. Add it, or set the tank's hot_cycle_days to 0")
        if any(high <= self.frost_c for _, high in self._bands_c):
            raise ValueError("frost_c must be under each max_c. Lower it")
        with np.errstate(all="ignore"):
            tau_s = self.envelope.modes.tau_s
        if not ((tau_s > TAU_RANGE_S[0]) & (tau_s < TAU_RANGE_S[1])).all():
            raise ValueError("no room or tank has such time constants. Check the units: K/W, J/K and litres")
        return self

    @property
    def traits(self) -> Traits:
        rating_w = max(self.heat_w, self.cool_w)
        return Traits(
            label="Tank" if self.tank else "Zone",
            colour="heat",
            rating_w=rating_w,
            least_w=0.0 if self.is_continuous else rating_w,
            min_off_s=60 * self.min_off_minutes * (not self.takes_setpoints),
            standby_w=STANDBY_SHARE * (self.heat_w or self.cool_w),
            comfort=Comfort(
                is_room=self.tank is None,
                heats=self.heat_w > 0,
                cools=self.cool_w > 0,
                lowest_c=self.frost_c + GUARD_MARGIN_K,
                highest_c=self.highest_c - GUARD_MARGIN_K,
                unoccupied_max_c=self.band_c()[1],
            ),
            switchable=True,
            shed_rank=ShedRank.HEATING,
            priority=self.priority,
            timing_matters=True,
            needs_equal_steps=not self.is_continuous,
            look_ahead_h=24.0,
            roles={
                "meter": PowerMeter,
                "sensor": Thermometer,
                "outlet": Switch,
                "control": PowerControl,
                "thermostat": Thermostat,
                "block": Switch,
                "boost": Switch,
            },
            safe_state=self.safe_state,
            simulated_roles=("meter", "sensor", "control"),
            on_setpoint_w=self.heat_w or -self.cool_w,
            calendar=self.calendar,
        )

    def devices(self) -> Iterator[Wired]:
        yield from super().devices()
        if self.sg_ready:
            yield from devices_of(self.name, self.sg_ready)

    @property
    def takes_setpoints(self) -> bool:
        """Whether its own control chooses the power."""
        return bool(self.thermostat or self.sg_ready)

    @property
    def is_continuous(self) -> bool:
        """Whether a plan may give it any mean power. An on/off unit with a thermostat cycles by itself."""
        return self.modulating or self.takes_setpoints

    @property
    def learned(self) -> bool:
        return self.model is not None and self.model.kind == "learned"

    @property
    def ramp(self) -> float:
        """In K/h. It is infinite where the model alone says when to start."""
        gentle = self.tank is None and (self.takes_setpoints or self.learned)
        return self.ramp_k_per_h or ROOM_RAMP_K_PER_H if gentle else np.inf

    def warnings(self, site: "Site") -> Iterator[str]:
        if self.model and not self.learned and self.envelope.heat_loss_w_per_k < LEAST_ROOM_W_PER_K:
            yield f"'{self.name}' loses under {LEAST_ROOM_W_PER_K} W/K. Its resistances should be in K/W."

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
        hot_c = [self.tank.hot_cycle_c] if self.tank and self.tank.hot_cycle_days else []
        return max(hot_c + [high for _, high in self._bands_c]) + 5 if self.limit_c is None else self.limit_c

    @property
    def start_c(self) -> float:
        return (50.0 if self.tank else 20.0) if self.temperature_c is None else self.temperature_c

    @cached_property
    def envelope(self) -> thermal.Envelope:
        if self.tank:
            return thermal.one_node(1 / self.tank.loss_w_per_k, self.tank.volume_l * thermal.WATER_J_PER_L_K)
        assert self.model is not None
        if self.learned:
            rated_w = max(self.heat_w * (self.cop or 1.0), self.cool_w * self.cooling_cop)
            return thermal.typical_room(rated_w / DESIGN_DIFFERENCE_K)
        return self.model.envelope

    @property
    def needs_weather(self) -> bool:
        return bool(self.model or (self.source == "air" and (self.cop or self.cool_w)))

    def heating_cop(self, outdoor_c: Floats) -> Floats:
        if self.cop is None or self.source == "ground":
            return np.full(np.shape(outdoor_c), self.cop or 1.0)
        supply_c = self.supply_c or (55.0 if self.tank else 35.0)
        return thermal.heat_pump_cop(self.cop, HEATING_RATED_C, supply_c, outdoor_c)

    def chilling_cop(self, outdoor_c: Floats) -> Floats:
        if self.source == "ground":
            return np.full(np.shape(outdoor_c), self.cooling_cop)
        return thermal.heat_pump_cop(self.cooling_cop, COOLING_RATED_C, COOLING_SUPPLY_C, outdoor_c)
