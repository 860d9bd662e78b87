"""A fleet of alike laptops, pooled into one battery. Dispatch chooses which outlets give its power."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ems.models.pack import ChargeCurve, Taper
from ems.planning.assets.store import add_store, shadow_price
from ems.planning.part import Block, Part, Setting, Solved, Terms, previous
from ems.planning.plan import AssetPlan
from ems.planning.stakes import CYCLING_PER_KWH
from ems.series import Floats
from ems.site.storage import Fleet

# Dipping into the cushion for a step makes the guard buy about that much energy, at the price of the moment.
CUSHION_PER_H = 8.0
FULL_SOC = 0.9


@dataclass(frozen=True, eq=False)
class FleetState:
    soc: Floats
    soc_min: float
    capacity_share: float = 1.0
    deadlines: tuple[tuple[float, float], ...] = ()
    """(time, charge) pairs that operators have asked for."""
    cushion_soc: float = 0.0
    """How far above the reserve the mean must stay in class, since outlets switch in whole steps."""
    reluctance: float = 0.0
    """A price on discharging, as a share of the mean import price, to save on switching."""


class Linear(NamedTuple):
    """The Shepherd model of one laptop, reduced to what an LP can hold."""

    charge_efficiency: float
    discharge_efficiency: float
    least_charge_w: float
    most_charge_w: float
    taper: Taper | None


@lru_cache(32)
def linearise(curve: ChargeCurve, load_w: float, soc_min: float, best: bool) -> Linear:
    """Means over the usable band, or with `best` the most hopeful values in it."""
    usable = curve.soc >= min(soc_min, curve.soc[curve.knee])
    constant_w = curve.outlet_w[: curve.knee + 1][usable[: curve.knee + 1]]
    pick = np.max if best else np.mean
    return Linear(
        float(pick(curve.charge_efficiency()[usable])),
        float(pick(curve.discharge_efficiency(load_w)[usable])),
        float(constant_w.min()),
        float(pick(constant_w)),
        curve.taper(curve.stored_wh, curve.storing_w),
    )


class FleetPart(Part):
    def __init__(self, setting: Setting, fleet: Fleet) -> None:
        self._setting, self._fleet = setting, fleet
        request, stakes, hours, curve = setting.request, setting.stakes, setting.hours, fleet.curve
        state = request.states.get(fleet.name) or FleetState(np.array([fleet.soc]), fleet.soc_min)
        usage = request.forecast.usage[fleet.name]
        self._linear = linear = linearise(curve, fleet.load_w, fleet.soc_min, setting.relaxed)
        self._kwh_per_wh = fleet.count * state.capacity_share / 1000
        self._load_w, self._soc_min = usage.total_w(fleet.count), state.soc_min
        start_kwh, reserve_kwh = self._kwh(state.soc), self._kwh(state.soc_min)
        top_kwh = max(self._kwh(1.0), start_kwh)
        held_on, held_off = request.forced.get(fleet.name, (0.0, 0.0))

        load_kwh, all_hours = self._load_w * hours / 1000, fleet.count * hours / 1000
        in_kwh = linear.most_charge_w * all_hours
        self.least_kwh, self.most_kwh = 0.0, load_kwh + in_kwh
        share, aim_kwh = np.ones_like(hours), top_kwh
        if linear.taper:
            share, aim_kwh = linear.taper.share(hours), max(linear.taper.aim_wh * self._kwh_per_wh, top_kwh)
        room_kwh = share * aim_kwh
        room_kwh[0] -= share[0] * start_kwh
        self.terms = {
            "load": load_kwh,
            "start": start_kwh,
            "least": min(self._kwh(curve.cells.soc_min), start_kwh),
            "most": top_kwh,
            "in": in_kwh * (1 - held_off),
            "out": load_kwh * (1 - held_on),
            "all_in": in_kwh,
            "in_per_out": linear.most_charge_w / max(usage.load_w, 1e-3),
            "taper_share": share,
            "taper_room": room_kwh,
            "reserve": reserve_kwh,
            "reserve_penalty": stakes.reserve * hours,
        }
        if setting.relaxed:
            if stakes.drawing_pays.any():
                # Where drawing is paid for, the poorest efficiencies are the most hopeful.
                usable = curve.soc >= min(fleet.soc_min, fleet.soc)
                poorest_out = curve.discharge_efficiency(fleet.load_w)[usable].min()
                self.terms["lost_per_in"] = linear.charge_efficiency - curve.charge_efficiency()[usable].min()
                self.terms["lost_per_out"] = 1 / poorest_out - 1 / linear.discharge_efficiency
            return
        # Only a full laptop can be on without charging. With duty u and filled share s: charge >= P (u - s).
        band_kwh = max(top_kwh - reserve_kwh, 1e-9)
        eager_kwh = np.minimum(linear.least_charge_w * all_hours, share * band_kwh)
        duty_per_kwh = 1 / (max(usage.load_w, 1e-3) * all_hours)
        self.terms |= {
            "eager_per_out": eager_kwh * duty_per_kwh,
            "eager_per_stored": eager_kwh / band_kwh,
            "eager": eager_kwh * (load_kwh * duty_per_kwh - held_off + reserve_kwh / band_kwh),
            "target": self._kwh(fleet.soc_target or 0.0),
            "target_penalty": stakes.target,
            "wear": fleet.wear_per_kwh + state.reluctance * float(np.abs(stakes.import_value).mean()),
        }
        if state.cushion_soc:
            cushion_kwh = self._kwh(state.soc_min + state.cushion_soc) - reserve_kwh
            floor_kwh = reserve_kwh + self._untouched_kwh(state, usage.in_use)
            self.terms["cushion"] = floor_kwh + cushion_kwh * usage.in_use / fleet.count
            self.terms["cushion_penalty"] = CUSHION_PER_H * np.abs(stakes.import_value) * hours
        ready = [(start_s, fleet.soc_ready) for start_s in usage.class_starts_s if fleet.soc_ready]
        if fleet.soc_ready or state.deadlines:
            self.terms |= {
                "ready": self._ready_kwh([*ready, *state.deadlines]),
                "ready_penalty": stakes.deadline,
            }

    def _kwh(self, soc: Floats | float) -> float:
        return float(np.mean(self._fleet.curve.wh_at(soc))) * self._kwh_per_wh

    def _untouched_kwh(self, state: FleetState, in_use: Floats) -> Floats:
        """What small classes cannot reach, above the reserve: the charge of the full laptops left unused."""
        curve, count = self._fleet.curve, self._fleet.count
        soc = -np.sort(-np.broadcast_to(state.soc, count))
        above_wh = np.maximum(curve.wh_at(soc) - curve.wh_at(state.soc_min), 0.0)
        fullest_wh = np.append(0.0, np.cumsum(above_wh * (soc > FULL_SOC)))
        untouched = count - np.ceil(np.maximum.accumulate(in_use) - 1e-6).astype(int)
        return (in_use > 0) * fullest_wh[untouched] * state.capacity_share / 1000

    def _ready_kwh(self, deadlines: list[tuple[float, float]]) -> Floats:
        edges_s = self._setting.edges_s
        ready_kwh = np.zeros(len(edges_s) - 1)
        for time_s, soc in deadlines:
            step = int(edges_s.searchsorted(time_s, "right")) - 2
            if step >= 0 and time_s <= edges_s[-1]:
                ready_kwh[step] = max(ready_kwh[step], self._kwh(soc))
        return ready_kwh

    def build(self, terms: Terms) -> Block:
        block, steps, linear = Block(), terms["load"].size, self._linear
        lost = block.variable("lost", steps) if "lost_per_in" in terms else 0.0
        charged, discharged, stored = add_store(
            block,
            (steps,),
            most_in_kwh=terms["in"],
            most_out_kwh=terms["out"],
            least_kwh=terms["least"],
            most_kwh=terms["most"],
            charge_efficiency=linear.charge_efficiency,
            discharge_efficiency=linear.discharge_efficiency,
            start_kwh=terms["start"],
            lost_kwh=lost,
        )
        under = block.variable("under", steps)
        filled = cp.multiply(terms["taper_share"], previous(stored, 0.0))
        block.constraints += [
            stored + under >= terms["reserve"],
            charged + terms["in_per_out"] * discharged
            <= terms["all_in"],  # a laptop that is off cannot charge
            linear.charge_efficiency * charged - lost + filled <= terms["taper_room"],
        ]
        block.drawn_kwh = terms["load"] + charged - discharged
        block.cost = terms["reserve_penalty"] @ under + CYCLING_PER_KWH * cp.sum(discharged)
        if "lost_per_in" in terms:
            block.constraints.append(
                lost <= terms["lost_per_in"] * charged + terms["lost_per_out"] * discharged
            )
        if "eager" in terms:
            spared = cp.multiply(terms["eager_per_out"], discharged)
            full = cp.multiply(terms["eager_per_stored"], stored + under)
            short = block.variable("short", 1)
            block.constraints += [
                charged + spared + full >= terms["eager"],
                stored[-1] + short >= terms["target"],
            ]
            block.cost += terms["target_penalty"] * short[0] + terms["wear"] * cp.sum(discharged)
        if "cushion" in terms:
            thin = block.variable("thin", steps)
            block.constraints.append(stored + thin >= terms["cushion"])
            block.cost += terms["cushion_penalty"] @ thin
        if "ready" in terms:
            late = block.variable("late", steps)
            block.constraints.append(stored + late >= terms["ready"])
            block.cost += terms["ready_penalty"] * cp.sum(late)
        return block

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        setting, fleet, linear = self._setting, self._fleet, self._linear
        storage_w = (solved["charged"] - solved["discharged"]) * 1000 / setting.hours
        soc = fleet.curve.soc_at(solved["stored"] / self._kwh_per_wh)
        breaches = setting.breach("reserve", fleet.name, 100 * (self._soc_min - soc), "points", 0.01)
        if "ready" in self.terms:
            breaches += setting.breach("soc_ready", fleet.name, solved["late"], "kWh", 1e-4)
        if "target" in self.terms:
            breaches += setting.end_breach(fleet.name, float(solved["short"][0]))
        plan = AssetPlan(
            load_w=self._load_w,
            storage_w=storage_w,
            setpoint_w=self._load_w + storage_w,
            soc=soc,
            shadow_price=shadow_price(
                setting.stakes, solved.worth_per_kwh, *linear[:2], self.terms.get("wear", 0.0)
            ),
            wear_cost=fleet.wear_per_kwh * float(solved["discharged"].sum()),
            breaches=tuple(breaches),
        )
        return {fleet.name: plan}


def parts(setting: Setting) -> list[Part]:
    return [FleetPart(setting, fleet) for fleet in setting.site.fleet]
