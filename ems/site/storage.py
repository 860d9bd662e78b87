"""Laptop fleets and battery banks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ems.devices import BatterySensor, PowerControl, PowerMeter, Switch
from ems.models.bank import Bank
from ems.models.chemistry import CHEMISTRIES, from_datasheet
from ems.models.pack import ChargeCurve
from ems.models.shepherd import Shepherd, available_charge_w
from ems.site.asset import Asset, MeteredAsset, ShedRank, Storage, Traits
from ems.site.sources import Calendar
from ems.site.table import Efficiency, Fraction, Name, NonNegative, Number, Positive, Table
from ems.site.wiring import Device, Wired, devices_of

if TYPE_CHECKING:
    from ems.site.schema import Site

MOST_LAPTOPS = 20_000
LAPTOP_STANDBY_W = 3.0
Chemistry = Literal["li-ion", "lifepo4", "lead-acid", "ni-cd", "ni-mh"]


class Cells(Table):
    """A Shepherd model: a chemistry's preset, with any values that you know put in its place."""

    chemistry: Chemistry = "li-ion"
    """The preset."""
    voltage_v: Positive = 11.1
    """Rated voltage of the pack."""
    charge_c: Number | None = Field(default=None, ge=0.05, le=10)
    """Constant charge current, as a C-rate."""
    max_voltage_ratio: Number | None = Field(default=None, ge=1, le=2)
    """Constant charge voltage, over the rated one."""
    cycles: Positive | None = None
    """Full cycles in its life."""
    v0_v: Positive | None = None
    """Fitted V0, from `ems identify battery`."""
    r_ohm: Positive | None = None
    """Fitted R."""
    k_ohm: NonNegative | None = None
    """Fitted K."""
    a_v: NonNegative | None = None
    """Fitted A."""
    b_per_ah: Positive | None = None
    """Fitted B."""

    def shepherd(self, capacity_wh: float) -> Shepherd:
        sheet = self.model_dump(include={"charge_c", "max_voltage_ratio", "cycles"}, exclude_none=True)
        fitted = self.model_dump(include={"v0_v", "r_ohm", "k_ohm", "a_v", "b_per_ah"}, exclude_none=True)
        preset = from_datasheet(replace(CHEMISTRIES[self.chemistry], **sheet), self.voltage_v, capacity_wh)
        return replace(preset, **fitted)

    def check_charges(self, capacity_wh: float) -> None:
        if not available_charge_w(self.shepherd(capacity_wh), np.array(0.5)) > 0:
            raise ValueError("this battery could not charge even to half. Raise `max_voltage_ratio`")


class LaptopBattery(Cells):
    capacity_wh: Positive = 85.0
    """Rated energy."""
    converter_efficiency: Efficiency = 0.95
    """Of the electronics between the outlet and the cells, each way. The cells' own losses come on top."""

    @model_validator(mode="after")
    def _charges(self) -> Self:
        self.check_charges(self.capacity_wh)
        return self


class Laptop(Table):
    name: Name
    """Unique within the site."""
    outlet: Device | None = None
    """The switch that feeds it."""
    meter: Device | None = None
    """The wattmeter on that outlet."""
    sensor: Device | None = None
    """Its battery report."""


