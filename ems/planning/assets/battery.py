"""The battery banks on one node, in one block: arrays have shape (batteries, steps), or (batteries, 1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ems.models.bank import grid_range_w
from ems.planning.assets.store import add_store, shadow_price
from ems.planning.part import (
    NEGLIGIBLE_KWH,
    Binaries,
    Block,
    ExclusiveFlows,
    Params,
    Part,
    PlanContext,
    Room,
    Solution,
    Store,
    StoreLimits,
    exclusive_direction,
    previous,
)
from ems.planning.plan import AssetPlan
from ems.planning.weights import CYCLING_PER_KWH, TIE_BREAK_PER_KWH
from ems.series import HOUR_S, Floats
from ems.site.storage import Battery

# A start that is less than this above `soc_max` is taken for noise, and needs no binaries.
ABOVE_BAND_SOC = 1e-4


@dataclass(frozen=True)
class BatteryState:
    soc: float
    soc_min: float
    available: bool = True
    """False while it cannot be read, and so is left to its own control."""


def _column(values: Any) -> Floats:
    return np.array(list(values), dtype=float)[:, None]


def _charge_w(battery: Battery) -> float:
    """The most AC power in: the inverter's limit, or the cells' constant current if that is lower."""
    bank = battery.bank
    if bank.curve is None:
        return bank.charge_w
    cells = bank.curve.cells
    return min(
        bank.charge_w,
        float(cells.max_current_a / cells.capacity_ah) * bank.capacity_wh / bank.charge_efficiency,
    )


class BatteryPart(Part):
    def __init__(self, context: PlanContext, batteries: Sequence[Battery]) -> None:
        self._context = context
        self._batteries = batteries
        states = [context.request.states.get(b.name) or BatteryState(b.soc, b.soc_min) for b in batteries]
        self._capacity_kwh = capacity = _column(b.capacity_wh / 1000 for b in batteries)
        self._eta_in = _column(b.charge_efficiency for b in batteries)
        self._eta_out = _column(b.discharge_efficiency for b in batteries)
        self._wear = _column(0.0 if context.relaxed else b.wear_per_kwh for b in batteries)
        self._no_grid_charge = np.array([not b.grid_charge for b in batteries], dtype=float)
        self._no_grid_export = np.array([not b.grid_export for b in batteries], dtype=float)
        self._clipped_kwh = context.clipped_kwh(context.node)
        self._reserve_kwh = _column(state.soc_min for state in states) * capacity
        start_kwh = _column(state.soc for state in states) * capacity
        retention = (1 - _column(b.self_discharge_per_day for b in batteries)) ** (context.hours / 24)
        # A start outside the band widens it: the battery may stay there, but not stray further.
        idle_kwh = start_kwh * np.cumprod(retention, axis=1)
        min_kwh = np.minimum(self._reserve_kwh, idle_kwh)
        self._top_kwh = _column(b.soc_max for b in batteries) * capacity
        max_kwh = np.maximum(self._top_kwh, idle_kwh)

        # No step can move more than the band holds. That keeps the big-M constraints tight.
        band_kwh, available = max_kwh - min_kwh * retention, _column(state.available for state in states)
        if context.relaxed:  # its steps may each stand for several control steps
            band_kwh = band_kwh * np.maximum(context.hours * HOUR_S / context.site.step_s, 1.0)
        in_kwh = _column(map(_charge_w, batteries)) * context.hours / 1000
        out_kwh = _column(b.bank.discharge_w for b in batteries) * context.hours / 1000
        in_kwh, out_kwh = (
            available * np.minimum(*kwh) for kwh in ((in_kwh, band_kwh / self._eta_in), (out_kwh, band_kwh))
        )
        free = np.zeros((2, len(context.hours)))
        ordered_in, held = np.array([context.request.forced.get(b.name, free) for b in batteries]).swapaxes(
            0, 1
        )
        out_kwh = out_kwh * (1 - np.maximum(ordered_in, held))
        self.min_kwh, self.max_kwh = -out_kwh.sum(axis=0), in_kwh.sum(axis=0)
        self._start_kwh, self._available = start_kwh, available
        self._able_in_kwh, self._able_out_kwh = np.asarray(self.max_kwh), -np.asarray(self.min_kwh)
        self.params = {"start": (start_kwh * retention[:, :1]).ravel(), "max_in": in_kwh, "max_out": out_kwh}
        self.params |= {"min_stored": min_kwh, "max_stored": max_kwh}
        if (retention < 1).any():
            self.params["retention"] = retention
        # While an operator has it charge, its reserve is a full battery.
        reserve_kwh = np.where(ordered_in > 0, self._top_kwh, self._reserve_kwh)
        if not context.relaxed and (min_kwh < reserve_kwh - NEGLIGIBLE_KWH).any():
            self.params |= {
                "reserve": reserve_kwh,
                "reserve_penalty": context.weights.reserve * context.hours,
            }
        if not context.relaxed:
            target_kwh = _column(b.soc_target or 0.0 for b in batteries) * capacity
            self.params |= {"target": target_kwh.ravel(), "target_penalty": context.weights.terminal}
        self.has_exclusive_flows = bool(context.exclusive_steps.any())
        if self.has_exclusive_flows and not context.relaxed:
            self.params |= {"carried_min": min_kwh * retention, "carried_max": np.maximum(max_kwh, start_kwh)}
        self._add_tapers(start_kwh)
        self._above_band = idle_kwh > self._top_kwh + ABOVE_BAND_SOC * capacity
        if self._above_band.any():
            self.params["max_above"] = (max_kwh - self._top_kwh) * self._above_band
            self.params["band_top"] = max_kwh - self.params["max_above"]
        if context.node.clips and self._no_grid_charge.any():
            self.params["clipped"] = self._clipped_kwh

    def tighten_bounds(self, room: Room) -> None:
        """Keeps to the grid rules, and from adding to a breach, whose slack could be moved at no cost."""
        params = self.params
        for row, battery in enumerate(self._batteries):
            # The other batteries of this block are among what it may feed, or be fed by.
            others_in_kwh, others_out_kwh = (
                params[name].sum(axis=0) - params[name][row] for name in ("max_in", "max_out")
            )
            max_surplus_kwh = others_out_kwh - room.min_net_load_kwh
            min_surplus_kwh = -others_in_kwh - room.max_net_load_kwh
            rules = battery.grid_charge, battery.grid_export
            _, highest_kwh = grid_range_w(max_surplus_kwh, *rules, self._clipped_kwh)
            lowest_kwh, _ = grid_range_w(min_surplus_kwh, *rules)
            params["max_in"][row] = np.min([params["max_in"][row], room.import_kwh, highest_kwh], axis=0)
            params["max_out"][row] = np.min([params["max_out"][row], room.export_kwh, -lowest_kwh], axis=0)
        self.max_surplus_only_kwh = self._no_grid_charge @ params["max_in"]
        self.max_shortfall_only_kwh = self._no_grid_export @ params["max_out"]
        self.min_kwh, self.max_kwh = -params["max_out"].sum(axis=0), params["max_in"].sum(axis=0)
        if self.has_exclusive_flows:
            params |= {
                f"big_m_{way}": params[f"max_{way}"] * self._context.exclusive_steps for way in ("in", "out")
            }

    def store(self) -> Store:
        params = self.params
        floor_kwh = np.maximum(params["min_stored"], params.get("reserve", 0.0))
        floor_kwh[:, -1] = np.maximum(floor_kwh[:, -1], params.get("target", 0.0))
        # One that cannot be read stays as it is.
        floor_kwh, top_kwh = (
            np.where(self._available, kwh, self._start_kwh).sum(axis=0)
            for kwh in (floor_kwh, params["max_stored"])
        )
        return Store(
            float(self._start_kwh.sum()),
            floor_kwh,
            top_kwh,
            self._able_in_kwh,
            self._able_out_kwh,
            *self._pooled_terms(),
            surplus_only=bool(self._no_grid_charge.all()),
            shortfall_only=bool(self._no_grid_export.all()),
        )

    def _add_tapers(self, start_kwh: Floats) -> None:
        """Constant-voltage charging: a step stores at most `share` of what is left up to an asymptote."""
        share, asymptote_kwh = np.zeros_like(self.params["max_in"]), np.zeros_like(start_kwh)
        for row, battery in enumerate(self._batteries):
            if (curve := battery.bank.curve) is None:
                continue
            per_ah = battery.capacity_wh / curve.cells.capacity_ah
            self.params["max_stored"][row] = np.minimum(
                self.params["max_stored"][row],
                max(curve.soc[-1] * battery.capacity_wh / 1000, start_kwh[row, 0]),
            )
            if taper := curve.taper(curve.soc * battery.capacity_wh, curve.current_a * per_ah):
                share[row], asymptote_kwh[row] = (
                    taper.share(self._context.hours),
                    max(taper.aim_wh / 1000, start_kwh[row, 0]),
                )
        if share.any():
            room_kwh = np.where(share > 0, share * asymptote_kwh, self.params["max_in"])
            room_kwh[:, :1] -= share[:, :1] * start_kwh
            self.params |= {"taper_share": share, "taper_room": room_kwh}

    def build(self, params: Params) -> Block:
        block, shape = Block(), params["max_in"].shape
        ones = np.ones((1, shape[1]))
        charged, discharged, stored = add_store(
            block,
            shape,
            max_in_kwh=params["max_in"],
            max_out_kwh=params["max_out"],
            min_kwh=params["min_stored"],
            max_kwh=params["max_stored"],
            charge_efficiency=self._eta_in * ones,
            discharge_efficiency=self._eta_out * ones,
            start_kwh=params["start"],
            retention=params.get("retention", 1.0),
        )
        block.drawn_kwh = cp.sum(charged - discharged, axis=0)
        block.solar_kwh = -self._no_grid_charge @ charged
        block.exportable_kwh = (1 - self._no_grid_export) @ discharged
        block.surplus_only_kwh = self._no_grid_charge @ charged
        block.shortfall_only_kwh = self._no_grid_export @ discharged
        if "clipped" in params:
            # PV that the inverter would clip never reaches the grid, so it may be stored at any time.
            rescued = block.variable("rescued", shape[1], upper=params["clipped"])
            block.surplus_only_kwh -= rescued
            block.cost -= TIE_BREAK_PER_KWH / 100 * cp.sum(rescued)
        block.cost += cp.sum((self._wear.ravel() + CYCLING_PER_KWH) @ discharged)
        if "target" in params:
            terminal_slack = block.variable("terminal_slack", shape[0])
            block.constraints.append(stored[:, -1] + terminal_slack >= params["target"])
            block.cost += params["target_penalty"] * cp.sum(terminal_slack)
        if "reserve" in params:
            reserve_slack = block.variable("reserve_slack", shape)
            block.constraints.append(stored + reserve_slack >= params["reserve"])
            block.cost += cp.sum(reserve_slack @ params["reserve_penalty"])
        if "taper_share" in params:
            filled = cp.multiply(params["taper_share"], previous(stored, np.zeros(shape[0])))
            block.constraints.append(
                cp.multiply(self._eta_in * ones, charged) + filled <= params["taper_room"]
            )
        if "max_above" in params:
            # Above `soc_max` a battery does not charge, so once it has come down it stays down.
            above = block.variable("above", shape, upper=1)
            block.constraints += [
                stored <= params["band_top"] + cp.multiply(params["max_above"], above),
                charged + cp.multiply(params["max_in"], above) <= params["max_in"],
                above <= previous(above, np.ones(shape[0])),
            ]
        if "big_m_in" in params:
            # One direction for all, so that no battery feeds another just to waste energy.
            charging = block.variable("charging", (1, shape[1]), upper=1)
            block.exclusive_flows = ExclusiveFlows(
                charging[0], cp.sum(charged, axis=0), cp.sum(discharged, axis=0)
            )
            charging = np.ones((shape[0], 1)) @ charging
            block.constraints += [
                charged + cp.multiply(params["big_m_in"], 1 - charging) <= params["max_in"],
                discharged + cp.multiply(params["big_m_out"], charging) <= params["max_out"],
            ]
        if "carried_min" in params:
            block.constraints += [
                # What went in is still there at the step's end, and what went out has left room.
                stored - cp.multiply(self._eta_in * ones, charged) >= params["carried_min"],
                stored + cp.multiply(ones / self._eta_out, discharged) <= params["carried_max"],
            ]
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        found = []
        if "big_m_in" in self.params:
            flows_kwh = (solution[name].sum(axis=0, keepdims=True) for name in ("charged", "discharged"))
            found.append(exclusive_direction("charging", self._context.exclusive_steps[None, :], *flows_kwh))
        if "max_above" in self.params:
            above_kwh = solution["stored"] - self.params["band_top"]
            found.append(exclusive_direction("above", self._above_band, above_kwh, solution["charged"]))
        return found

    def store_limits(self) -> StoreLimits | None:
        if not self.has_exclusive_flows:
            return None
        params, weights = self.params, self._capacity_kwh.ravel()
        retention = params.get("retention", np.ones_like(params["max_in"]))
        return StoreLimits(
            float((params["start"] / retention[:, 0]).sum()),
            params["min_stored"].sum(axis=0),
            params["max_stored"].sum(axis=0),
            params["max_in"].sum(axis=0),
            params["max_out"].sum(axis=0),
            np.average(retention, axis=0, weights=weights),
            *self._pooled_terms(),
        )

    def _pooled_terms(self) -> tuple[float, float, float]:
        """The mean efficiencies in and out, and the mean wear."""
        terms = np.hstack([self._eta_in, self._eta_out, self._wear])
        eta_in, eta_out, wear = (self._capacity_kwh.ravel() @ terms / self._capacity_kwh.sum()).tolist()
        return eta_in, eta_out, wear

    def has_opposite_flows(self, solution: Solution) -> bool:
        return bool((np.minimum(solution["charged"], solution["discharged"]) > 10 * NEGLIGIBLE_KWH).any())

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        context, stored_kwh, discharged_kwh = self._context, solution["stored"], solution["discharged"]
        storage_w = (solution["charged"] - discharged_kwh) * 1000 / context.hours
        per_kwh = solution.shadow_price_per_kwh
        under_points = 100 * (self._reserve_kwh - stored_kwh) / self._capacity_kwh
        short_kwh = solution["terminal_slack"] if "target" in self.params else np.zeros(len(self._batteries))
        return {
            battery.name: AssetPlan(
                storage_w=storage_w[row],
                setpoint_w=storage_w[row],
                soc=stored_kwh[row] / self._capacity_kwh[row],
                shadow_price=shadow_price(
                    context.weights,
                    per_kwh[row],
                    *(a[row, 0] for a in (self._eta_in, self._eta_out, self._wear)),
                ),
                wear_cost=battery.wear_per_kwh * float(discharged_kwh[row].sum()),
                breaches=(
                    *context.breach("reserve", battery.name, under_points[row], "points", 0.01),
                    *context.end_breach(battery.name, float(short_kwh[row])),
                ),
            )
            for row, battery in enumerate(self._batteries)
        }


def parts(context: PlanContext, batteries: Sequence[Battery]) -> list[Part]:
    return [BatteryPart(context, batteries)] if batteries else []
