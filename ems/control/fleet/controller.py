"""The paper's feedback control: each cycle, predict every battery's next state and choose the outlets."""

import numpy as np

from ems.control.controller import Controller, Moment, Need, planned_now
from ems.control.fleet import outlets
from ems.control.fleet.estimator import FleetEstimator
from ems.control.fleet.plugs import PlugWatch
from ems.control.orders import ForceOutlet
from ems.control.plant import Snapshot
from ems.control.record import AssetView, LaptopsView, Reason
from ems.models.pack import laptop_step
from ems.planning.assets.fleet import FleetState
from ems.series import HOUR_S, Bools, Floats
from ems.site.storage import Fleet

DRIFT_SOC = 0.08
# A laptop that was charged for its reserve stays on until it is this far above it, to switch less.
RESERVE_BAND_SOC = 0.15
NAMES_IN_ALARM = 8


class FleetController(Controller):
    kind = "fleet"

    def __init__(self, fleet: Fleet, switching: bool = True) -> None:
        """Without `switching` (a dry run) the outlets are taken to stay on, whatever is decided."""
        self.name, self.priority, self._fleet, self._switching = fleet.name, fleet.priority, fleet, switching
        self._estimator, self._plugs = FleetEstimator(fleet), PlugWatch(fleet.count)
        self.on = self._was_on = np.ones(fleet.count, dtype=bool)
        self._switched_s = np.full(fleet.count, -np.inf)
        self._reasons = np.full(fleet.count, Reason.UNCONTROLLED, dtype=np.intp)
        self._needs = np.zeros(fleet.count, dtype=np.intp)
        self._lost = self._flat = np.zeros(fleet.count, dtype=bool)

    def estimate(self, snapshot: Snapshot, moment: Moment, elapsed_h: float) -> None:
        readings, usage, curve = (
            snapshot.fleets[self.name],
            moment.outlook.usage[self.name],
            self._fleet.curve,
        )
        in_use = float(usage.in_use[moment.row])
        powered = self.on if self._switching else np.ones_like(self.on)
        self._switched_s = np.minimum(self._switched_s, moment.now_s)
        self._estimator.update(readings, powered, in_use, moment.now_s, elapsed_h)
        self._plugs.update(readings, powered, self._switched_s, moment.now_s)

        soc, count = self._estimator.soc, self._fleet.count
        self._load_w = self._estimator.likely_load_w(in_use, usage.load_w)
        worst_w = self._estimator.worst_load_w(in_use)
        # Both futures of every laptop, in one call: on, and off at its worst.
        both = laptop_step(
            curve.cells,
            curve.efficiency,
            np.concatenate([soc, soc]),
            np.arange(2 * count) < count,
            np.concatenate([self._load_w, worst_w]),
            moment.hours,
        )
        self._draw_w, self._charge_w, self._soc_if_off = (
            both.outlet_w[:count],
            both.storage_w[:count],
            both.soc[count:],
        )
        charger_w = curve.outlet_w_at(soc)
        self._peak_w = worst_w + np.maximum(charger_w, self._charge_w)
        self._outlet_w = readings.outlet_w
        drawn_w = np.where(
            np.isnan(readings.outlet_w), (self._load_w + charger_w) * powered, readings.outlet_w
        )
        self.measured_w = float(drawn_w.sum())
        self._reserve = moment.orders.soc_min(self.name, moment.now_s, self._fleet.soc_min)
        self._in_class = in_use > 0

    def decide(self, moment: Moment, surplus_w: float) -> None:
        soc = self._estimator.soc
        self._was_on, self._needs = self.on, np.zeros_like(self._needs)
        self._reasons = np.full_like(self._reasons, -1)
        if moment.strategy == "uncontrolled":
            self._settle(np.ones_like(self.on))
            return
        low = self._soc_if_off < max(self._reserve, self._fleet.curve.cells.soc_min + 0.005) - 1e-9
        if moment.strategy == "rule":
            self._settle(outlets.by_rule(low, soc, self._draw_w, surplus_w))
            self._needs[low] = Need.VITAL
            return
        on, free = self._held(moment, low)
        load_w = float(self._load_w.sum())
        low_w, high_w = moment.storage_range_w(self.name)
        target_w = min(max(surplus_w, load_w + low_w), load_w + high_w)
        floor_soc = max([self._reserve + RESERVE_BAND_SOC, *(goal for _, goal in self._deadlines(moment))])
        on = outlets.to_target(on, free, soc, self._draw_w, self._charge_w, target_w, floor_soc)
        self._settle(on)
        self._explain(free, target_w, surplus_w)

    def _held(self, moment: Moment, low: Bools) -> tuple[Bools, Bools]:
        """The outlets' states once each rule has had its say, the strongest last; and which are still free."""
        estimator, now_s, on = self._estimator, moment.now_s, self.on.copy()

        def hold(which: Bools, state: bool | Bools, reason: Reason, need: Need = Need.OPTIONAL) -> None:
            np.copyto(on, state, where=which)
            self._reasons[which], self._needs[which] = reason, need

        hold(now_s < self._switched_s + 60 * self._fleet.dwell_minutes - 30, self.on, Reason.DWELL)
        for time_s, goal in self._deadlines(moment):
            # One spare step covers a charger that is a little slower than its model.
            left_h = max((time_s - moment.end_s) / HOUR_S - moment.hours, 0.0)
            hold(
                self._fleet.curve.hours_to(self._soc_if_off, goal) > left_h + 1e-9,
                True,
                Reason.READY,
                Need.WANTED,
            )
        for override in moment.orders.active(now_s):
            if isinstance(override, ForceOutlet):
                hold(self.members(override.target), override.on, Reason.OPERATOR, Need.WANTED)
        unknown = estimator.unknown(now_s)
        self._plugs.begin_check((self._soc_if_off > self._reserve + 0.05) & ~unknown, now_s)
        hold(self._plugs.doubted, True, Reason.DOUBT, Need.VITAL)
        if self._plugs.checking is not None:
            hold(np.arange(len(on)) == self._plugs.checking, False, Reason.CHECKING)
        hold(unknown, True, Reason.UNKNOWN, Need.VITAL)
        hold(low & ~unknown, True, Reason.RESERVE, Need.VITAL)
        self._lost = unknown & self._in_class
        self._flat = estimator.known & (estimator.soc < self._reserve - 0.05) & (self._was_starved(on))
        return on, self._reasons < 0

    def _was_starved(self, on: Bools) -> Bools:
        return ~self._was_on | self._plugs.astray | (self._flat & on)

    def members(self, target: str) -> Bools:
        """Which laptops an operator means by that name."""
        return np.array([target in (self.name, name) for name in self._fleet.laptop_names])

    def _deadlines(self, moment: Moment) -> list[tuple[float, float]]:
        """Those near enough to matter: no further off than a whole charge takes, and an hour more."""
        deadlines = moment.orders.deadlines(self.name, moment.now_s)
        if self._fleet.soc_ready:
            starts_s = moment.outlook.usage[self.name].class_starts_s
            deadlines += [
                (start_s, self._fleet.soc_ready) for start_s in starts_s[starts_s > moment.now_s + 1]
            ]
        reach_s = moment.now_s + (self._fleet.curve.elapsed_h[-1] + 1 + 2 * moment.hours) * HOUR_S
        return [deadline for deadline in deadlines if deadline[0] < reach_s]

    def _settle(self, on: Bools) -> None:
        self.on = on
        self.power_w = float(self._draw_w[on].sum())
        self.storage_w = self.power_w - float(self._load_w.sum())

    def _explain(self, free: Bools, target_w: float, surplus_w: float) -> None:
        charging, used = self._charge_w > outlets.IDLE_W, self._load_w > self._fleet.idle_w
        powered = np.where(charging, Reason.CHARGING, np.where(used, Reason.PLAN_ON, Reason.FULL))
        if surplus_w >= target_w > 0:
            powered = np.where(charging | used, Reason.SURPLUS, powered)
        natural = np.where(
            self.on,
            powered,
            np.where(used, Reason.ON_BATTERY, np.where(charging, Reason.WAITING, Reason.FULL)),
        )
        # Dwell is only worth a mention where the outlet is held against what the others do.
        against = np.where(
            self.on, self.power_w > target_w + self._draw_w, self.power_w < target_w - self._draw_w
        )
        self._reasons = np.where(free | ((self._reasons == Reason.DWELL) & ~against), natural, self._reasons)

    @property
    def peak_w(self) -> float:
        return float(self._peak_w[self.on].sum())

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        on = outlets.shed(self.on, self._needs <= up_to, self._estimator.soc, self._peak_w, excess_w)
        self._reasons[on != self.on] = reason
        self._settle(on)

    def commit(self, moment: Moment) -> None:
        self._switched_s = np.where(self.on != self._was_on, moment.now_s, self._switched_s)
        self._reasons = np.maximum(self._reasons, Reason.UNCONTROLLED)
        self.reason = Reason(np.bincount(self._reasons).argmax())

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        if self._fleet.safe_state != "keep":
            on = np.full_like(self.on, self._fleet.safe_state == "on")
            self.on, self._switched_s = on, np.where(on != self.on, now_s, self._switched_s)
        self._reasons, self._plugs.checking = np.full_like(self._reasons, Reason.SAFE_MODE), None

    @property
    def consumed_w(self) -> float | None:
        return self._estimator.consumed_w

    def state(self, moment: Moment) -> FleetState:
        shares = self._estimator.capacity_share
        share = float(np.clip(np.where(np.isnan(shares), 1.0, shares), 0.05, 1.2).mean())
        deadlines = tuple(moment.orders.deadlines(self.name, moment.now_s))
        return FleetState(self._estimator.soc, self._reserve, share, deadlines)

    def drifted(self, moment: Moment) -> bool:
        planned = moment.planned(self.name)
        soc = planned_now(planned and planned.soc, moment)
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
            "low": (self._flat, "Well under the reserve: {}. Check their cables, and the import limit."),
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
        estimator = self._estimator
        soc: Floats = np.where(estimator.known, estimator.soc, np.nan)
        laptops = LaptopsView(
            self._fleet.laptop_names,
            self.on,
            self._reasons,
            soc,
            self._outlet_w,
            estimator.capacity_share,
            estimator.report_s,
        )
        mean_soc = float(soc[estimator.known].mean()) if estimator.known.any() else None
        return AssetView(
            self.name, self.kind, self.measured_w, self.reason, self.power_w, mean_soc, laptops=laptops
        )
