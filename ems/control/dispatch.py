"""Estimate, dispatch and guard for a whole site: from a snapshot to commands."""

import numpy as np

from ems.control import connection
from ems.control.assets.battery import BatteryController
from ems.control.assets.load import LoadController
from ems.control.assets.pv import PvController
from ems.control.assets.shiftable import ShiftableController
from ems.control.assets.zone import ZoneController
from ems.control.controller import ControlContext, Controller
from ems.control.fleet.controller import FleetController
from ems.control.plant import Commands, Snapshot
from ems.site import Site

# After a command, the grid meter and an asset's own meter may disagree for this long.
SETTLING_S = 30.0


class Dispatcher:
    def __init__(self, site: Site, switching: bool = True, from_site_file: bool = False) -> None:
        """With `from_site_file`, what a live site would have to assume is known: a simulation starts so."""
        self._site = site
        self.arrays = [PvController(pv) for pv in site.pv]
        self.loads = [LoadController(load) for load in site.load]
        self.fleets = [FleetController(fleet, switching) for fleet in site.fleet]
        self.batteries = [BatteryController(battery) for battery in site.battery]
        self.shiftables = [ShiftableController(load, site) for load in site.shiftable]
        zones = [ZoneController(zone, from_site_file) for zone in site.zone]
        # The least flexible decide first, so that those after them can balance the rest.
        self._flexible: list[Controller] = [*self.loads, *zones, *self.shiftables, *self.fleets]
        self.controllers: list[Controller] = [*self.arrays, *self._flexible, *self.batteries]
        self._curtailable = [pv for pv in self.arrays if pv.curtailable]
        self.unmetered_w = 0.0
        """What the grid meter shows beyond all the assets."""
        self._decided_s, self._headroom_w = -np.inf, 0.0

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        for controller in self.controllers:
            controller.estimate(snapshot, context, elapsed_h)
        if snapshot.grid_w is None:
            self.unmetered_w = 0.0
        elif not 0 <= context.now_s - self._decided_s < SETTLING_S:
            self.unmetered_w = snapshot.grid_w - sum(controller.measured_w for controller in self.controllers)

    def decide(self, context: ControlContext) -> Commands:
        limits, flexible = connection.limits_at(self._site.grid, context), self._flexible
        for battery in self.batteries:
            battery.prepare(context)
        for pv in self.arrays:
            pv.decide(context, 0.0)
        fixed_w = self.unmetered_w + sum(pv.power_w for pv in self.arrays)
        for controller in flexible:
            planned = context.planned(controller.name)
            controller.power_w = (
                float(planned.setpoint_w[context.step]) if planned and controller in self.fleets else 0.0
            )
        promised_w = fixed_w + sum(battery.planned_w for battery in self.batteries)
        for controller in flexible:
            others_w = sum(other.power_w for other in flexible if other is not controller)
            controller.decide(context, -promised_w - others_w)
        connection.shed(flexible, fixed_w + sum(battery.able_w[0] for battery in self.batteries), limits)

        self._headroom_w = sum(controller.peak_w - controller.power_w for controller in flexible)
        self._balance(context, fixed_w + sum(controller.power_w for controller in flexible))
        for controller in self.controllers:
            controller.commit(context)
        self._decided_s = context.now_s
        return self._commands()

    @property
    def grid_w(self) -> float:
        """What the decision is expected to leave at the connection."""
        return self.unmetered_w + sum(controller.power_w for controller in self.controllers)

    @property
    def can_follow(self) -> bool:
        return bool(self.batteries or self._curtailable)

    def follow(self, snapshot: Snapshot, context: ControlContext) -> Commands | None:
        """Between cycles: set batteries and PV ceilings by the grid meter. None if there is no need."""
        if snapshot.grid_w is None:
            return None
        followers: list[Controller] = [*self.batteries, *self._curtailable]
        before_w = [controller.setpoint_w for controller in followers]
        for pv in self._curtailable:
            pv.estimate(snapshot, context, 0.0)
            pv.available_w = -pv.measured_w
        readings_w = [snapshot.assets[battery.name].power_w for battery in self.batteries]
        stored_w = sum(b.power_w if w is None else w for b, w in zip(self.batteries, readings_w, strict=True))
        self._balance(context, snapshot.grid_w - stored_w)
        moved = any(
            (old is None) != (new.setpoint_w is None) or abs((old or 0.0) - (new.setpoint_w or 0.0)) > 1e-3
            for old, new in zip(before_w, followers, strict=True)
        )
        return self._commands() if moved else None

    def _balance(self, context: ControlContext, drawn_w: float) -> None:
        """`drawn_w` is the net of all but the batteries."""
        limits = connection.limits_at(self._site.grid, context)
        spare_pv_w = sum(pv.available_w for pv in self._curtailable)
        connection.run_batteries(
            self.batteries, context, drawn_w, drawn_w + self._headroom_w, limits, spare_pv_w
        )
        if self._curtailable:
            connection.curtail(self._curtailable, self.batteries, context, drawn_w + spare_pv_w, limits)

    def _commands(self) -> Commands:
        watched: list[Controller] = [*self.fleets, *(pv for pv in self.arrays if not pv.curtailable)]
        watched += [load for load in self.loads if not load.load.sheddable]
        return Commands(
            outlets={fleet.name: fleet.on for fleet in self.fleets},
            power_w={c.name: c.setpoint_w for c in self.controllers if c not in watched},
        )
