"""A fleet of alike laptops, pooled into one battery. Dispatch chooses which outlets give its power.

The fleet draws its load, plus what it charges, less what it discharges. To discharge is to run laptops with
their outlets off, so the fleet never feeds in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ems.forecast.forecast import Usage
from ems.models.pack import ChargeCurve, Taper
from ems.planning.assets.fleet_hedge import FleetHedge, Seating, hedge_fleet
from ems.planning.assets.fleet_surroundings import (
    Surroundings,
    drafted_surroundings,
    known_surroundings,
    may_be_hedged,
)
from ems.planning.assets.store import add_store, shadow_price
from ems.planning.laptop_value import Laptop
from ems.planning.part import Block, Draft, Params, Part, PlanContext, Solution, previous
from ems.planning.plan import AssetPlan
from ems.planning.weights import CYCLING_PER_KWH
from ems.series import Floats
from ems.site.storage import Fleet

# The penalty on the cushion's slack, in import prices per hour. A dip into the cushion makes the guard buy
# about that much energy in the same step.
CUSHION_PER_H = 8.0
FULL_SOC = 0.9
# The penalty on leaving the hedge's course, in the highest import price per hour.
COURSE_PER_H = 2.0


@dataclass(frozen=True, eq=False)
class FleetState:
    soc: Floats
    """Shape (laptops,), or (1,) if all are alike."""
    soc_min: float
    capacity_share: float = 1.0
    """The real capacity over the rated one."""
    deadlines: tuple[tuple[float, float], ...] = ()
    """(time, charge) pairs that operators have asked for."""
    cushion_soc: float = 0.0
    """How far above the reserve the mean must stay in class, since outlets switch in whole steps."""
    switching_penalty: float = 0.0
    """A price on discharging, as a share of the mean import price, to save on switching."""
    present: float | None = None
    """How many are in use in the class that is running."""
    seating: Seating | None = None
    """Only a running site has it. Without it, the plan does not weigh scenarios."""


class LinearLaptop(NamedTuple):
    """The Shepherd model of one laptop, reduced to what an LP can hold."""

    charge_efficiency: float
    discharge_efficiency: float
    min_charge_w: float
    max_charge_w: float
    """The range of the charging power at the outlet, during constant current."""
    taper: Taper | None


@lru_cache(32)
def linearise(curve: ChargeCurve, load_w: float, soc_min: float, optimistic: bool) -> LinearLaptop:
    """Means over the usable band, or if `optimistic` the best values in it."""
    usable = curve.soc >= min(soc_min, curve.soc[curve.knee])
    constant_w = curve.outlet_w[: curve.knee + 1][usable[: curve.knee + 1]]
    pick = np.max if optimistic else np.mean
    return LinearLaptop(
        float(pick(curve.charge_efficiency()[usable])),
        float(pick(curve.discharge_efficiency(load_w)[usable])),
        float(constant_w.min()),
        float(pick(constant_w)),
        curve.taper(curve.stored_wh, curve.storing_w),
    )


def _expected(usage: Usage, present: float | None) -> Usage:
    """With the laptops that will be used in place of those booked. The running class has been counted."""
    in_use = usage.in_use * usage.attendance
    if present is not None and usage.in_use[0] > 0:
        running = np.logical_and.accumulate(np.isclose(usage.in_use, usage.in_use[0]))
        in_use = np.where(running, present, in_use)
    return replace(usage, in_use=in_use, attendance=1.0)


class FleetPart(Part):
    def __init__(self, context: PlanContext, fleet: Fleet) -> None:
        self._context, self._fleet = context, fleet
        request, weights, hours, curve = context.request, context.weights, context.hours, fleet.curve
        state = request.states.get(fleet.name) or FleetState(np.array([fleet.soc]), fleet.soc_min)
        usage = _expected(request.forecast.usage[fleet.name], state.present)
        self._linear = linear = linearise(curve, fleet.load_w, fleet.soc_min, context.relaxed)
        self._kwh_per_wh = fleet.count * state.capacity_share / 1000
        self._load_w = usage.total_w(fleet.count)
        start_kwh, reserve_kwh = self._kwh(state.soc), self._kwh(state.soc_min)
        top_kwh = max(self._kwh(1.0), start_kwh)
        self._state, self._usage = state, usage
        self._hedge: FleetHedge | None = None
        held_on, held_off = request.forced.get(fleet.name, (0.0, 0.0))

        load_kwh, kwh_per_laptop_w = self._load_w * hours / 1000, fleet.count * hours / 1000
        in_kwh = linear.max_charge_w * kwh_per_laptop_w
        self.min_kwh, self.max_kwh = 0.0, load_kwh + in_kwh
        share, asymptote_kwh = np.ones_like(hours), top_kwh
        if linear.taper:
            share, asymptote_kwh = (
                linear.taper.share(hours),
                max(linear.taper.aim_wh * self._kwh_per_wh, top_kwh),
            )
        room_kwh = share * asymptote_kwh
        room_kwh[0] -= share[0] * start_kwh
        self.params = {
            "load": load_kwh,
            "start": start_kwh,
            "min_stored": min(self._kwh(curve.cells.soc_min), start_kwh),
            "max_stored": top_kwh,
            "max_in": in_kwh * (1 - held_off),
            "max_out": load_kwh * (1 - held_on),
            "all_on_in": in_kwh,
            "in_per_out": linear.max_charge_w / max(usage.load_w, 1e-3),
            "taper_share": share,
            "taper_room": room_kwh,
            "reserve": reserve_kwh,
            "reserve_penalty": weights.reserve * hours,
        }
        if context.relaxed:
            if weights.negative_price.any():
                # Where drawing is paid for, the poorest efficiencies give the lowest bill.
                usable = curve.soc >= min(fleet.soc_min, fleet.soc)
                poorest_out = curve.discharge_efficiency(fleet.load_w)[usable].min()
                self.params["lost_per_in"] = (
                    linear.charge_efficiency - curve.charge_efficiency()[usable].min()
                )
                self.params["lost_per_out"] = 1 / poorest_out - 1 / linear.discharge_efficiency
            return
        # Only a full laptop can be on without charging. If a share u of the outlets is on, and a share s of
        # the usable band is filled, the fleet charges at least min_charge_kwh (u - s).
        band_kwh = max(top_kwh - reserve_kwh, 1e-9)
        min_charge_kwh = np.minimum(linear.min_charge_w * kwh_per_laptop_w, share * band_kwh)
        duty_per_kwh = 1 / (max(usage.load_w, 1e-3) * kwh_per_laptop_w)
        self.params |= {
            "min_charge_per_out": min_charge_kwh * duty_per_kwh,
            "min_charge_per_stored": min_charge_kwh / band_kwh,
            "min_charge": min_charge_kwh * (load_kwh * duty_per_kwh - held_off + reserve_kwh / band_kwh),
            "target": self._kwh(fleet.soc_target or 0.0),
            "target_penalty": weights.terminal,
            "wear": fleet.wear_per_kwh
            + state.switching_penalty * float(np.abs(weights.import_per_kwh).mean()),
        }
        ready = [(start_s, fleet.soc_ready) for start_s in usage.class_starts_s if fleet.soc_ready]
        self._deadlines = [*ready, *state.deadlines]
        self._begin_hedge()
        if state.cushion_soc and not self._hedge:
            cushion_kwh = self._kwh(state.soc_min + state.cushion_soc) - reserve_kwh
            floor_kwh = reserve_kwh + self._unreachable_kwh(state, usage.in_use)
            self.params["cushion"] = floor_kwh + cushion_kwh * usage.in_use / fleet.count
            self.params["cushion_penalty"] = CUSHION_PER_H * np.abs(weights.import_per_kwh) * hours
        if fleet.soc_ready or state.deadlines:
            self.params |= {
                "ready": self._ready_kwh(),
                "ready_penalty": weights.deadline,
            }

    def _begin_hedge(self) -> None:
        """Weighs the scenarios at once, unless that has to wait for the draft."""
        context, scenarios = self._context, self._context.request.scenarios
        if self._state.seating is None or self._fleet.name in context.request.forced:
            return
        if scenarios is None or not may_be_hedged(context, scenarios, self._fleet):
            return
        # Zeros for now, so that both solves share one compiled model.
        self.params |= {name: np.zeros_like(context.hours) for name in ("course", "course_penalty")}
        if around := known_surroundings(context, scenarios, self._fleet):
            self._follow_hedge(around)
        self.needs_draft = around is None

    def revise(self, solution: Solution, draft: Draft) -> bool:
        scenarios = self._context.request.scenarios
        if not (scenarios and self.needs_draft):
            return False
        own_kwh = self.params["load"] + solution["charged"] - solution["discharged"]
        self._follow_hedge(drafted_surroundings(scenarios, draft, own_kwh, self._context.hours))
        return self._hedge is not None

    def _follow_hedge(self, around: Surroundings) -> None:
        """Holds the model to the course that the scenarios give, where there is one."""
        context, fleet, linear, state = self._context, self._fleet, self._linear, self._state
        assert state.seating
        laptop = Laptop(
            fleet.curve,
            state.capacity_share,
            linear.charge_efficiency,
            linear.discharge_efficiency,
            fleet.wear_per_kwh,
            floor_soc=state.soc_min,
            target_soc=fleet.soc_target or 0.0,
        )
        self._hedge = hedge_fleet(
            context, fleet, self._usage, laptop, state.soc, state.seating, around, self._deadlines
        )
        if self._hedge:
            per_kwh = COURSE_PER_H * np.abs(context.weights.import_per_kwh).max() * context.hours
            self.params |= {"course": self._hedge.stored_kwh, "course_penalty": per_kwh}
            if "cushion" in self.params:  # the hedge has a floor of its own
                self.params["cushion_penalty"] = np.zeros_like(per_kwh)

    def _kwh(self, soc: Floats | float) -> float:
        """The whole fleet's stored energy at that charge."""
        return float(np.mean(self._fleet.curve.wh_at(soc))) * self._kwh_per_wh

    def _unreachable_kwh(self, state: FleetState, in_use: Floats) -> Floats:
        """What small classes cannot reach, above the reserve: the charge of the full laptops left unused."""
        curve, count = self._fleet.curve, self._fleet.count
        soc = -np.sort(-np.broadcast_to(state.soc, count))
        above_wh = np.maximum(curve.wh_at(soc) - curve.wh_at(state.soc_min), 0.0)
        fullest_wh = np.append(0.0, np.cumsum(above_wh * (soc > FULL_SOC)))
        untouched = count - np.ceil(np.maximum.accumulate(in_use) - 1e-6).astype(int)
        return (in_use > 0) * fullest_wh[untouched] * state.capacity_share / 1000

    def _ready_kwh(self) -> Floats:
        """The least stored energy at each step's end. A deadline falls on the last end before it."""
        edges_s = self._context.edges_s
        ready_kwh = np.zeros(len(edges_s) - 1)
        for time_s, soc in self._deadlines:
            step = int(edges_s.searchsorted(time_s, "right")) - 2
            if step >= 0 and time_s <= edges_s[-1]:
                ready_kwh[step] = max(ready_kwh[step], self._kwh(soc))
        return ready_kwh

    def build(self, params: Params) -> Block:
        block, steps, linear = Block(), params["load"].size, self._linear
        lost = block.variable("lost", steps) if "lost_per_in" in params else 0.0
        charged, discharged, stored = add_store(
            block,
            (steps,),
            max_in_kwh=params["max_in"],
            max_out_kwh=params["max_out"],
            min_kwh=params["min_stored"],
            max_kwh=params["max_stored"],
            charge_efficiency=linear.charge_efficiency,
            discharge_efficiency=linear.discharge_efficiency,
            start_kwh=params["start"],
            lost_kwh=lost,
        )
        reserve_slack = block.variable("reserve_slack", steps)
        filled = cp.multiply(params["taper_share"], previous(stored, 0.0))
        block.constraints += [
            stored + reserve_slack >= params["reserve"],
            # A laptop that is off cannot charge.
            charged + params["in_per_out"] * discharged <= params["all_on_in"],
            linear.charge_efficiency * charged - lost + filled <= params["taper_room"],
        ]
        block.drawn_kwh = params["load"] + charged - discharged
        block.cost = params["reserve_penalty"] @ reserve_slack + CYCLING_PER_KWH * cp.sum(discharged)
        if "lost_per_in" in params:
            block.constraints.append(
                lost <= params["lost_per_in"] * charged + params["lost_per_out"] * discharged
            )
        if "min_charge" in params:
            off_relief = cp.multiply(params["min_charge_per_out"], discharged)
            full_relief = cp.multiply(params["min_charge_per_stored"], stored + reserve_slack)
            terminal_slack = block.variable("terminal_slack", 1)
            block.constraints += [
                charged + off_relief + full_relief >= params["min_charge"],
                stored[-1] + terminal_slack >= params["target"],
            ]
            block.cost += params["target_penalty"] * terminal_slack[0] + params["wear"] * cp.sum(discharged)
        if "course" in params:
            under, over = block.variable("under", steps), block.variable("over", steps)
            block.constraints.append(stored + under - over == params["course"])
            block.cost += params["course_penalty"] @ (under + over)
        if "cushion" in params:
            cushion_slack = block.variable("cushion_slack", steps)
            block.constraints.append(stored + cushion_slack >= params["cushion"])
            block.cost += params["cushion_penalty"] @ cushion_slack
        if "ready" in params:
            deadline_slack = block.variable("deadline_slack", steps)
            block.constraints.append(stored + deadline_slack >= params["ready"])
            block.cost += params["ready_penalty"] * cp.sum(deadline_slack)
        return block

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        context, fleet, linear = self._context, self._fleet, self._linear
        storage_w = (solution["charged"] - solution["discharged"]) * 1000 / context.hours
        soc = fleet.curve.soc_at(solution["stored"] / self._kwh_per_wh)
        breaches = context.breach("reserve", fleet.name, 100 * (self._state.soc_min - soc), "points", 0.01)
        if "ready" in self.params:
            breaches += context.breach("soc_ready", fleet.name, solution["deadline_slack"], "kWh", 1e-4)
        if "target" in self.params:
            breaches += context.end_breach(fleet.name, float(solution["terminal_slack"][0]))
        plan = AssetPlan(
            load_w=self._load_w,
            storage_w=storage_w,
            setpoint_w=self._load_w + storage_w,
            soc=soc,
            shadow_price=shadow_price(
                context.weights, solution.shadow_price_per_kwh, *linear[:2], self.params.get("wear", 0.0)
            ),
            wear_cost=fleet.wear_per_kwh * float(solution["discharged"].sum()),
            breaches=tuple(breaches),
            charge_value=self._hedge.value if self._hedge else None,
        )
        return {fleet.name: plan}


def parts(context: PlanContext, fleets: Sequence[Fleet]) -> list[Part]:
    return [FleetPart(context, fleet) for fleet in fleets]
