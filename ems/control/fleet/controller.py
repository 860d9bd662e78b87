"""The paper's feedback control: each cycle, predict every battery's next state and choose the outlets."""

import numpy as np

from ems.control.controller import ControlContext, Controller, Need, planned_now
from ems.control.fleet import outlets
from ems.control.fleet.aim import aim_for, enough_soc
from ems.control.fleet.budget import SwitchBudget
from ems.control.fleet.estimator import FleetEstimator
from ems.control.fleet.plugs import PlugWatch
from ems.control.orders import ForceOutlet
from ems.control.plant import Snapshot
from ems.control.record import AssetView, LaptopsView, Reason
from ems.models.pack import laptop_step
from ems.planning.assets.fleet import FleetState
from ems.series import HOUR_S, Bools
from ems.site.storage import Fleet

DRIFT_SOC = 0.08
RESERVE_BAND_SOC = 0.15
TURN_MARGIN_SOC = 0.1
# When the switching budget is tight: how long a laptop must be able to stay off, and what the planner
# pays to discharge, as a share of the mean price.
TIGHT_STAY_H, TIGHT_RELUCTANCE = 1.2, 0.15
FREE = -1
NAMES_IN_ALARM = 8


class FleetController(Controller):
    kind = "fleet"

    def __init__(self, fleet: Fleet, switching: bool = True) -> None:
        """Without `switching` (a dry run) the outlets are taken to stay on, whatever is decided."""
        self.name, self.priority, self._fleet, self._switching = fleet.name, fleet.priority, fleet, switching
        self._estimator, self._plugs = FleetEstimator(fleet), PlugWatch(fleet.count)
        self._budget = SwitchBudget(fleet.switchings_per_day)
        self.on = self._was_on = np.ones(fleet.count, dtype=bool)
        self._switched_s = np.full(fleet.count, -np.inf)
        self._reasons = np.full(fleet.count, FREE)
        self._needs = np.zeros(fleet.count, dtype=int)
        self._lost = self._low = self._known = np.zeros(fleet.count, dtype=bool)
        self._on_surplus = False

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        readings, usage, curve = (
            snapshot.fleets[self.name],
            context.forecast.usage[self.name],
            self._fleet.curve,
        )
        self._in_use, self._elapsed_h = float(usage.in_use[context.row]), elapsed_h
        self._reserve = context.orders.soc_min(self.name, context.now_s, self._fleet.soc_min)
        powered, before = self.on if self._switching else np.ones_like(self.on), self._estimator.soc
        self._switched_s = np.minimum(self._switched_s, context.now_s)
        self._estimator.update(readings, powered, self._in_use, context.now_s, elapsed_h)
        self._plugs.update(readings, powered, self._switched_s, context.now_s)

        soc, count = self._estimator.soc, self._fleet.count
        # A low laptop that is recovering needs nobody. One that is still falling does.
        self._low = (soc < self._reserve - 0.05) & (self._low | ((soc < before) & self._known))
        self._known = self._estimator.known
        load_w = self._estimator.likely_load_w(self._in_use, usage.load_w)
        worst_w = self._estimator.worst_load_w(self._in_use)
        # Both futures of every laptop in one call: on, and then off.
        twice, on = np.concatenate([soc, soc]), np.arange(2 * count) < count
        both = laptop_step(
            curve.cells, curve.efficiency, twice, on, np.concatenate([load_w, worst_w]), context.hours
        )
        charge_w, charger_w = both.storage_w[:count], curve.outlet_w_at(soc)
        peak_w = worst_w + np.maximum(charger_w, charge_w)
        self._laptops = outlets.Prospects(soc, load_w, charge_w, both.soc[count:], peak_w)
        self._outlet_w = outlet_w = readings.outlet_w
        self.measured_w = float(np.where(np.isnan(outlet_w), (load_w + charger_w) * powered, outlet_w).sum())

    def decide(self, context: ControlContext, surplus_w: float) -> None:
        laptops, self._was_on = self._laptops, self.on
        self._reasons, self._needs = np.full(len(self.on), FREE), np.zeros(len(self.on), dtype=int)
        needy = laptops.soc_if_off < max(self._reserve, self._fleet.curve.cells.soc_min + 0.005) - 1e-9
        if context.strategy != "mpc":
            self._needs[needy] = Need.VITAL
            uncontrolled = context.strategy == "uncontrolled"
            self._settle(np.ones_like(needy) if uncontrolled else outlets.by_rule(needy, laptops, surplus_w))
            return
        deadlines = self._deadlines(context)
        self.on = self.on.copy()
        self._hold_back(context)
        self._obey(context, deadlines)
        self._guard(context, needy)

        on, free = self.on, self._reasons == FREE
        if (level := enough_soc(self._fleet, context, self._reserve)) is not None:
            done = outlets.relieved(on, free, laptops, level, TURN_MARGIN_SOC)
            on, free = on & ~done, free & ~done
        low_soc = max([self._reserve + RESERVE_BAND_SOC, *(goal for _, goal in deadlines)])
        aim = aim_for(
            self.name, context, float(laptops.load_w.sum()), surplus_w, low_soc, self._budget.pressure
        )
        self._settle(outlets.in_use_first(on, free, laptops.load_w > self._fleet.idle_w + 1, laptops, aim))
        self._on_surplus = surplus_w >= max(aim.power_w, 0.7 * self.power_w) > 0
        # Dwell is only worth a mention where it holds an outlet against the aim.
        against = np.where(self.on, 1, -1) * (self.power_w - aim.power_w) > laptops.draw_w
        self._reasons[(self._reasons == Reason.DWELL) & ~(against & (laptops.draw_w > outlets.IDLE_W))] = FREE

    def _hold(self, which: Bools, on: bool, reason: Reason, need: Need = Need.OPTIONAL) -> None:
        """Each rule overwrites those before it, so the strongest comes last."""
        if which.any():
            self.on[which], self._reasons[which], self._needs[which] = on, reason, need

    def _hold_back(self, context: ControlContext) -> None:
        laptops, was_on = self._laptops, self._was_on
        self._hold(
            ~was_on & (context.now_s < self._switched_s + 60 * self._fleet.dwell_minutes - 30),
            False,
            Reason.DWELL,
        )
        if self._budget.spent:
            self._hold(was_on, True, Reason.DWELL)
        elif self._in_use and (steps := round(self._budget.pressure * TIGHT_STAY_H / context.hours)):
            in_use = context.forecast.usage[self.name].in_use[context.row : context.row + steps]
            left_soc = laptops.soc - (laptops.soc - laptops.soc_if_off) * np.count_nonzero(in_use)
            self._hold(was_on & (left_soc < self._reserve) & (laptops.load_w > 0), True, Reason.DWELL)

    def _obey(self, context: ControlContext, deadlines: list[tuple[float, float]]) -> None:
        for time_s, goal in deadlines:
            # One spare step covers a charger that is a little slower than its model.
            left_h = max((time_s - context.end_s) / HOUR_S - context.hours, 0.0)
            late = self._fleet.curve.hours_to(self._laptops.soc_if_off, goal) > left_h + 1e-9
            self._hold(late, True, Reason.READY, Need.WANTED)
        for override in context.orders.active(context.now_s):
            if isinstance(override, ForceOutlet):
                meant = np.array([override.target in (self.name, name) for name in self._fleet.laptop_names])
                self._hold(meant, override.on, Reason.OPERATOR, Need.WANTED)

    def _guard(self, context: ControlContext, needy: Bools) -> None:
        plugs, unknown = self._plugs, self._estimator.unknown(context.now_s)
        if plugs.doubted.any():
            plugs.begin_check((self._laptops.soc_if_off > self._reserve + 0.05) & ~unknown, context.now_s)
            self._hold(plugs.doubted, True, Reason.DOUBT, Need.VITAL)
            self._hold(np.arange(len(needy)) == plugs.checking, False, Reason.CHECKING)
        self._hold(needy, True, Reason.RESERVE, Need.VITAL)
        self._hold(unknown, True, Reason.UNKNOWN, Need.VITAL)
        self._lost = self._estimator.lost(context.now_s)

    def _deadlines(self, context: ControlContext) -> list[tuple[float, float]]:
        """Those near enough to matter: no further off than a whole charge takes, and an hour more."""
        deadlines = context.orders.deadlines(self.name, context.now_s)
        if self._fleet.soc_ready:
            starts_s = context.forecast.usage[self.name].class_starts_s
            deadlines += [
                (start_s, self._fleet.soc_ready) for start_s in starts_s[starts_s > context.now_s + 1]
            ]
        reach_s = context.now_s + (self._fleet.curve.elapsed_h[-1] + 1 + 2 * context.hours) * HOUR_S
        return [deadline for deadline in deadlines if deadline[0] < reach_s]

    def _settle(self, on: Bools) -> None:
        self.on, self.power_w = on, float(self._laptops.draw_w @ on)
        self.storage_w = self.power_w - float(self._laptops.load_w.sum())

    @property
    def peak_w(self) -> float:
        return float(self._laptops.peak_w @ self.on)

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        on = outlets.shed(self.on, self._needs <= up_to, self._laptops, excess_w)
        self._reasons[on != self.on] = reason
        self._settle(on)

    def commit(self, context: ControlContext) -> None:
        switched = self.on != self._was_on
        self._switched_s[switched] = context.now_s
        self._budget.note(np.count_nonzero(switched) / len(switched), self._elapsed_h)

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        if self._fleet.safe_state != "keep":
            on = np.full_like(self.on, self._fleet.safe_state == "on")
            self.on, self._switched_s = on, np.where(on != self.on, now_s, self._switched_s)
        self._reasons, self._plugs.checking = np.full(len(self.on), Reason.SAFE_MODE), None
        self._settle(self.on)

    @property
    def consumed_w(self) -> float | None:
        return self._estimator.consumed_w

    def state(self, context: ControlContext) -> FleetState:
        shares, fleet = self._estimator.capacity_share, self._fleet
        return FleetState(
            self._estimator.soc,
            self._reserve,
            capacity_share=float(np.clip(np.where(np.isnan(shares), 1.0, shares), 0.05, 1.2).mean()),
            deadlines=tuple(context.orders.deadlines(self.name, context.now_s)),
            # The guard turns a laptop on a step before its reserve, and it then gains a step's charge.
            cushion_soc=1.7 * fleet.load_w * context.hours / fleet.battery.capacity_wh,
            reluctance=TIGHT_RELUCTANCE * self._budget.pressure,
        )

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        soc = planned_now(planned.soc if planned else None, context)
        return soc is not None and abs(soc - float(self._estimator.soc.mean())) > DRIFT_SOC

    def alarms(self) -> dict[str, str | None]:
        problems = {
            "plugs": (
                self._plugs.astray,
                "Not following their outlets: {}. Check the plugs; those in doubt are on.",
            ),
            "silent": (
                self._lost,
                "No battery report in class from: {}. Their outlets are on; check their agents.",
            ),
            "low": (self._low, "Well under the reserve: {}. Check their cables, and the import limit."),
        }
        return {
            f"{key}:{self.name}": text.format(self._listed(which)) if which.any() else None
            for key, (which, text) in problems.items()
        }

    def _listed(self, which: Bools) -> str:
        names = [self._fleet.laptop_names[index] for index in np.flatnonzero(which)]
        more = len(names) - NAMES_IN_ALARM
        return ", ".join(names[:NAMES_IN_ALARM]) + (f" and {more} more" if more > 0 else "")

    def view(self) -> AssetView:
        estimator, laptops = self._estimator, self._laptops
        hungry, used = laptops.charge_w > outlets.IDLE_W, laptops.load_w > self._fleet.idle_w
        plain = np.select(
            [~(hungry | used), ~self.on & used, ~self.on, self._on_surplus, hungry],
            [Reason.FULL, Reason.ON_BATTERY, Reason.WAITING, Reason.SURPLUS, Reason.CHARGING],
            Reason.PLAN_ON,
        )
        reasons, soc = (
            np.where(self._reasons == FREE, plain, self._reasons),
            np.where(estimator.known, laptops.soc, np.nan),
        )
        each = LaptopsView(
            self._fleet.laptop_names,
            self.on,
            reasons,
            soc,
            self._outlet_w,
            estimator.capacity_share,
            estimator.report_s,
        )
        mean_soc = float(np.nanmean(soc)) if estimator.known.any() else None
        commonest = Reason(int(np.bincount(reasons).argmax()))
        return AssetView(
            self.name, self.kind, self.measured_w, commonest, self.power_w, mean_soc, laptops=each
        )
