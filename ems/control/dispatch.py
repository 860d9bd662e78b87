"""Estimate, dispatch and guard for a whole site: from a snapshot to commands."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ems.control import guard
from ems.control.assets.battery import BatteryController
from ems.control.assets.load import LoadController
from ems.control.assets.pv import PvController
from ems.control.balance import Balance
from ems.control.context import BALANCED_W, ControlContext
from ems.control.controller import Controller, Setup
from ems.control.dimming import DimmedFeeder
from ems.control.fleet.controller import FleetController
from ems.control.guard.fast import RESPONSE_S, FastGuard
from ems.control.guard.limits import Demand
from ems.control.inverters import note_clipping, share_inverter
from ems.control.kinds import CONTROLLERS
from ems.control.limits import Feeder, Limits, feeders_of
from ems.control.metering import Measurement
from ems.control.plant import Commands, Snapshot

# After a command, the grid meter and an asset's own meter may disagree for this long.
SETTLING_S = 30.0

AllowedImport = Callable[[ControlContext], float]
"""Gives the most import that keeps to the demand charges that the plan pays for."""


class Dispatcher:
    def __init__(self, setup: Setup) -> None:
        self.controllers = [
            make(asset, setup) for make, assets in CONTROLLERS.groups(setup.site.assets) for asset in assets
        ]
        self.arrays = [c for c in self.controllers if isinstance(c, PvController)]
        self.batteries = [c for c in self.controllers if isinstance(c, BatteryController)]
        # The forecaster learns from these.
        self.plain_loads = [c for c in self.controllers if isinstance(c, LoadController)]
        self.fleets = [c for c in self.controllers if isinstance(c, FleetController)]
        self._loads = [c for c in self.controllers if not isinstance(c, PvController | BatteryController)]
        self.feeders = feeders_of(setup.site)
        self.dimming = DimmedFeeder(setup.site.dimming, setup.site) if setup.site.dimming else None
        self.feeders[-1:-1] = [self.dimming] if self.dimming else []
        self.grid = self.feeders[-1]
        self._nodes = {feeder.name: feeder for feeder in self.feeders if feeder.phase is None}
        self._inverters = [feeder for feeder in self.feeders if feeder.node.clips]
        self.guards = [FastGuard(feeder) for feeder in self.feeders if not feeder.node.clips]
        self._followed_arrays = [
            pv for pv in self.arrays if pv.curtailable or any(each.share(pv) for each in self._inverters)
        ]
        self._decided_s = self._followed_s = -np.inf
        self._stuck: list[Controller] = []

    @property
    def unmetered_w(self) -> float:
        """What the grid meter shows beyond all the assets."""
        return self.grid.unmetered_w

    @property
    def grid_w(self) -> float:
        """What the decision is expected to leave at the connection."""
        return self.unmetered_w + sum(controller.counted_w for controller in self.controllers)

    @property
    def missed_wh(self) -> float:
        return sum(controller.missed_wh for controller in self.controllers)

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        for controller in self.controllers:
            controller.estimate(snapshot, context, elapsed_h)
            if controller.stuck_w is not None:
                controller.measured_w = controller.stuck_w
        for inverter in self._inverters:
            note_clipping(inverter, self.arrays, -inverter.total_w(self.controllers, "measured_w"))
        settled = not 0 <= context.now_s - self._decided_s < SETTLING_S
        # A phase without a reading takes its share of its node's, so the nodes come first.
        for feeder in sorted(self.feeders, key=lambda feeder: feeder.phase is not None):
            reading_w, awaited = feeder.reading_w(snapshot), feeder.node.name in snapshot.awaited
            feeder.meter_lost = feeder.is_meter_lost(snapshot)
            if reading_w is None and not awaited:
                feeder.unmetered_w = feeder.inherited_w(self._nodes)
            elif reading_w is not None and settled and not feeder.has_noted(snapshot):
                feeder.note_unmetered(
                    reading_w - feeder.total_w(self.controllers, "measured_w"), context.now_s
                )
            unmetered = (c for c in self._loads if feeder.meter_lost and c.reading_w(snapshot) is None)
            feeder.unsure_w = feeder.total_w(unmetered, "measured_w")

    def is_outdated(self, snapshot: Snapshot) -> bool:
        """Whether the last decision counted on a meter or a device that has since failed, or the reverse."""
        lost = any(feeder.meter_lost != feeder.is_meter_lost(snapshot) for feeder in self.feeders)
        dimmed = self.dimming is not None and self.dimming.is_dimmed != self.dimming.was_dimmed
        return lost or dimmed or self.obedience_changed

    @property
    def decision_due_s(self) -> float:
        return min((controller.decision_due_s for controller in self.controllers), default=np.inf)

    @property
    def obedience_changed(self) -> bool:
        return self._stuck != [controller for controller in self.controllers if not controller.obeys]

    def set_limits(self, context: ControlContext, allowed_w: AllowedImport) -> None:
        if context.strategy == "uncontrolled":
            for feeder in self.feeders:
                feeder.limits = Limits(export_w=feeder.rated.export_w if feeder is self.grid else np.inf)
            return
        self.grid.limits = Limits(
            self.grid.rated.import_w,
            self.grid.rated.export_w,
            peak_w=allowed_w(context) + BALANCED_W,
            operator_w=context.orders.import_limit_w(context.now_s, context.end_s),
        )

    def decide(self, context: ControlContext) -> Commands:
        """Loads are decided first, one by one. Batteries and PV ceilings then balance what is left."""
        self._stuck = [controller for controller in self.controllers if not controller.obeys]
        self._prepare_supply(context)
        for pv in self.arrays:
            pv.dispatch(context, 0.0)
        batteries, stuck = self._obeying_batteries(), [b for b in self.batteries if not b.obeys]
        fixed_w = self.unmetered_w + sum(c.counted_w for c in (*self.arrays, *stuck))
        self._dispatch_loads(context, fixed_w + sum(battery.planned_w for battery in batteries))
        sheddable, others = self._by_sheddability()
        for fast in self.guards:
            feeder = fast.feeder
            if feeder.limits.lowest_import_w < np.inf:
                base_w = feeder.unmetered_w + feeder.total_w(others, "counted_w")
                fast.decided(base_w)
                base_w += sum(feeder.share(c) * (c.peak_w - c.power_w) for c in others if c.obeys)
                discharge_w = sum(feeder.share(b) * b.power_limits_w[0] for b in batteries)
                fixed_w = max(base_w + discharge_w, fast.held_fixed_w(context.now_s))
                guard.apply(Demand(feeder, sheddable, fixed_w, -discharge_w), context)

        for feeder in self.feeders:
            feeder.margin_w = sum(feeder.share(c) * (c.peak_w - c.power_w) for c in self._loads if c.obeys)
            feeder.net_load_w = feeder.unmetered_w + feeder.total_w([*sheddable, *others], "counted_w")
        self._balance(context)
        for controller in self.controllers:
            controller.commit(context)
            controller.commanded_w = controller.setpoint_w
        if self.dimming:
            self.dimming.was_dimmed = self.dimming.is_dimmed
        self._decided_s = self._followed_s = context.now_s
        return self._commands()

    def _obeying_batteries(self) -> list[BatteryController]:
        return [battery for battery in self.batteries if battery.obeys]

    def _by_sheddability(self) -> tuple[list[Controller], list[Controller]]:
        """The loads that can be shed, and all else but the batteries that obey."""
        sheddable = [load for load in self._loads if load.obeys and load.traits.shed_rank is not None]
        left_out = {*sheddable, *self._obeying_batteries()}
        return sheddable, [controller for controller in self.controllers if controller not in left_out]

    def _prepare_supply(self, context: ControlContext) -> None:
        for battery in self.batteries:
            battery.prepare(context)
        for inverter in self._inverters:
            share_inverter(inverter, self.arrays, self._obeying_batteries())

    def _dispatch_loads(self, context: ControlContext, others_w: float) -> None:
        """`others_w` is the net of all but the loads, with the batteries as planned."""
        for load in self._loads:
            load.power_w = load.expected_w(context)
        for load in self._loads:
            surplus_w = -others_w - sum(other.counted_w for other in self._loads if other is not load)
            # Plans do not count on one that is stuck. The rule goes on asking, to see when it obeys again.
            its_context = context if load.obeys else replace(context, plan=None)
            load.begin_decision()
            load.dispatch(its_context, surplus_w)
            if load.guarded:
                guard.apply(load, its_context)
            load.complete(its_context, surplus_w)

    def follow(
        self, snapshot: Snapshot, look: Measurement, context: ControlContext, settling_s: float
    ) -> Commands | None:
        """Between cycles: shed loads, and set batteries and PV ceilings, by the meters. None if no need.

        For `settling_s` after a change, batteries move only for a limit, so that all meters have seen it.
        """
        guards = [fast for fast in self.guards if fast.feeder.limits.lowest_import_w < np.inf]
        followers: list[Controller] = [*self.batteries, *self._followed_arrays]
        if not (guards or followers):
            return None
        drawn_w = dict(zip(self.controllers, look.drawn_w, strict=True))
        batteries, sheddable = self._obeying_batteries(), self._by_sheddability()[0]
        flows_w, settled = {}, not 0 <= context.now_s - self._followed_s < settling_s
        for feeder in self.feeders:
            reading_w = feeder.reading_w(snapshot)
            assets_w = sum([feeder.share(controller) * w for controller, w in drawn_w.items()])
            if reading_w is None:
                reading_w = feeder.unmetered_w + assets_w
            elif feeder.has_noted(snapshot):
                if feeder.unmetered_w + assets_w > feeder.limits.hard_import_w:
                    reading_w = max(reading_w, feeder.unmetered_w + assets_w)
            elif settled and context.now_s != self._followed_s:
                feeder.note_unmetered(reading_w - assets_w, context.now_s)
            flows_w[feeder] = reading_w
            feeder.net_load_w = reading_w - sum(feeder.share(b) * drawn_w[b] for b in batteries)
        metered = [c for c, has_reading in zip(self.controllers, look.metered, strict=True) if has_reading]
        shed = urgent = False
        responded = not 0 <= context.now_s - self._followed_s < RESPONSE_S
        for fast in guards:
            # Until its meter reports again, the assets' own meters can still show an overload.
            awaited = fast.feeder.node.name in snapshot.awaited
            if not awaited or (responded and fast.is_clearly_over(flows_w[fast.feeder])):
                urgent |= fast.look(flows_w[fast.feeder], drawn_w, metered, sheddable, batteries, context)
                through_w = {feeder: _through_w(feeder, sheddable, drawn_w) for feeder in self.feeders}
                if fast.shed(drawn_w, sheddable, context):
                    # The other feeders' meters have not seen this cut, and must not ask for it again.
                    shed = True
                    drawn_w |= {c: min(drawn_w[c], c.power_w) for c in sheddable if c.was_shed}
                    for feeder, was_w in through_w.items():
                        cut_w = was_w - _through_w(feeder, sheddable, drawn_w)
                        flows_w[feeder] -= cut_w
                        feeder.net_load_w -= cut_w
        moved = False
        if followers and (urgent or (settled and snapshot.grid_w is not None)):
            before_w = [controller.setpoint_w for controller in followers]
            self._follow_arrays(snapshot, context, {i: flows_w[i] for i in self._inverters})
            self._balance(context)
            moved = any(map(_differs, before_w, (controller.setpoint_w for controller in followers)))
        if not (shed or moved):
            return None
        self._followed_s = context.now_s
        for controller in self.controllers:
            controller.commanded_w = controller.setpoint_w
        return self._commands()

    def _follow_arrays(
        self, snapshot: Snapshot, context: ControlContext, flows_w: dict[Feeder, float]
    ) -> None:
        for pv in self._followed_arrays:
            pv.estimate(snapshot, context, 0.0)
            pv.available_w = -pv.measured_w
        if not self._inverters:
            return
        for inverter, flow_w in flows_w.items():
            note_clipping(inverter, self.arrays, -flow_w)
        self._prepare_supply(context)
        for pv in self._followed_arrays:
            pv.dispatch(context, 0.0)
            for feeder in self.feeders:
                feeder.net_load_w += feeder.share(pv) * (pv.power_w - pv.measured_w)

    def _balance(self, context: ControlContext) -> None:
        arrays = [pv for pv in self.arrays if pv.curtailable and pv.obeys]
        balance = Balance(self._obeying_batteries(), arrays, [fast.feeder for fast in self.guards])
        balance.dispatch_batteries(context)
        guard.apply(balance, context)
        balance.dispatch_arrays(context)
        for stuck in (c for c in (*self.batteries, *self.arrays) if not c.obeys):
            stuck.ask_for_response(-self.grid.net_load_w)
        for battery in self.batteries:
            rooms_w = (
                (f.limits.lowest_import_w - f.net_load_w - f.margin_w - balance.storage_w(f))
                / f.share(battery)
                for f in balance.feeders
                if f.share(battery)
            )
            battery.headroom_w = battery.power_w + min(rooms_w)

    def _commands(self) -> Commands:
        commands = Commands()
        for controller in self.controllers:
            controller.add_commands(commands)
        return commands


def _through_w(feeder: Feeder, loads: list[Controller], drawn_w: dict[Controller, float]) -> float:
    return sum(feeder.share(load) * drawn_w[load] for load in loads)


def _differs(old_w: float | None, new_w: float | None) -> bool:
    return (old_w is None) != (new_w is None) or abs((old_w or 0.0) - (new_w or 0.0)) > 1e-3