class Fleet(Asset):
    kind = "fleet"

    count: int = Field(strict=True, ge=1, le=MOST_LAPTOPS)
    """How many laptops."""
    load_w: Positive = 30.0
    """What one draws in use."""
    idle_w: NonNegative = 0.0
    """What one draws out of class."""
    soc: Fraction = 0.5
    """Charge at the start of a plan or a simulation."""
    soc_min: Number = Field(default=0.2, ge=0.05, le=0.95)
    """The reserve: a laptop gets power before it falls under this."""
    soc_target: Fraction | None = None
    """Soft floor at the end of the horizon."""
    soc_ready: Fraction | None = None
    """Charge that each laptop has when a class starts."""
    wear_per_kwh: NonNegative = 0.0
    """Price of each kWh discharged."""
    battery: LaptopBattery = Field(default_factory=LaptopBattery)
    """One laptop's battery. Default: the paper's."""
    calendar: Calendar | None = None
    """When the room is used. Default: never."""
    dwell_minutes: NonNegative = 18.0
    """An outlet that goes off stays off this long, unless the guard needs it."""
    switchings_per_day: Positive = 8.0
    """Allowance of each outlet, on average. Nearing it, control trades savings for fewer switchings."""
    unknown_minutes: Positive = 30.0
    """A laptop that may be in use and has not reported for this long gets its power back."""
    asleep_hours: Positive = 10.0
    """The same for a silent laptop out of class."""
    used_outside_bookings: bool = True
    """A silent laptop may be in use, so it gets power before it could be flat. False: it is asleep."""
    priority: int = 0
    """At the grid limit, the lowest is shed first."""
    safe_state: Literal["on", "off", "keep"] = "on"
    """The outlets when the daemon stops."""
    laptop: tuple[Laptop, ...] = ()
    """The devices of each laptop: `count` tables, or none."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.laptop and len(self.laptop) != self.count:
            raise ValueError(
                f"count is {self.count}, but {len(self.laptop)} laptops are listed. Make them agree"
            )
        if self.idle_w > self.load_w:
            raise ValueError("idle_w is above load_w. Lower it")
        return self

    @property
    def traits(self) -> Traits:
        return Traits(
            label=f"Fleet of {self.count}",
            colour="store",
            rating_w=self.count * (self.load_w + float(self.curve.outlet_w.max())),
            standby_w=LAPTOP_STANDBY_W,
            storage=Storage(
                capacity_wh=self.count * self.battery.capacity_wh,
                soc_min=self.soc_min,
                reserve_range=(0.05, 0.95),
                wear_per_kwh=self.wear_per_kwh,
                cycles=self.curve.cells.cycles,
                takes_deadline=True,
            ),
            switchable=True,
            shed_rank=ShedRank.LAPTOPS,
            priority=self.priority,
            look_ahead_h=12.0 if self.soc_ready else 0.0,
            roles={"meter": PowerMeter, "sensor": BatterySensor, "outlet": Switch},
            safe_state=self.safe_state,
            simulated_roles=("meter", "sensor", "outlet"),
            members=self.laptop_names,
            calendar=self.calendar,
        )

    def devices(self) -> Iterator[Wired]:
        for laptop in self.laptop:
            yield from devices_of(laptop.name, laptop)

    def warnings(self, site: "Site") -> Iterator[str]:
        if not self.calendar and not self.idle_w:
            yield f"'{self.name}' has no calendar, so its laptops are never expected to be in use."
        if site.link and not (self.laptop and all(laptop.outlet and laptop.sensor for laptop in self.laptop)):
            yield f"Some laptops of '{self.name}' have no `outlet` or no `sensor`. Those stay on."

    @cached_property
    def laptop_names(self) -> tuple[str, ...]:
        numbered = (f"{self.name}-{number:02d}" for number in range(1, self.count + 1))
        return tuple(laptop.name for laptop in self.laptop) or tuple(numbered)

    @cached_property
    def curve(self) -> ChargeCurve:
        return ChargeCurve(self.battery.shepherd(self.battery.capacity_wh), self.battery.converter_efficiency)


class BankCells(Cells):
    chemistry: Chemistry = "lifepo4"
    """The preset."""
    voltage_v: Positive = 51.2
    """Rated voltage of the pack."""


class Battery(MeteredAsset):
    kind = "battery"

    capacity_wh: Positive
    """Energy between a charge of 0 and of 1."""
    charge_w: NonNegative | None = None
    """Most AC power in. Default: half the capacity per hour."""
    discharge_w: NonNegative | None = None
    """Most AC power out. Default: half the capacity per hour."""
    charge_efficiency: Efficiency = 0.95
    """From AC to stored energy."""
    discharge_efficiency: Efficiency = 0.95
    """From stored energy to AC."""
    soc: Fraction = 0.5
    """Charge at the start of a plan or a simulation."""
    soc_min: Fraction = 0.0
    """The reserve."""
    soc_max: Fraction = 1.0
    """Charging stops here."""
    soc_target: Fraction | None = None
    """Soft floor at the end of the horizon."""
    wear_per_kwh: NonNegative = 0.0
    """Price of each kWh discharged."""
    cycles: Positive = 4000.0
    """Full cycles in its life, for the share of it that a run uses."""
    self_discharge_per_day: Number = Field(default=0.0, ge=0, le=0.5)
    """Share of its charge lost each day."""
    grid_charge: bool = True
    """Whether it may charge from the grid."""
    grid_export: bool = True
    """Whether it may discharge into the grid."""
    shepherd: BankCells | None = None
    """Also limit charging by a Shepherd model. `{}` is the LiFePO4 preset."""
    sensor: Device | None = None
    """Where its charge is read. Default: `control`."""
    control: Device | None = None
    """What takes its set-point."""
    safe_state: Literal["release", "hold"] = "release"
    """When the daemon stops: its own control, or a set-point of zero."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be under soc_max. Lower one or raise the other")
        if self.shepherd:
            self.shepherd.check_charges(self.capacity_wh)
        return self

    @property
    def traits(self) -> Traits:
        rating_w = max(self.bank.charge_w, self.bank.discharge_w)
        return Traits(
            label="Battery",
            colour="store",
            rating_w=rating_w,
            storage=Storage(
                capacity_wh=self.capacity_wh,
                soc_min=self.soc_min,
                reserve_range=(0.0, self.soc_max),
                wear_per_kwh=self.wear_per_kwh,
                cycles=self.cycles,
                grid_charge=self.grid_charge,
            ),
            bidirectional=True,
            roles={"meter": PowerMeter, "sensor": BatterySensor, "control": PowerControl},
            safe_state=self.safe_state,
            simulated_roles=("meter", "sensor", "control"),
            on_setpoint_w=rating_w,
            unmanaged_setpoint_w=0.0,
        )

    def warnings(self, site: "Site") -> Iterator[str]:
        if (self.soc_target or 0.0) > self.soc_max:
            yield f"'{self.name}' has a soc_target above its soc_max, which no plan can reach."
        if site.link and not site.grid.meter:
            yield "[grid] has no `meter`, so batteries cannot follow it between cycles."

    @cached_property
    def bank(self) -> Bank:
        return Bank(
            self.capacity_wh,
            self.capacity_wh / 2 if self.charge_w is None else self.charge_w,
            self.capacity_wh / 2 if self.discharge_w is None else self.discharge_w,
            self.charge_efficiency,
            self.discharge_efficiency,
            self.self_discharge_per_day,
            ChargeCurve(self.shepherd.shepherd(self.capacity_wh)) if self.shepherd else None,
        )
