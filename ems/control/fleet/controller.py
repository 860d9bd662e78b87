"""The paper's feedback control: each cycle, predict every battery's next state and choose the outlets."""

import numpy as np

from ems.control.context import ControlContext
from ems.control.controller import SHEDDING, Controller, Need, Setup
from ems.control.fleet import outlets
from ems.control.fleet.bids import by_value
from ems.control.fleet.budget import SwitchBudget
from ems.control.fleet.estimator import DEAD_OUTLET_W, FleetEstimator
from ems.control.fleet.plugs import PlugWatch
from ems.control.fleet.reports import ReportCheck
from ems.control.fleet.target import enough_soc, power_target
from ems.control.plant import Commands, Snapshot
from ems.control.record import AssetView, LaptopsView, Reason
from ems.models.memo import LastResult
from ems.models.pack import laptop_step
from ems.planning.assets.fleet import FleetState
from ems.planning.plan import ChargeValue
from ems.series import HOUR_S, Bools, Floats
from ems.site.asset import SafeState
from ems.site.storage import Fleet

DRIFT_SOC = 0.08
RESERVE_BAND_SOC = 0.15
TURN_MARGIN_SOC = 0.1
# When the switching budget is tight: what the planner pays to discharge, as a share of the mean price.
TIGHT_SWITCHING_PENALTY = 0.15
# In place of a reason: no rule has fixed this outlet.
FREE = -1
NAMES_IN_ALARM = 8
PROBE_S, LONGEST_PROBE_S = 60.0, 100.0
DRAINED_SOC = 0.12


