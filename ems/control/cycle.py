"""The control cycle. The daemon, the demo, the rig and the backtest all run this one.

sense -> estimate -> replan if due -> dispatch -> guard -> act -> record
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ems.alarms import Alarms
from ems.control.comfort import with_ordered_comfort
from ems.control.context import ControlContext, Strategy
from ems.control.controller import Setup
from ems.control.dispatch import Dispatcher
from ems.control.metering import EnergyIntegrator, Measurement, measure
from ems.control.orders import Orders
from ems.control.peak import DemandMeter
from ems.control.plant import Plant, Snapshot
from ems.control.record import CycleRecord
from ems.control.replanning import plan_is_due, plan_request
from ems.forecast.forecast import Forecast, Forecaster, Observation
from ems.planning.plan import Plan, PlanRequest
from ems.series import DAY_S, HOUR_S, step_edges
from ems.site import Site

log = logging.getLogger(__name__)

MEMORY_VERSION = 2
# A cycle that starts this much before its time still belongs to that step.
EARLY_S = 1.0
LEAST_LOOK_AHEAD_H = 2.0


class Cycle:
    """`submit` is handed each plan request, and must return at once or leave the plan with `adopt`.

    Steps are counted from `origin_s`. `switching` and `from_site_file` are as in `Setup`.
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
    ) -> None:
        self.site, self.forecaster, self.strategy = site, forecaster, strategy
        self._plant, self._alarms, self._submit, self._origin_s = plant, alarms, submit, origin_s
        self.dispatcher = Dispatcher(Setup(site, switching, from_site_file))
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
        self.plan = predecessor.plan

    def adopt(self, plan: Plan) -> None:
        self.plan = plan

    async def run(self) -> CycleRecord:
        snapshot = await self._plant.sense()
        context = await self.control(snapshot)
        for controller in self.dispatcher.controllers:
            for alarm_id, message in controller.alarms().items():
                self._alarms.set(alarm_id, message)
        return replace(self._record(context), energy=self._energy.take())

    def record_now(self) -> CycleRecord | None:
        """The latest cycle's record, as of the latest look at the meters. It has no `energy`."""
        return self._record(self.context) if self.context else None

    async def control(self, snapshot: Snapshot) -> ControlContext:
        """From estimate to act. A backtest stops here, as it keeps its own record of the truth."""
        last, context = self.context, self._context_at(snapshot.time_s)
        elapsed_h = max(context.now_s - last.now_s, 0.0) / HOUR_S if last else 0.0
        self._meter(snapshot)
        controllers, means_w = self.dispatcher.controllers, self._energy.take_means_w()
        for index, controller in enumerate(controllers):
            controller.mean_w = means_w[index] if means_w else None
        self.dispatcher.estimate(snapshot, context, elapsed_h)
        self._observe(snapshot, context, last)
        if self.strategy == "mpc" and self._plan_is_due(context):
            self._replan, self._requested_s = False, context.start_s
            billing = self._demand.billing
            self._submit(plan_request(self.site, context, self.dispatcher, self.forecaster, billing))
            context = self._with_plan(context)
        self.context = context
        if self.orders.mode == "auto":
            self._released = False
            self.dispatcher.set_limits(context, self._demand.allowed_w)
            await self._plant.act(self.dispatcher.decide(context))
        else:
            await self.stand_down(context.now_s)
        self._energy.commanded()
        return context

    async def follow(self, settling_s: float = 0.0) -> bool:
        """The fast loop's look between cycles. True if it changed anything.

        For `settling_s` after a change, it acts only for a limit, so that all meters have seen that change.
        """
        if self.context is None:
            return False
        snapshot = await self._plant.sense(fleets=False)
        look, context = self._meter(snapshot), replace(self.context, now_s=snapshot.time_s)
        if self._released:
            return False
        self.dispatcher.set_limits(context, self._demand.allowed_w)
        commands = self.dispatcher.follow(snapshot, look, context, settling_s)
        if commands is None and any(fast.may_restore(context.now_s) for fast in self.dispatcher.guards):
            await self.control(await self._plant.sense())
            return True
        if commands is not None:
            self._energy.commanded()
            await self._plant.act(commands)
        return commands is not None

    @property
    def look_again_s(self) -> float:
        """When the fast loop needs its next look, even if nothing changes. A backtest skips the others."""
        return min(fast.look_again_s for fast in self.dispatcher.guards)

    def _meter(self, snapshot: Snapshot) -> Measurement:
        dispatcher, self._snapshot = self.dispatcher, snapshot
        look = measure(dispatcher.controllers, snapshot, dispatcher.unmetered_w)
        if held := self._energy.add(look):
            flows, since_s = held
            # An estimate that stands in for a lost meter must not raise the peak that is paid for.
            if not ("grid" in flows.estimated and dispatcher.grid.meter_lost):
                self._demand.add(since_s, look.time_s, flows.grid_w)
        return look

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
        self.orders = self.orders.unexpired(now_s)
        forecast = with_ordered_comfort(self._forecast, self.orders, self.site)
        row = round((start_s - self._forecast.edges_s[0]) / step_s)
        return self._with_plan(
            ControlContext(now_s, step_s / HOUR_S, forecast, row, None, 0, self.orders, self.strategy)
        )

    def _with_plan(self, context: ControlContext) -> ControlContext:
        step = self.plan.step_at(context.start_s) if self.plan else None
        return context if step is None else replace(context, plan=self.plan, step=step)

    def _plan_is_due(self, context: ControlContext) -> bool:
        # An override that begins, ends or is cancelled changes the problem.
        active, self._active = self._active, [self.orders, self.orders.active(context.now_s)]
        changed = self._replan or active != self._active
        return changed or plan_is_due(self.site, context, self._requested_s, self.dispatcher.controllers)

    def _observe(self, snapshot: Snapshot, context: ControlContext, last: ControlContext | None) -> None:
        """Tell the forecaster what held since the last cycle, then note what holds now."""
        dispatcher = self.dispatcher
        if last and 0 < context.now_s - last.now_s <= 2 * self.site.step_s:
            consumed_w = {f.name: f.consumed_w for f in dispatcher.fleets if f.consumed_w is not None}
            self.forecaster.observe(Observation(last.now_s, context.now_s, self._metered_w, consumed_w))
        self._metered_w = {pv.name: -pv.measured_w for pv in dispatcher.arrays if pv.metered}
        for load in dispatcher.plain_loads:
            if load.metered or (load.load.rest and snapshot.grid_w is not None):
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
                replace(c.view(), power_w=c.shown_w(drawn_w), metered=metered, decided_w=c.shown_w(c.power_w))
                for c, drawn_w, metered in zip(
                    dispatcher.controllers, look.drawn_w, look.metered, strict=True
                )
            ),
            measured=look.flows,
        )

    def memory(self) -> dict[str, Any]:
        """What must outlive a restart, apart from the orders and the forecaster's own. It is small JSON."""
        assets = {f"{c.kind}:{c.name}": memory for c in self.dispatcher.controllers if (memory := c.memory())}
        return {"version": MEMORY_VERSION, "billing": self._demand.billing.memory(), "assets": assets}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory.get("version") not in range(1, MEMORY_VERSION + 1):
            log.warning("The saved control state is from a newer version, and is not used")
            return
        self._demand.restore(memory)
        for controller in self.dispatcher.controllers:
            if saved := memory["assets"].get(f"{controller.kind}:{controller.name}"):
                controller.restore(saved)
