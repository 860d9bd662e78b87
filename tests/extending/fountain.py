"""A toy kind of asset, defined outside the packages: a fountain that plays whenever power is cheap enough."""

from contextlib import contextmanager

import numpy as np

from ems.control.controller import Controller
from ems.control.kinds import CONTROLLERS
from ems.control.record import Reason
from ems.devices import PowerControl, PowerMeter
from ems.planning.assets import PARTS
from ems.planning.part import Block, Part
from ems.planning.plan import AssetPlan
from ems.site import OUTSIDE_KINDS
from ems.site.asset import MeteredAsset, ShedRank, Traits
from ems.site.table import Positive
from ems.site.wiring import Device
from simulators.building.equipment import Equipment
from simulators.building.kinds import EQUIPMENT


class Fountain(MeteredAsset):
    kind = "fountain"

    power_w: Positive
    value_per_kwh: Positive
    control: Device | None = None

    @property
    def traits(self):
        return Traits(
            label="Fountain",
            rating_w=self.power_w,
            switchable=True,
            shed_rank=ShedRank.PLAIN_LOAD,
            roles={"meter": PowerMeter, "control": PowerControl},
            simulated_roles=("meter", "control"),
            safe_state="off",
            on_setpoint_w=self.power_w,
        )


class FountainPart(Part):
    def __init__(self, context, fountain):
        self._fountain, self._hours = fountain, context.hours
        self.max_kwh = fountain.power_w * context.hours / 1000
        self.params = {"max_kwh": self.max_kwh}

    def build(self, params):
        block = Block()
        block.drawn_kwh = block.variable("drawn", len(self._hours), params["max_kwh"])
        block.cost = -self._fountain.value_per_kwh * block.drawn_kwh.sum()
        return block

    def read(self, solution):
        power_w = 1000 * solution["drawn"] / self._hours
        return {self._fountain.name: AssetPlan(load_w=power_w, setpoint_w=power_w)}


class FountainController(Controller):
    def dispatch(self, context, surplus_w):
        if context.plan is None:
            self.command(self.traits.rating_w, Reason.UNCONTROLLED)
        else:
            power_w = float(np.round(context.planned_w(self.name)))
            self.command(power_w, Reason.PLAN_ON if power_w else Reason.PLAN_OFF)


class SimulatedFountain(Equipment):
    @property
    def power_w(self):
        return min(self.setpoint_w or 0.0, self.traits.rating_w)


@contextmanager
def registered():
    OUTSIDE_KINDS.append(Fountain)
    PARTS.register(Fountain, lambda context, fountains: [FountainPart(context, one) for one in fountains])
    CONTROLLERS.register(Fountain, FountainController)
    EQUIPMENT.register(Fountain, SimulatedFountain)
    try:
        yield
    finally:
        OUTSIDE_KINDS.remove(Fountain)
        for registry in (PARTS, CONTROLLERS, EQUIPMENT):
            registry.unregister(Fountain)