class FleetController(Controller):
    """Arrays have shape (laptops,). The guard fixes some outlets, and `complete` then chooses the rest."""

    def __init__(self, fleet: Fleet, setup: Setup) -> None:
        super().__init__(fleet, setup)
        self.fleet, self._switching = fleet, setup.switching
        self._estimator, self.plugs = FleetEstimator(fleet), PlugWatch(fleet.count)
        self._reports, self._checked, self.in_use = ReportCheck(fleet), setup.checked, 0.0
        self.budget = SwitchBudget(fleet.switchings_per_day)
        self.on = self.was_on = np.ones(fleet.count, dtype=bool)
        self.switched_s = np.full(fleet.count, -np.inf)
        self._reasons = np.full(fleet.count, FREE)
        self._needs = np.zeros(fleet.count, dtype=int)
        self._lost = self._low = self._drained = self._known = np.zeros(fleet.count, dtype=bool)
        self._on_surplus = False
        self._predicted = LastResult(self._predict)
        self._held: dict[int, bool] = {}
        """By outlet, whether an operator holds it on or off."""

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        readings, usage, curve = (
            snapshot.fleets[self.name],
            context.forecast.usage[self.name],
            self.fleet.curve,
        )
        was_in_class = self.in_use > 0
        self.in_use, self._elapsed_h = float(usage.in_use[context.row]), elapsed_h
        self.reserve = context.orders.soc_min(self.name, context.now_s, self.fleet.soc_min)
        powered, before = self.on if self._switching else np.ones_like(self.on), self._estimator.soc
        self.switched_s = np.minimum(self.switched_s, context.now_s)
        checked, in_class = self._checked and context.strategy == "mpc", was_in_class or self.in_use > 0
        if checked:
            starts_s = usage.class_starts_s
            if self.in_use and (
                not was_in_class or ((starts_s >= context.start_s) & (starts_s < context.end_s)).any()
            ):
                self._reports.begin_class()
            readings = self._reports.screen(
                readings, powered, in_class, context.now_s, elapsed_h, context.hours
            )
        self._estimator.update(readings, powered, self.in_use, context.now_s, elapsed_h)
        if checked and self.in_use:
            self._reports.count_class(self.in_use, self._estimator.present, self._estimator.busy)
        self.plugs.update(readings, powered, self.switched_s, context.now_s)

        soc = self._estimator.soc
        # A low laptop that is recovering needs nobody. One that is still falling does.
        self._low = (soc < self.reserve - 0.05) & (self._low | ((soc < before) & self._known))
        self._known = self._estimator.known
        load_w = self._estimator.likely_load_w(self.in_use * usage.attendance, usage.load_w)
        worst_w = self._estimator.worst_load_w(self.in_use)
        self.laptops, drawn_w = self._predicted(soc, load_w, worst_w, context.hours)
        floor_soc = max(self.reserve, curve.cells.soc_min + 0.005)
        self.near_reserve = self.laptops.soc_if_off < floor_soc - 1e-9
        self.near_reserve |= self._reports.may_run_flat
        lost, doubted = self._estimator.lost(context.now_s), self._reports.doubted
        self.unknown, self._lost = lost | doubted | self._estimator.unheard(context.now_s), lost & ~doubted
        if np.count_nonzero(self._low | self._drained):
            # One that was last heard near flat, with no mains, is silent for want of power.
            starved = (readings.soc < DRAINED_SOC) & (readings.on_mains != 1)
            self._drained = np.where(np.isfinite(readings.soc), starved, self._drained)
            self._lost, self._low = self._lost & ~self._drained, self._low | (self._drained & lost)
        self._outlet_w = outlet_w = readings.outlet_w
        if np.count_nonzero(self.unknown):
            # A low guess of its charge must not keep sun for a laptop whose outlet delivers nothing.
            takes = ~(self.unknown & powered & (outlet_w < DEAD_OUTLET_W))
            self.laptops = self.laptops._replace(charge_w=self.laptops.charge_w * takes)
        self.measured_w = float(np.where(np.isnan(outlet_w), drawn_w * powered, outlet_w).sum())

    def _predict(
        self, soc: Floats, load_w: Floats, worst_w: Floats, hours: float
    ) -> tuple[outlets.LaptopStates, Floats]:
        """Also gives what each outlet would deliver at this instant."""
        curve, count = self.fleet.curve, self.fleet.count
        # Both futures of every laptop in one call: on, and then off.
        twice, on = np.concatenate([soc, soc]), np.arange(2 * count) < count
        both = laptop_step(curve.cells, curve.efficiency, twice, on, np.concatenate([load_w, worst_w]), hours)
        charge_w, charger_w = both.storage_w[:count], curve.outlet_w_at(soc)
        peak_w = worst_w + np.maximum(charger_w, charge_w)
        return outlets.LaptopStates(soc, load_w, charge_w, both.soc[count:], peak_w), load_w + charger_w

    def reading_w(self, snapshot: Snapshot) -> float | None:
        if self.name not in snapshot.fleets:
            return super().reading_w(snapshot)
        total_w = float(snapshot.fleets[self.name].outlet_w.sum())
        return None if np.isnan(total_w) else total_w

    def expected_w(self, context: ControlContext) -> float:
        return context.planned_w(self.name)

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        self.was_on, self.on = self.on, self.on.copy()
        self._reasons, self._needs = np.full(len(self.on), FREE), np.zeros(len(self.on), dtype=int)
        self._held = {}
        self.guarded = context.strategy == "mpc"
        self.deadlines = self._near_deadlines(context) if self.guarded else []

    def fix(self, which: Bools, on: bool, reason: Reason, need: Need = Need.OPTIONAL) -> None:
        """A rule decides those outlets, over whatever an earlier rule decided."""
        if np.count_nonzero(which):
            self.on[which], self._reasons[which], self._needs[which] = on, reason, need

    def hold(self, target: str, on: bool) -> None:
        meant = np.array([target in (self.name, name) for name in self.fleet.laptop_names])
        self.fix(meant, on, Reason.OPERATOR, Need.WANTED)
        self.held, self._held = on, self._held | dict.fromkeys(np.flatnonzero(meant).tolist(), on)

    def overruled_by(self) -> Reason | None:
        return next((Reason(self._reasons[i]) for i, on in self._held.items() if self.on[i] != on), None)

    def overruled_names(self) -> str:
        return self._listed(np.array([self._held.get(index, on) != on for index, on in enumerate(self.on)]))

    def make_safe(self, which: Bools) -> None:
        if not np.count_nonzero(which):
            return
        safe_state = self.fleet.safe_state
        on = self.was_on if safe_state == "keep" else np.full_like(self.on, safe_state == "on")
        self.fix(which & on, True, Reason.UNKNOWN, Need.VITAL)
        self.fix(which & ~on, False, Reason.UNKNOWN)

    def take_safe_state(self, state: SafeState | None = None) -> None:
        self.make_safe(np.ones_like(self.on))

    @property
    def was_shed(self) -> bool:
        return not set(self._reasons.tolist()).isdisjoint(SHEDDING)

    def note_draw(self, drawn_w: float) -> None:
        """Its outlets are not read between cycles."""

    def complete(self, context: ControlContext, surplus_w: float) -> None:
        if value := self.charge_value(context):
            self._follow_value(value, context, surplus_w)
            return
        if context.strategy == "mpc":
            self._follow_plan(context, surplus_w)
            return
        self._needs[self.near_reserve] = Need.VITAL
        if context.strategy == "rule":
            self._settle(outlets.by_rule(self.near_reserve, self.laptops, surplus_w))
        else:
            self._settle(np.ones_like(self.on))

    def charge_value(self, context: ControlContext) -> ChargeValue | None:
        """Where the plan has one, dispatch goes by it, and not by the planned power."""
        planned = context.planned(self.name)
        return planned.charge_value if planned else None

    def _follow_value(self, value: ChargeValue, context: ControlContext, surplus_w: float) -> None:
        dwelling, free = self._reasons == Reason.DWELL.value, self._reasons == FREE
        on, wanted = by_value(
            self.fleet, self.laptops, self.on, free, value, context, surplus_w, self.budget.price
        )
        self._settle(on)
        self._on_surplus = surplus_w >= 0.7 * self.power_w > 0
        # Dwell is only worth a mention where it holds an outlet that would be on.
        self._reasons[dwelling & ~wanted] = FREE

    def _follow_plan(self, context: ControlContext, surplus_w: float) -> None:
        laptops = self.laptops
        on, free = self.on, self._reasons == FREE
        if (level := enough_soc(self.fleet, context, self.reserve)) is not None:
            done = outlets.relieved(on, free, laptops, level, TURN_MARGIN_SOC)
            on, free = on & ~done, free & ~done
        low_soc = max([self.reserve + RESERVE_BAND_SOC, *(goal for _, goal in self.deadlines)])
        load_w, pressure = float(laptops.load_w.sum()), self.budget.pressure
        target = power_target(self.name, context, load_w, surplus_w, low_soc, pressure)
        self._settle(outlets.in_use_first(on, free, laptops.load_w > self.fleet.idle_w + 1, laptops, target))
        self._on_surplus = surplus_w >= max(target.power_w, 0.7 * self.power_w) > 0
        # Dwell is only worth a mention where it holds an outlet against the target.
        against = np.where(self.on, 1, -1) * (self.power_w - target.power_w) > laptops.draw_w
        self._reasons[(self._reasons == Reason.DWELL) & ~(against & (laptops.draw_w > outlets.IDLE_W))] = FREE

    def _near_deadlines(self, context: ControlContext) -> list[tuple[float, float]]:
        """Those near enough to matter: no further off than a whole charge takes, and an hour more."""
        deadlines = context.orders.deadlines(self.name, context.now_s)
        if self.fleet.soc_ready:
            starts_s = context.forecast.usage[self.name].class_starts_s
            deadlines += [
                (start_s, self.fleet.soc_ready) for start_s in starts_s[starts_s > context.now_s + 1]
            ]
        reach_s = context.now_s + (self.fleet.curve.elapsed_h[-1] + 1 + 2 * context.hours) * HOUR_S
        return [deadline for deadline in deadlines if deadline[0] < reach_s]

    def _settle(self, on: Bools) -> None:
        self.on, self.power_w = on, float(self.laptops.draw_w @ on)
        self.storage_w = self.power_w - float(self.laptops.load_w.sum())

    @property
    def peak_w(self) -> float:
        return float(self.laptops.peak_w @ self.on)

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        on = outlets.shed(self.on, self._needs <= up_to, self.laptops, excess_w)
        self._reasons[on != self.on] = reason
        self._settle(on)

    def commit(self, context: ControlContext) -> None:
        switched = self.on != self.was_on
        self.switched_s[switched] = context.now_s
        self.budget.note(np.count_nonzero(switched) / len(switched), self._elapsed_h)
        self.was_on, self._elapsed_h = self.on, 0.0
        self.decision_due_s = np.inf
        if np.count_nonzero(probed := self._reports.probed):
            # Power that only tests a report can end as soon as that report moves.
            new = self.on & (self.switched_s > context.now_s - LONGEST_PROBE_S)
            if (probed & new & (self.laptops.charge_w > outlets.IDLE_W)).any():
                self.decision_due_s = context.now_s + PROBE_S

    def add_commands(self, commands: Commands) -> None:
        commands.outlets[self.name] = self.on

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        self._held, self.decision_due_s = {}, np.inf
        if self.fleet.safe_state != "keep":
            on = np.full_like(self.on, self.fleet.safe_state == "on")
            self.on, self.switched_s = on, np.where(on != self.on, now_s, self.switched_s)
        self._reasons, self.plugs.checking = np.full(len(self.on), Reason.SAFE_MODE), None
        self._settle(self.on)

    @property
    def consumed_w(self) -> float | None:
        return self._estimator.consumed_w

    @property
    def present(self) -> float | None:
        return self._estimator.present

    def state(self, context: ControlContext) -> FleetState:
        shares = self._estimator.capacity_share
        return FleetState(
            self._estimator.soc,
            self.reserve,
            capacity_share=float(np.clip(np.where(np.isnan(shares), 1.0, shares), 0.05, 1.2).mean()),
            deadlines=tuple(context.orders.deadlines(self.name, context.now_s)),
            cushion_soc=self._cushion_soc(context),
            present=self.present,
            seating=self._estimator.seating._replace(refilled=self._reports.silent_out_of_class.mean() > 0.5),
            switching_penalty=TIGHT_SWITCHING_PENALTY * self.budget.pressure,
        )

    def _cushion_soc(self, context: ControlContext) -> float:
        """The guard turns a laptop on a step before its reserve, and it then stays on for a while."""
        step_soc = self.fleet.load_w * context.hours / self.fleet.battery.capacity_wh
        return 1.7 * step_soc + self.budget.stay_soc / 2

    def drifted(self, context: ControlContext) -> bool:
        planned = context.planned(self.name)
        if planned and planned.charge_value:
            return False  # it holds at any charge
        soc = context.planned_now(planned.soc if planned else None)
        return soc is not None and abs(soc - float(self._estimator.soc.mean())) > DRIFT_SOC

    def alarms(self) -> dict[str, str | None]:
        problems = {
            "plugs": (
                self.plugs.astray,
                "Not following their outlets: {}. Check the plugs; those in doubt are on.",
            ),
            "silent": (
                self._lost,
                "No battery report in class from: {}. Their outlets are on; check their agents.",
            ),
            "implausible": (
                self._reports.doubted,
                "Reports that jump or are frozen are ignored from: {}. Check their agents and chargers.",
            ),
            "meters": (
                self._reports.bad_meters,
                "Impossible readings from the wattmeters of: {}. Check their scale.",
            ),
            "low": (self._low, "Well under the reserve: {}. Check their cables, and the import limit."),
        }
        return {
            f"{key}:{self.name}": text.format(self._listed(which)) if which.any() else None
            for key, (which, text) in problems.items()
        }

    def _listed(self, which: Bools) -> str:
        names = [self.fleet.laptop_names[index] for index in np.flatnonzero(which)]
        more = len(names) - NAMES_IN_ALARM
        return ", ".join(names[:NAMES_IN_ALARM]) + (f" and {more} more" if more > 0 else "")

    def view(self) -> AssetView:
        estimator, laptops = self._estimator, self.laptops
        charging, used = laptops.charge_w > outlets.IDLE_W, laptops.load_w > self.fleet.idle_w
        plain = np.select(
            [~(charging | used), ~self.on & used, ~self.on, self._on_surplus, charging],
            [Reason.FULL, Reason.ON_BATTERY, Reason.WAITING, Reason.SURPLUS, Reason.CHARGING],
            Reason.PLAN_ON,
        )
        reasons, soc = (
            np.where(self._reasons == FREE, plain, self._reasons),
            np.where(estimator.known, laptops.soc, np.nan),
        )
        each = LaptopsView(
            self.fleet.laptop_names,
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
