"""Estimate, dispatch and guard for a whole site: from a snapshot to commands."""

import numpy as np

from ems.control import guard
from ems.control.assets.battery import BatteryController
from ems.control.assets.load import LoadController
from ems.control.assets.pv import PvController
from ems.control.balance import Balance
from ems.control.context import ControlContext
from ems.control.controller import Controller, Setup
from ems.control.fleet.controller import FleetController
from ems.control.guard.limits import Demand
from ems.control.kinds import CONTROLLERS
from ems.control.limits import Limits, limits_at
from ems.control.plant import Commands, Snapshot

# After a command, the grid meter and an asset's own meter may disagree for this long.
SETTLING_S = 30.0


class Dispatcher:
    def __init__(self, setup: Setup) -> None:
        self._site = setup.site
        self.controllers = [
            make(asset, setup) for make, assets in CONTROLLERS.groups(setup.site.assets) for asset in assets
        ]
        self.arrays = [c for c in self.controllers if isinstance(c, PvController)]
        self.batteries = [c for c in self.controllers if isinstance(c, BatteryController)]
        # The forecaster learns from these.
        self.plain_loads = [c for c in self.controllers if isinstance(c, LoadController)]
        self.fleets = [c for c in self.controllers if isinstance(c, FleetController)]
        self._loads = [c for c in self.controllers if not isinstance(c, PvController | BatteryController)]
        self._curtailable = [pv for pv in self.arrays if pv.curtailable]
        self.unmetered_w = 0.0
        """What the grid meter shows beyond all the assets."""
        self._decided_s = -np.inf
        self._peak_margin_w = 0.0
        """How far the loads' instantaneous power may pass their mean."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        for controller in self.controllers:
            controller.estimate(snapshot, context, elapsed_h)
        if snapshot.grid_w is None:
            self.unmetered_w = 0.0
        elif not 0 <= context.now_s - self._decided_s < SETTLING_S:
            self.unmetered_w = snapshot.grid_w - sum(controller.measured_w for controller in self.controllers)

    def decide(self, context: ControlContext) -> Commands:
        """Loads are decided first, one by one. Batteries and PV ceilings then balance what is left."""
        limits, loads = limits_at(self._site.grid, context), self._loads
        for battery in self.batteries:
            battery.prepare(context)
        for pv in self.arrays:
            pv.dispatch(context, 0.0)
        fixed_w = self.unmetered_w + sum(pv.power_w for pv in self.arrays)
        self._dispatch_loads(context, fixed_w + sum(battery.planned_w for battery in self.batteries))
        full_discharge_w = sum(battery.power_limits_w[0] for battery in self.batteries)
        guard.apply(Demand(loads, fixed_w + full_discharge_w, limits), context)

        self._peak_margin_w = sum(load.peak_w - load.power_w for load in loads)
        self._balance(context, fixed_w + sum(load.power_w for load in loads), limits)
        for controller in self.controllers:
            controller.commit(context)
        self._decided_s = context.now_s
        return self._commands()

    def _dispatch_loads(self, context: ControlContext, others_w: float) -> None:
        """`others_w` is the net of all but the loads, with the batteries as planned."""
        for load in self._loads:
            load.power_w = load.expected_w(context)
        for load in self._loads:
            surplus_w = -others_w - sum(other.power_w for other in self._loads if other is not load)
            load.dispatch(context, surplus_w)
            if load.guarded:
                guard.apply(load, context)
            load.complete(context, surplus_w)

    @property
    def grid_w(self) -> float:
        """What the decision is expected to leave at the connection."""
        return self.unmetered_w + sum(controller.power_w for controller in self.controllers)

    @property
    def missed_wh(self) -> float:
        return sum(controller.missed_wh for controller in self.controllers)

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
        self._balance(context, snapshot.grid_w - stored_w, limits_at(self._site.grid, context))
        moved = any(
            (old is None) != (new.setpoint_w is None) or abs((old or 0.0) - (new.setpoint_w or 0.0)) > 1e-3
            for old, new in zip(before_w, followers, strict=True)
        )
        return self._commands() if moved else None

    def _balance(self, context: ControlContext, net_load_w: float, limits: Limits) -> None:
        balance = Balance(
            self.batteries, self._curtailable, net_load_w, net_load_w + self._peak_margin_w, limits
        )
        balance.dispatch_batteries(context)
        guard.apply(balance, context)
        balance.dispatch_arrays(context)

    def _commands(self) -> Commands:
        commands = Commands()
        for controller in self.controllers:
            controller.add_commands(commands)
        return commands
