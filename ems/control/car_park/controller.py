"""A car park: the plan says how much it takes, and the cars that can least wait get that."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from ems.control.car_park import urgency, waiting
from ems.control.car_park.bays import DRAWING_A, MARGIN_A, SETTLE_S, TELLING_A, Bays
from ems.control.car_park.sharing import Sharing
from ems.control.car_park.view import chargers_view
from ems.control.context import BALANCED_W, ControlContext
from ems.control.controller import Controller, Need, Setup
from ems.control.orders import GiveEnergy
from ems.control.plant import Commands, Snapshot
from ems.control.record import AssetView, BilledSession, Reason
from ems.models.limit_tree import PHASES
from ems.planning.assets.car_park import CarParkPlan, CarParkState
from ems.planning.assets.car_park_peak import PeakLevels
from ems.series import HOUR_S, Bools, Floats, Ints
from ems.site.asset import SafeState
from ems.site.car_park import CarPark

TOTAL = PHASES
STARVING, ORDERED = 1.0, 2.0
# Against wear on the contactors: a turn lasts this long, and a pause this long, unless a limit forbids it.
SHORTEST_TURN_S, SHORTEST_PAUSE_S, RUNNING_BONUS = 900.0, 300.0, 1.2
# An idle car is offered current again after this long: sooner if it has never drawn, as it may be on a timer.
ASK_NEW_S, ASK_FULL_S, LEAST_ASK_A = 600.0, 7200.0, 6.0
# An order is followed at full power from when the time left is within this share of what it needs.
ORDER_MARGIN = 1.1
SUN_SLACK_W = 300.0
# Few cars take all of their greatest current, so those that can wait get its last part last.
FIRST_PART = 0.9


class CarParkController(Controller):
    def __init__(self, park: CarPark, setup: Setup) -> None:
        super().__init__(park, setup)
        self._park, self._chargers, self._switching = park, park.chargers(setup.site), setup.switching
        self._bays = Bays(self._chargers)
        self._rows = {name: row for row, name in enumerate(self._chargers.names)}
        self._limit_w = min(node.import_w for node in self._chargers.path)
        self._offers_a, self._wanted_a = np.zeros((2, park.count))
        self._held = np.full(park.count, np.nan)
        self._pressing, self._in_turn = np.zeros((2, park.count), dtype=bool)
        """Those that a command needs now, and those that keep their least current for now."""
        self._urgent, self._impatient = np.zeros((2, park.count), dtype=bool)
        """Those that have no time to spare, and those for which a lower price is not worth the risk."""
        self._order: Ints = np.zeros(0, dtype=np.intp)
        self._due_s, self._ordered_kwh = np.zeros((2, park.count))
        self._target_w = self._standby_w = inf
        self._limits_w = {need: np.full(TOTAL + 1, inf) for need in (Need.OPTIONAL, Need.WANTED)}
        """What the guard leaves to all the cars, and to those that a command needs."""
        self._taken_w = np.zeros(TOTAL + 1)
        self._equal = self._unmanaged = self._follows_sun = False
        self._decided_s, self._price = -inf, 0.0
        self._planned_for, self._peak_levels = self._claimants, PeakLevels()
        self._holding_back: CarParkPlan | None = None
        """The plan, while it makes cars wait for a lower price."""
        self._context: ControlContext | None = None

    # Estimate.

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        self.look(snapshot, context)
        self._follow_orders(context)

    def look(self, snapshot: Snapshot, context: ControlContext) -> None:
        bays, now_s = self._bays, context.now_s
        readings = snapshot.chargers[self.name]
        if bays.stays_empty(readings):
            return
        bays.observe(readings, now_s, self._price, context.forecast.sessions[self.name])
        self.measured_w = float(bays.drawn_w.sum())
        self._note_shares((bays.drawn_w / bays.phases.sum(axis=1)) @ bays.phases)
        self._price = _price(context, snapshot.grid_w, self.measured_w)
        off_sun = self._follows_sun and bays.hungry.any() and self._strays_from_sun(snapshot.grid_w)
        awaited = bays.hungry & (bays.sent_a >= TELLING_A) & (bays.drawn_a <= DRAWING_A)
        is_due = (bays.changed or off_sun or awaited.any()) and not self._unmanaged
        # By then the meters have seen the last decision, so what the grid meter shows beyond them is sound.
        self.decision_due_s = self._decided_s + SETTLE_S if is_due else inf

    def _strays_from_sun(self, grid_w: float | None) -> bool:
        bays, park = self._bays, self._park
        if grid_w is None or abs(grid_w) < SUN_SLACK_W:
            return False
        if grid_w > 0:
            return bool((self._offers_a[~self._pressing] > park.min_a).any())
        fits_a = self._offers_a - grid_w / bays.watts_per_a
        return bool((bays.hungry & (self._offers_a < bays.most_a) & (fits_a >= park.min_a)).any())

    def _note_shares(self, phases_w: Floats) -> None:
        total_w = phases_w.sum()
        self.phase_shares = phases_w / total_w if total_w > 0 else np.zeros(PHASES)

    def _follow_orders(self, context: ControlContext) -> None:
        """An order counts from when it came, and ends with the car that it was for."""
        bays = self._bays
        self._ordered_kwh[:] = 0.0
        for order in context.orders.active(context.now_s):
            if isinstance(order, GiveEnergy) and (row := self._rows.get(order.target)) is not None:
                if bays.order_ids[row] != order.id:
                    bays.order_ids[row], bays.order_base_kwh[row] = order.id, bays.delivered_kwh[row]
                left_kwh = order.energy_kwh - (bays.delivered_kwh[row] - bays.order_base_kwh[row])
                self._ordered_kwh[row], self._due_s[row] = left_kwh if left_kwh > 0.01 else 0.0, order.until_s

    def _outcomes(self, rows: Ints, now_s: float) -> tuple[Floats, Floats, Floats]:
        """Their departures, their needs and their powers. An order stands in for the forecast."""
        bays = self._bays
        departures_s, needs_kwh = bays.outcomes(rows, now_s)
        ordered = self._ordered_kwh[rows] > 0
        departures_s[ordered], needs_kwh[ordered] = (
            its[rows][ordered, None] for its in (self._due_s, self._ordered_kwh)
        )
        return departures_s, needs_kwh, np.maximum(bays.most_a * bays.watts_per_a, 1.0)[rows] / 1000

    def take_sessions(self) -> list[BilledSession]:
        sessions, self._bays.finished = self._bays.finished, []
        return sessions

    # Dispatch.

    def expected_w(self, context: ControlContext) -> float:
        return context.planned_w(self.name) if context.plan else self.measured_w

    def begin_decision(self) -> None:
        super().begin_decision()
        self._held[:] = np.nan

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        planned = context.planned(self.name)
        self._unmanaged = context.strategy == "uncontrolled"
        self._equal, self._follows_sun, self._holding_back = planned is None, self._park.solar_only, None
        self._target_w, self._standby_w, self.reason = inf, surplus_w + self._limit_w, Reason.CHARGING
        if isinstance(planned, CarParkPlan):
            self._follow_plan(planned, context, surplus_w)
        if self._park.solar_only:
            ordered_w = float((self._bays.most_a * self._bays.watts_per_a) @ (self._ordered_kwh > 0))
            self._target_w = max(surplus_w, min(context.planned_w(self.name), ordered_w), 0.0)
            self.reason = Reason.SURPLUS

    def _follow_plan(self, planned: CarParkPlan, context: ControlContext, surplus_w: float) -> None:
        """Where the plan runs along a limit or on the sun, the cars take up the errors of the forecast."""
        plan, step = context.plan, context.step
        assert plan is not None and planned.holds_back is not None
        planned_w, grid_w = float(planned.setpoint_w[step]), float(plan.grid_w[step])
        operator_w = context.orders.import_limit_w(context.now_s, context.end_s)
        limit_w = min(float(plan.peak_limit_w[step]), operator_w, self._chargers.path[-1].import_w)
        self._standby_w = min(self._standby_w, surplus_w + limit_w)
        at_limit = grid_w > 0.99 * limit_w or planned_w > 0.99 * self._limit_w
        if at_limit or not planned.holds_back[step]:
            self._target_w = surplus_w + limit_w
            return
        self._holding_back = planned
        if abs(grid_w) <= BALANCED_W < planned_w:
            self._target_w, self._follows_sun, self.reason = surplus_w, True, Reason.SURPLUS
        else:
            sun_pays = plan.forecast.export_price[step] <= plan.forecast.import_price.min()
            # No car can take under its least current, so a smaller plan is kept by turns.
            least_w = self._park.min_a * float(self._bays.watts_per_a.max())
            planned_w = max(planned_w, least_w) if planned_w > least_w / 3 else planned_w
            self._target_w = max(planned_w, surplus_w * sun_pays)

    def take_safe_state(self, state: SafeState | None = None) -> None:
        """Without the right time it cannot wait for anything, so all share what the limits leave."""
        self._equal, self._target_w, self.reason = True, inf, Reason.UNKNOWN

    def hold(self, target: str, on: bool) -> None:
        self._held[self._rows.get(target, slice(None))] = on

    def overruled_by(self) -> Reason | None:
        denied = (self._held == 1) & self._bays.hungry & (self._offers_a == 0)
        return self.reason if denied.any() and self.was_shed else None

    def complete(self, context: ControlContext, surplus_w: float) -> None:
        bays, park, now_s = self._bays, self._park, context.now_s
        since_s = np.abs(now_s - bays.switched_s)
        asked = bays.idle & (np.abs(now_s - bays.idle_s) >= np.where(bays.has_drawn, ASK_FULL_S, ASK_NEW_S))
        asked &= np.isnan(bays.uncontrolled_a) & (self._held != 0) & ~bays.has_all_stated
        hungry, runs = bays.hungry & (self._held != 0), bays.sent_a > 0
        rows = np.flatnonzero(hungry)
        self._pressing = hungry & (self._held == 1)
        tiers, claims, most_a = np.zeros(len(rows)), -bays.delivered_kwh[rows], bays.most_a
        self._urgent[:] = self._impatient[:] = False
        if self._equal:
            self._pressing |= hungry & (self._ordered_kwh > 0)
        elif len(rows):
            tiers, claims, filling_a = self._rank(rows, context)
            most_a[rows] = filling_a.clip(max(park.min_a, TELLING_A), most_a[rows])
            self._urgent[rows] = claims > urgency.URGENT
            if not (waits := self._may_wait(rows, context)).all():
                self._impatient[rows] = ~waits | self._urgent[rows] | (tiers == STARVING)
            claims *= np.where(runs[rows] & (park.min_a > 0), RUNNING_BONUS, 1.0)
        self._order = rows[np.lexsort((bays.delivered_kwh[rows], -claims, -tiers))]
        # A first turn wakes a car that would sleep through a late start, and shows which phases it uses.
        self._in_turn = asked | (hungry & ~bays.has_drawn & (park.min_a > 0))
        self._wanted_a = np.where(
            hungry, most_a, np.where(asked, max(park.min_a, min(LEAST_ASK_A, park.max_a)), 0.0)
        )
        if park.min_a:
            is_first = (
                bays.switched_s - np.array([car.time_s if car else 0.0 for car in bays.cars]) < 2 * SETTLE_S
            )
            self._in_turn |= hungry & runs & (since_s < SHORTEST_TURN_S - 1) & ~is_first
            rests = hungry & ~runs & (since_s < SHORTEST_PAUSE_S - 1) & ~self._pressing & ~self._in_turn
            self._wanted_a[rests] = 0.0
        for limits_w in self._limits_w.values():
            limits_w[:] = inf
        self._share()
        if self._unmanaged:
            self._offers_a[:], self.reason = park.max_a, Reason.UNCONTROLLED
        elif self._pressing.any():
            self.reason = Reason.OPERATOR
        elif not self.power_w:
            self.reason = Reason.WAITING if len(rows) else Reason.DONE

    def _rank(self, rows: Ints, context: ControlContext) -> tuple[Floats, Floats, Floats]:
        """Each car's tier, its claim within that, and the current that would surely fill it in this step.

        Orders come first, and then cars that are short of a fair share.
        """
        bays = self._bays
        departures_s, needs_kwh, power_kw = self._outcomes(rows, context.now_s)
        stays_h, ordered = (departures_s - context.now_s) / HOUR_S, self._ordered_kwh[rows] > 0
        late = urgency.laxity_h(stays_h, ORDER_MARGIN * needs_kwh, power_kw)[:, 0] < context.hours
        self._pressing[rows] |= ordered & late
        owed_kwh = urgency.FAIR_PART * bays.share_kwh[rows] - bays.delivered_kwh[rows]
        owed_kwh = np.minimum(owed_kwh, needs_kwh.max(axis=1))
        tiers = np.where(ordered, ORDERED, STARVING * urgency.starving(stays_h, owed_kwh, power_kw))
        left_h = (
            np.minimum(context.end_s - context.now_s, HOUR_S * stays_h.max(axis=1)).clip(SETTLE_S) / HOUR_S
        )
        # A forecast is no ceiling on what a car may take. Only an order or its driver's word is.
        stated_kwh = np.where(ordered, 0.0, (bays.stated_kwh - bays.delivered_kwh)[rows])
        most_kwh = np.maximum(needs_kwh.max(axis=1), np.nan_to_num(stated_kwh, nan=inf))
        filling_a = np.where(self._held[rows] == 1, inf, 1000 * most_kwh / left_h / bays.watts_per_a[rows])
        return tiers, urgency.claims(urgency.laxity_h(stays_h, needs_kwh, power_kw)), filling_a

    def _may_wait(self, rows: Ints, context: ControlContext) -> Bools:
        """The plan knows only groups, so each car is weighed again, as if the best times were all its own."""
        planned = self._holding_back
        if planned is None or planned.prices is None or context.plan is None or self._park.solar_only:
            return np.ones(len(rows), dtype=bool)
        assert planned.best_prices is not None
        edges_s = context.plan.forecast.edges_s
        starts_s = np.arange(context.now_s, edges_s[-1], waiting.SLOT_H * HOUR_S)
        prices = planned.best_prices[(edges_s.searchsorted(starts_s, "right") - 1).clip(0)]
        prices[:1] = planned.prices[context.step]
        departures_s, needs_kwh, power_kw = self._outcomes(rows, context.now_s)
        stays_h = (departures_s - context.now_s) / HOUR_S
        waits = waiting.should_wait(stays_h, needs_kwh, power_kw, prices, planned.lost_per_kwh)
        return waits | (self._ordered_kwh[rows] > 0)

    def _share(self) -> None:
        bays, park, order, wanted_a = self._bays, self._park, self._order, self._wanted_a
        volts, fixed_a = self._chargers.voltage_v, np.nan_to_num(bays.uncontrolled_a)
        # Any car may come to a charger that is out of reach.
        fixed_w = volts * fixed_a @ np.where(bays.reachable[:, None], bays.phases, self._chargers.wired)
        sharing = Sharing(bays.phases, volts, park.min_a, np.append(fixed_w, fixed_w.sum()))
        pressing_w = self._limits_w[Need.WANTED]
        limits_w = np.minimum(pressing_w, self._limits_w[Need.OPTIONAL])
        sharing.equally(order[self._pressing[order]], wanted_a, pressing_w)
        turns = np.append(order[self._in_turn[order]], np.flatnonzero(self._in_turn & bays.idle))
        sharing.in_turn(turns, np.where(bays.idle, wanted_a, np.minimum(wanted_a, park.min_a)), limits_w)
        spare_w = np.append(limits_w[:TOTAL], min(limits_w[TOTAL], self._standby_w))
        sharing.in_turn(order[self._impatient[order]], wanted_a, spare_w)
        # The plan knows cars only by groups, and may miss that one of them cannot wait.
        urgent_w = 0.0 if park.solar_only else float((wanted_a * bays.watts_per_a) @ self._urgent)
        target_w = max(self._target_w, urgent_w) + fixed_w.sum()
        planned_w = np.append(limits_w[:TOTAL], min(limits_w[TOTAL], target_w))
        if self._equal:
            sharing.equally(order, wanted_a, planned_w)
        else:
            first_a = np.where(self._urgent, inf, max(FIRST_PART * park.max_a, park.min_a))
            sharing.in_turn(order, np.minimum(wanted_a, first_a), planned_w)
            sharing.in_turn(order, wanted_a, planned_w)
        expected_a = np.minimum(sharing.offers_a, bays.accepts_a - MARGIN_A) * ~bays.idle
        self.setpoint_w = self.power_w = float((expected_a + fixed_a * bays.reachable) @ bays.watts_per_a)
        # With current to spare, an idle car may start when it likes, as to warm its cabin.
        standby = np.flatnonzero(bays.idle & np.isnan(bays.uncontrolled_a) & (self._held != 0))
        sharing.in_turn(standby, np.full(park.count, max(park.min_a, min(LEAST_ASK_A, park.max_a))), spare_w)
        self._offers_a, self._taken_w = sharing.offers_a, sharing.taken_w
        self.need = Need.WANTED if self._pressing.any() else Need.OPTIONAL
        self._note_shares(self._taken_w[:TOTAL])

    # The guard.

    @property
    def peak_w(self) -> float:
        return float(self._taken_w[TOTAL])

    def note_draw(self, drawn_w: float) -> None:
        bays = self._bays
        draws_a = np.where(bays.drawn_a > DRAWING_A, np.maximum(bays.drawn_a, self._park.min_a), 0.0)
        self._wanted_a, self._standby_w = np.minimum(self._offers_a, draws_a), 0.0
        self._order = np.append(self._order, np.setdiff1d(np.flatnonzero(self._wanted_a), self._order))
        self._share()

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        self.shed_phase(TOTAL, excess_w, up_to, reason)

    def shed_phase(self, phase: int, excess_w: float, up_to: Need, reason: Reason) -> None:
        """Shares anew. No phase gets more than it had, as its own limit may have been checked already."""
        before_w, limits_w = self.power_w, self._limits_w[min(up_to, Need.WANTED)]
        np.minimum(limits_w, self._taken_w + 1e-6, out=limits_w)
        limits_w[phase] = self._taken_w[phase] - excess_w
        self._share()
        if self.power_w < before_w - BALANCED_W:
            self.reason = reason

    def commit(self, context: ControlContext) -> None:
        self._bays.note_sent(self._offers_a, context.now_s)
        self._bays.changed, self.decision_due_s = False, inf
        self._context, self._decided_s, self.running = context, context.now_s, self.power_w > 0

    def obedient_range_w(self) -> tuple[float, float]:
        """Each charger is judged by itself, and one that does not obey is counted as it draws."""
        return -inf, inf

    def add_commands(self, commands: Commands) -> None:
        commands.currents_a[self.name] = self._offers_a.copy()

    def stand_down(self, now_s: float) -> None:
        super().stand_down(now_s)
        self._bays.sent_a[:], self._offers_a = np.nan, self._chargers.fallback_a.copy()

    # The plan, and the record.

    def state(self, context: ControlContext) -> CarParkState:
        bays = self._bays
        self._planned_for = self._claimants
        rows = np.flatnonzero(bays.hungry & (self._held != 0))
        departures_s, needs_kwh, power_kw = self._outcomes(rows, context.now_s)
        shares = bays.phases[rows] / bays.phases[rows].sum(axis=1, keepdims=True)
        ordered = self._ordered_kwh[rows] > 0
        return CarParkState(
            context.now_s, departures_s, needs_kwh, power_kw, shares, ordered, self._peak_levels
        )

    def drifted(self, context: ControlContext) -> bool:
        return bool((self._claimants != self._planned_for).any())

    @property
    def _claimants(self) -> Bools:
        return np.array([self._bays.hungry, self._ordered_kwh > 0])

    def alarms(self) -> dict[str, str | None]:
        bays = self._bays
        names = [
            self._chargers.names[row]
            for row in np.flatnonzero(bays.reachable & np.isfinite(bays.uncontrolled_a))
        ]
        message = f"{', '.join(names[:10])} draws more than it is offered. Check its smart-charging settings."
        return {f"stuck:{self.name}": message if names and self._switching else None}

    def view(self) -> AssetView:
        rows = self._order[self._bays.hungry[self._order]]
        outcomes = self._outcomes(rows, self._decided_s)
        chargers = chargers_view(self._bays, self._offers_a, rows, outcomes, self._context)
        return AssetView(
            self.name, self.kind, self.measured_w, self.reason, self.setpoint_w, chargers=chargers
        )

    def memory(self) -> dict[str, Any]:
        return self._bays.memory()

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._bays.restore(memory)


def _price(context: ControlContext, grid_w: float | None, cars_w: float) -> float:
    """What the site does not import for the cars costs what it would have earned."""
    forecast, row = context.forecast, context.row
    bought = 1.0 if grid_w is None or cars_w <= 0 else min(max(grid_w / cars_w, 0.0), 1.0)
    return float(bought * forecast.import_price[row] + (1 - bought) * forecast.export_price[row])
