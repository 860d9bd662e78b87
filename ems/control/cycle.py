"""The control cycle. The daemon, the demo, the rig and the backtest all run this one.

sense -> check -> estimate -> replan if due -> dispatch -> guard -> act -> record
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.alarms import Alarms
from ems.control.checks import Checks
from ems.control.checks.breaches import note_overruled_holds
from ems.control.checks.clock import ClockCheck
from ems.control.comfort import with_ordered_comfort
from ems.control.context import ControlContext, Strategy
from ems.control.controller import Controller, Setup
from ems.control.dispatch import Dispatcher
from ems.control.metering import EnergyIntegrator, Measurement, measure
from ems.control.orders import Orders
from ems.control.peak import DemandMeter
from ems.control.plant import Commands, Plant, Snapshot
from ems.control.record import AssetView, BilledSession, CycleRecord, Reason
from ems.control.replanning import plan_is_due, plan_request
from ems.control.shared_meters import SharedMeters
from ems.control.zone.samples import zone_samples
from ems.forecast.forecast import Forecast, Forecaster, Observation
from ems.forecast.zones import ZoneLearningForecaster
from ems.planning.plan import Plan, PlanRequest
from ems.series import DAY_S, HOUR_S, step_edges
from ems.site import Site

log = logging.getLogger(__name__)

MEMORY_VERSION = 2
# A cycle that starts this much before its time still belongs to that step.
EARLY_S = 1.0
LEAST_LOOK_AHEAD_H = 2.0
# A meter or a device that fails or returns brings a decision out of turn, once that has lasted so long.
OUTDATED_S = 8.0


class Cycle:
    """`submit` is handed each plan request, and must return at once or leave the plan with `adopt`.

    Steps are counted from `origin_s`. `switching`, `from_site_file` and `checked` are as in `Setup`.
    """

    def __init__(
        self,
        site: Site,
        plant: Plant,
        forecaster: Forecaster,
        alarms: Alarms,
        submit: Callable[[PlanRequest], None],
        *,
        strategy: Strategy = "mpc",
        origin_s: float = 0.0,
        switching: bool = True,
        from_site_file: bool = False,
        checked: bool = True,
    ) -> None:
        self.site, self.forecaster, self.strategy = site, forecaster, strategy
        self._plant, self._alarms, self._submit, self._origin_s = plant, alarms, submit, origin_s
        self.dispatcher = Dispatcher(Setup(site, switching, from_site_file, checked))
        self._checks = Checks(site, self.dispatcher, alarms, switching) if checked else None
        self._clock = None if from_site_file else ClockCheck(alarms, 2 * site.step_s)
        self._shared_meters = SharedMeters(site, self.dispatcher.controllers)
        self._outdated_since_s = np.inf
        self.orders = Orders()
        self.plan: Plan | None = None
        self._demand = DemandMeter(site.tariff_model(), origin_s)
        self._forecast: Forecast | None = None
        self._forecast_until_s = self._requested_s = -np.inf
        self.context: ControlContext | None = None
        """The latest cycle's."""
        self._energy = EnergyIntegrator(self.dispatcher.controllers, 2 * site.step_s)
        self._snapshot = Snapshot(0.0, None, {}, {})
        """The latest look's."""
        self._replan = self._released = False
        self._active: list[Any] = []
        self._ended: list[BilledSession] = []
        self._metered_w: dict[str, float] = {}
        traits = [asset.traits for asset in site.assets]
        # Only a thermostat looks at the weather ahead. Without one, the baselines read just the calendar.
        heated = any(its.has_temperature for its in traits)
        self._forecast_spans_s = (
            HOUR_S if strategy == "mpc" or heated else DAY_S,
            HOUR_S * max([LEAST_LOOK_AHEAD_H, *(its.look_ahead_h for its in traits)]),
        )
        """How long a forecast is kept, and how far it reaches beyond that."""

    def replan(self) -> None:
        """The next cycle takes fresh forecasts, and asks for a plan."""
        self._replan, self._forecast = True, None

    def take_over(self, predecessor: "Cycle") -> None:
        """After a reload that left the equipment as it was."""
        self.dispatcher, self._energy = predecessor.dispatcher, predecessor._energy
        self.plan, self._checks = predecessor.plan, predecessor._checks
        self._shared_meters = predecessor._shared_meters

    def adopt(self, plan: Plan) -> None:
        self.plan = plan

    @property
    def clock_sound(self) -> bool:
        return self._clock is None or self._clock.sound

    def time_s(self, clock_s: float) -> float:
        """The time that control goes by. It is the clock's, unless that cannot be believed."""
        return self._clock.time_s(clock_s) if self._clock else clock_s

    async def run(self) -> CycleRecord:
        snapshot = await self._plant.sense()
        context = await self.control(snapshot)
        for controller in self.dispatcher.controllers:
            for alarm_id, message in controller.alarms().items():
                self._alarms.set(alarm_id, message)
        energy, ended, self._ended = self._energy.take(), tuple(self._ended), []
        return replace(self._record(context), energy=energy if context.clock_sound else None, sessions=ended)

    def record_now(self) -> CycleRecord | None:
        """The latest cycle's record, as of the latest look at the meters. It has no `energy`."""
        return self._record(self.context) if self.context else None

    async def control(self, snapshot: Snapshot) -> ControlContext:
        """From estimate to act. A backtest stops here, as it keeps its own record of the truth."""
        snapshot = self._retimed(snapshot)
        last, context = self.context, self._context_at(snapshot.time_s)
        elapsed_h = max(context.now_s - last.now_s, 0.0) / HOUR_S if last else 0.0
        snapshot, _ = self._look(snapshot, context)
        controllers, means_w = self.dispatcher.controllers, self._energy.take_means_w()
        for index, controller in enumerate(controllers):
            controller.mean_w = means_w[index] if means_w else None
        if self._checks:
            snapshot = self._checks.screen_sensors(snapshot, last)
        self.dispatcher.estimate(snapshot, context, elapsed_h)
        self._observe(snapshot, context, last)
        if self.strategy == "mpc" and context.clock_sound and self._plan_is_due(context):
            self._replan, self._requested_s = False, context.start_s
            billing = self._demand.billing
            self._submit(plan_request(self.site, context, self.dispatcher, self.forecaster, billing))
            context = self._with_plan(context)
        self.context = context
        if self.orders.mode == "auto":
            self._released = False
            self.dispatcher.set_limits(context, self._demand.allowed_w)
            await self._act(self.dispatcher.decide(context))
        else:
            await self.stand_down(context.now_s)
        self._note_commands(context)
        note_overruled_holds(controllers, self._alarms)
        self._outdated_since_s = np.inf
        return context

    async def follow(self, settling_s: float = 0.0) -> bool:
        """The fast loop's look between cycles. True if it changed anything.

        For `settling_s` after a change, it acts only for a limit, so that all meters have seen that change.
        """
        if self.context is None:
            return False
        snapshot = self._retimed(await self._plant.sense(fleets=False))
        context = replace(self.context, now_s=snapshot.time_s)
        snapshot, look = self._look(snapshot, context)
        if self._released:
            return False
        for controller in self.dispatcher.controllers:
            controller.look(snapshot, context)
        self.dispatcher.set_limits(context, self._demand.allowed_w)
        commands = self.dispatcher.follow(snapshot, look, context, settling_s)
        if commands is not None:
            await self._act(commands)
            self._note_commands(context)
            note_overruled_holds(self.dispatcher.controllers, self._alarms)
        outdated = self.dispatcher.is_outdated(snapshot) or context.clock_sound != self.clock_sound
        self._outdated_since_s = min(self._outdated_since_s, context.now_s) if outdated else np.inf
        restoring = commands is None and any(
            fast.may_restore(context.now_s) for fast in self.dispatcher.guards
        )
        is_due = commands is None and self.dispatcher.decision_due_s <= context.now_s
        if restoring or is_due or context.now_s - self._outdated_since_s >= OUTDATED_S:
            await self.control(await self._plant.sense())
            return True
        return commands is not None

    async def _act(self, commands: Commands) -> None:
        commands.doubted_meters.update(self._checks.doubted_meters if self._checks else ())
        await self._plant.act(commands)

    def _note_commands(self, context: ControlContext) -> None:
        self._energy.commanded()
        if self._checks:
            self._checks.commanded(context.now_s)

    @property
    def look_again_s(self) -> float:
        """When the fast loop needs its next look, even if nothing changes. A backtest skips the others."""
        checks_s = self._checks.look_again_s if self._checks else np.inf
        guards_s = (fast.look_again_s for fast in self.dispatcher.guards)
        times_s = (checks_s, self.dispatcher.decision_due_s, self._outdated_since_s + OUTDATED_S, *guards_s)
        return min((time_s for time_s in times_s if time_s > self._snapshot.time_s), default=np.inf)

    def _retimed(self, snapshot: Snapshot) -> Snapshot:
        if not (shift_s := self.time_s(snapshot.time_s) - snapshot.time_s):
            return snapshot
        fleets = {
            name: replace(its, report_s=its.report_s + shift_s) for name, its in snapshot.fleets.items()
        }
        return replace(snapshot, time_s=snapshot.time_s + shift_s, fleets=fleets)

    def _look(self, snapshot: Snapshot, context: ControlContext) -> tuple[Snapshot, Measurement]:
        """Takes out the powers that are doubted, and meters the energy since the last look."""
        snapshot = self._shared_meters.apportioned(snapshot)
        if checks := self._checks:
            was_doubted = checks.grid_doubted
            snapshot = checks.screen_meters(snapshot, context, controlling=not self._released)
            if checks.grid_doubted and not was_doubted:
                self._demand.forget_recent()
        dispatcher, self._snapshot = self.dispatcher, snapshot
        look = measure(dispatcher.controllers, snapshot, dispatcher.unmetered_w)
        if dispatcher.dimming:
            dispatcher.dimming.follow(snapshot.dimmed, look, dispatcher.controllers)
        if held := self._energy.add(look):
            flows, since_s = held
            # An estimate that stands in for a lost meter must not raise the peak that is paid for.
            if self.clock_sound and not ("grid" in flows.estimated and dispatcher.grid.meter_lost):
                self._demand.add(since_s, look.time_s, flows.grid_w)
        return snapshot, look

    async def stand_down(self, now_s: float) -> None:
        for controller in self.dispatcher.controllers:
            controller.stand_down(now_s)
        if not self._released:
            self._released = True
            await self._plant.release()

    def _context_at(self, now_s: float) -> ControlContext:
        step_s = self.site.step_s
        start_s = (now_s + EARLY_S - self._origin_s) // step_s * step_s + self._origin_s
        if self._forecast is None or not self._forecast.edges_s[0] <= start_s < self._forecast_until_s:
            kept_s, ahead_s = self._forecast_spans_s
            self._forecast = self.forecaster.forecast(
                now_s, step_edges(start_s, start_s + kept_s + ahead_s, step_s)
            )
            self._forecast_until_s = start_s + kept_s
        self._keep_orders(now_s)
        forecast = with_ordered_comfort(self._forecast, self.orders, self.site)
        row = round((start_s - self._forecast.edges_s[0]) / step_s)
        hours, sound = step_s / HOUR_S, self.clock_sound
        context = ControlContext(now_s, hours, forecast, row, None, 0, self.orders, self.strategy, sound)
        return self._with_plan(context) if sound else context

    def _keep_orders(self, now_s: float) -> None:
        """An override that was in force stays so when the clock is set back."""
        if self.context and now_s < self.context.now_s:
            self.orders = self.orders.begun_by(self.context.now_s, now_s)
        self.orders = self.orders.unexpired(now_s)

    def _with_plan(self, context: ControlContext) -> ControlContext:
        step = self.plan.step_at(context.start_s) if self.plan else None
        return context if step is None else replace(context, plan=self.plan, step=step)

    def _plan_is_due(self, context: ControlContext) -> bool:
        # An override that begins, ends or is cancelled changes the problem.
        active, self._active = self._active, [self.orders, self.orders.active(context.now_s)]
        changed = self._replan or active != self._active or self.dispatcher.obedience_changed
        return changed or plan_is_due(self.site, context, self._requested_s, self.dispatcher.controllers)

    def _observe(self, snapshot: Snapshot, context: ControlContext, last: ControlContext | None) -> None:
        """Tell the forecaster what held since the last cycle, then note what holds now."""
        dispatcher = self.dispatcher
        if (
            last
            and last.clock_sound
            and context.clock_sound
            and 0 < context.now_s - last.now_s <= 2 * self.site.step_s
        ):
            consumed_w = {f.name: f.consumed_w for f in dispatcher.fleets if f.consumed_w is not None}
            present = {f.name: f.present for f in dispatcher.fleets if f.present is not None}
            self.forecaster.observe(
                Observation(last.now_s, context.now_s, self._metered_w, consumed_w, present)
            )
            if isinstance(self.forecaster, ZoneLearningForecaster):
                samples = zone_samples(dispatcher, snapshot, last)
                self.forecaster.observe_zones(last.now_s, context.now_s, samples)
        for controller in dispatcher.controllers:
            if sessions := controller.take_sessions():
                self.forecaster.observe_sessions(controller.name, [billed.session for billed in sessions])
                self._ended += sessions
        self._metered_w = {pv.name: -pv.measured_w for pv in dispatcher.arrays if pv.metered}
        adds_up = snapshot.grid_w is not None and not (self._checks and self._checks.any_meter_doubted)
        for load in dispatcher.plain_loads:
            if load.metered or (load.load.rest and adds_up):
                self._metered_w[load.name] = load.measured_w + dispatcher.unmetered_w * (not load.metered)

    def _record(self, context: ControlContext) -> CycleRecord:
        dispatcher, forecast, row = self.dispatcher, context.forecast, context.row
        look = measure(dispatcher.controllers, self._snapshot, dispatcher.unmetered_w)
        pv_w = 0.0 - sum(pv.counted_w for pv in dispatcher.arrays)
        storage_w = sum((c.stored_w(c.counted_w) for c in dispatcher.controllers), 0.0)
        return CycleRecord(
            time_s=look.time_s,
            mode=self.orders.mode,
            following="nothing" if self._released else "plan" if context.plan else "rule",
            pv_w=pv_w,
            load_w=dispatcher.grid_w + pv_w - storage_w,
            storage_w=storage_w,
            measured_grid_w=None if "grid" in look.flows.estimated else look.flows.grid_w,
            import_price=float(forecast.import_price[row]),
            export_price=float(forecast.export_price[row]),
            price_estimated=bool(forecast.price_estimated[row]),
            assets=tuple(
                _view(c, drawn_w, metered)
                for c, drawn_w, metered in zip(
                    dispatcher.controllers, look.drawn_w, look.metered, strict=True
                )
            ),
            measured=look.flows,
        )

    def memory(self) -> dict[str, Any]:
        """What must outlive a restart, apart from the orders and the forecaster's own. It is small JSON."""
        assets = {f"{c.kind}:{c.name}": memory for c in self.dispatcher.controllers if (memory := c.memory())}
        return {
            "version": MEMORY_VERSION,
            "time_s": self._clock and self._clock.known_s,
            "billing": self._demand.billing.memory(),
            "assets": assets,
            "checks": self._checks.memory() if self._checks else {},
            "doubts": self._checks.doubts() if self._checks else {},
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory.get("version") not in range(1, MEMORY_VERSION + 1):
            log.warning("The saved control state is from a newer version, and is not used")
            return
        if self._clock and memory.get("time_s") is not None:
            self._clock.known_s = float(memory["time_s"])
        if self._checks:
            self._checks.restore(memory.get("checks", {}))
            self._checks.restore_doubts(memory.get("doubts", {}))
        self._demand.restore(memory)
        for controller in self.dispatcher.controllers:
            if saved := memory["assets"].get(f"{controller.kind}:{controller.name}"):
                controller.restore(saved)


def _view(controller: Controller, drawn_w: float, metered: bool) -> AssetView:
    view, decided_w = controller.view(), controller.shown_w(controller.power_w)
    reason = view.reason if controller.obeys or view.reason == Reason.SAFE_MODE else Reason.STUCK
    return replace(
        view, power_w=controller.shown_w(drawn_w), metered=metered, decided_w=decided_w, reason=reason
    )
