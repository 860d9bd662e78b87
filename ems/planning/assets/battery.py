"""Battery banks, all in one block: each array has a row per battery and a column per step."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ems.planning.assets.store import add_store, shadow_price
from ems.planning.hedge import Store, hedge
from ems.planning.part import (
    NEGLIGIBLE_KWH,
    Block,
    Choice,
    OneWay,
    Part,
    Setting,
    Solved,
    Terms,
    either_or,
    previous,
)
from ems.planning.plan import AssetPlan
from ems.planning.stakes import CYCLING_PER_KWH
from ems.series import HOUR_S, Floats
from ems.site.storage import Battery


@dataclass(frozen=True)
class BatteryState:
    soc: float
    soc_min: float
    available: bool = True
    """False while it cannot be read, and so is left to its own control."""


def _column(values: Any) -> Floats:
    return np.array(list(values), dtype=float)[:, None]


def _charge_w(battery: Battery) -> float:
    bank = battery.bank
    if bank.curve is None:
        return bank.charge_w
    cells = bank.curve.cells
    return min(
        bank.charge_w,
        float(cells.max_current_a / cells.capacity_ah) * bank.capacity_wh / bank.charge_efficiency,
    )


class BatteryPart(Part):
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._batteries = batteries = setting.site.battery
        states = [setting.request.states.get(b.name) or BatteryState(b.soc, b.soc_min) for b in batteries]
        self._capacity_kwh = capacity = _column(b.capacity_wh / 1000 for b in batteries)
        self._in = _column(b.charge_efficiency for b in batteries)
        self._out = _column(b.discharge_efficiency for b in batteries)
        self._wear = _column(0.0 if setting.relaxed else b.wear_per_kwh for b in batteries)
        self._reserve_kwh = _column(state.soc_min for state in states) * capacity
        start_kwh = _column(state.soc for state in states) * capacity
        kept = (1 - _column(b.self_discharge_per_day for b in batteries)) ** (setting.hours / 24)
        # A start outside the band widens it: the battery may stay there, but not stray further.
        resting_kwh = start_kwh * np.cumprod(kept, axis=1)
        least_kwh = np.minimum(self._reserve_kwh, resting_kwh)
        self._top_kwh = _column(b.soc_max for b in batteries) * capacity
        most_kwh = np.maximum(self._top_kwh, resting_kwh)

        # No step can move more than the band holds. That keeps the either-or rows tight.
        band_kwh, usable = most_kwh - least_kwh * kept, _column(state.available for state in states)
        if setting.relaxed:  # its steps may each stand for several control steps
            band_kwh = band_kwh * np.maximum(setting.hours * HOUR_S / setting.site.step_s, 1.0)
        in_kwh = _column(map(_charge_w, batteries)) * setting.hours / 1000
        out_kwh = _column(b.bank.discharge_w for b in batteries) * setting.hours / 1000
        in_kwh, out_kwh = (
            usable * np.minimum(*kwh) for kwh in ((in_kwh, band_kwh / self._in), (out_kwh, band_kwh))
        )
        self.least_kwh, self.most_kwh = -out_kwh.sum(axis=0), in_kwh.sum(axis=0)
        self.terms = {"start": (start_kwh * kept[:, :1]).ravel(), "in": in_kwh, "out": out_kwh}
        self.terms |= {"least": least_kwh, "most": most_kwh}
        if (kept < 1).any():
            self.terms["kept"] = kept
        if not setting.relaxed and (least_kwh < self._reserve_kwh - NEGLIGIBLE_KWH).any():
            self.terms |= {
                "reserve": self._reserve_kwh,
                "reserve_penalty": setting.stakes.reserve * setting.hours,
            }
        if not setting.relaxed:
            target_kwh = _column(b.soc_target or 0.0 for b in batteries) * capacity
            self.terms |= {"target": target_kwh.ravel(), "target_penalty": setting.stakes.target}
        self.one_way = bool(setting.wasteful.any())
        if self.one_way and not setting.relaxed:
            self.terms |= {"carried_least": least_kwh * kept, "carried_most": np.maximum(most_kwh, start_kwh)}
        self._add_tapers(start_kwh)
        if setting.request.net_load_scenarios_w is not None and all(b.grid_charge for b in batteries):
            self._add_hedge(setting.request.net_load_scenarios_w * setting.hours / 1000, usable)

    def yield_to_limits(self, least_kwh: Floats, most_kwh: Floats) -> None:
        """Breaches are priced by the kWh, so a plan would deepen one to ease another, or to burn energy."""
        site, terms, kwh_per_w = self._setting.site, self.terms, self._setting.hours / 1000
        import_w, export_w = site.grid.import_limit_w, site.grid.export_limit_w
        if import_w is not None and (least_kwh > import_w * kwh_per_w).any():
            terms["in"] = np.minimum(terms["in"], np.maximum(import_w * kwh_per_w - least_kwh, 0.0))
        if export_w is not None and not all(pv.curtailable for pv in site.pv):
            terms["out"] = np.minimum(terms["out"], np.maximum(export_w * kwh_per_w + most_kwh, 0.0))
        self.least_kwh, self.most_kwh = -terms["out"].sum(axis=0), terms["in"].sum(axis=0)
        if self.one_way:
            terms |= {f"either_{way}": terms[way] * self._setting.wasteful for way in ("in", "out")}

    def _add_hedge(self, needs_kwh: Floats, usable: Floats) -> None:
        terms, band_kwh = self.terms, usable * np.maximum(self._top_kwh - self._reserve_kwh, 0.0)
        means = (np.average(a, weights=self._capacity_kwh) for a in (self._in, self._out, self._wear))
        store = Store(band_kwh.sum(), terms["in"].sum(axis=0), terms["out"].sum(axis=0), *means)
        step, kwh, worth_per_kwh = hedge(self._setting.stakes, needs_kwh, store)
        terms["hedge_at"] = usable * (np.arange(needs_kwh.shape[1]) == step)
        terms |= {"hedge": kwh + float((usable * self._reserve_kwh).sum()), "hedge_penalty": worth_per_kwh}

    def _add_tapers(self, start_kwh: Floats) -> None:
        """Shepherd limits: a step covers at most `share` of the way to an aim."""
        share, aim_kwh = np.zeros_like(self.terms["in"]), np.zeros_like(start_kwh)
        for row, battery in enumerate(self._batteries):
            if (curve := battery.bank.curve) is None:
                continue
            per_ah = battery.capacity_wh / curve.cells.capacity_ah
            self.terms["most"][row] = np.minimum(
                self.terms["most"][row], max(curve.soc[-1] * battery.capacity_wh / 1000, start_kwh[row, 0])
            )
            if taper := curve.taper(curve.soc * battery.capacity_wh, curve.current_a * per_ah):
                share[row], aim_kwh[row] = (
                    taper.share(self._setting.hours),
                    max(taper.aim_wh / 1000, start_kwh[row, 0]),
                )
        if share.any():
            room_kwh = np.where(share > 0, share * aim_kwh, self.terms["in"])
            room_kwh[:, :1] -= share[:, :1] * start_kwh
            self.terms |= {"taper_share": share, "taper_room": room_kwh}

    def build(self, terms: Terms) -> Block:
        block, shape = Block(), terms["in"].shape
        wide = np.ones((1, shape[1]))
        charged, discharged, stored = add_store(
            block,
            shape,
            most_in_kwh=terms["in"],
            most_out_kwh=terms["out"],
            least_kwh=terms["least"],
            most_kwh=terms["most"],
            charge_efficiency=self._in * wide,
            discharge_efficiency=self._out * wide,
            start_kwh=terms["start"],
            kept=terms.get("kept", 1.0),
        )
        block.drawn_kwh = cp.sum(charged - discharged, axis=0)
        block.solar_kwh = -np.array([not b.grid_charge for b in self._batteries], dtype=float) @ charged
        block.exportable_kwh = np.array([b.grid_export for b in self._batteries], dtype=float) @ discharged
        block.cost = cp.sum((self._wear.ravel() + CYCLING_PER_KWH) @ discharged)
        if "target" in terms:
            short = block.variable("short", shape[0])
            block.constraints.append(stored[:, -1] + short >= terms["target"])
            block.cost += terms["target_penalty"] * cp.sum(short)
        if "hedge" in terms:
            thin = block.variable("thin", 1)
            block.constraints.append(cp.sum(cp.multiply(terms["hedge_at"], stored)) + thin >= terms["hedge"])
            block.cost += terms["hedge_penalty"] * thin[0]
        if "reserve" in terms:
            under = block.variable("under", shape)
            block.constraints.append(stored + under >= terms["reserve"] @ wide)
            block.cost += cp.sum(under @ terms["reserve_penalty"])
        if "taper_share" in terms:
            filled = cp.multiply(terms["taper_share"], previous(stored, np.zeros(shape[0])))
            block.constraints.append(cp.multiply(self._in * wide, charged) + filled <= terms["taper_room"])
        if "either_in" in terms:
            # One direction for all, so that no battery feeds another just to burn energy.
            inward = block.variable("charging", (1, shape[1]), upper=1)
            block.one_way = OneWay(inward[0], cp.sum(charged, axis=0), cp.sum(discharged, axis=0))
            charging = np.ones((shape[0], 1)) @ inward
            block.constraints += [
                charged + cp.multiply(terms["either_in"], 1 - charging) <= terms["in"],
                discharged + cp.multiply(terms["either_out"], charging) <= terms["out"],
            ]
        if "carried_least" in terms:
            block.constraints += [
                # What went in is still there at the step's end, and what went out has left room.
                stored - cp.multiply(self._in * wide, charged) >= terms["carried_least"],
                stored + cp.multiply(wide / self._out, discharged) <= terms["carried_most"],
            ]
        return block

    def choices(self, solved: Solved) -> list[Choice]:
        if "either_in" not in self.terms:
            return []
        charged, discharged = (solved[name].sum(axis=0, keepdims=True) for name in ("charged", "discharged"))
        return [either_or("charging", self._setting.wasteful[None, :], charged, discharged)]

    def wastes(self, solved: Solved) -> bool:
        return bool((np.minimum(solved["charged"], solved["discharged"]) > 10 * NEGLIGIBLE_KWH).any())

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        setting, stored_kwh, discharged_kwh = self._setting, solved["stored"], solved["discharged"]
        storage_w = (solved["charged"] - discharged_kwh) * 1000 / setting.hours
        per_kwh = solved.worth_per_kwh
        under_points = 100 * (self._reserve_kwh - stored_kwh) / self._capacity_kwh
        short_kwh = solved["short"] if "target" in self.terms else np.zeros(len(self._batteries))
        return {
            battery.name: AssetPlan(
                storage_w=storage_w[row],
                setpoint_w=storage_w[row],
                soc=stored_kwh[row] / self._capacity_kwh[row],
                shadow_price=shadow_price(
                    setting.stakes, per_kwh[row], *(a[row, 0] for a in (self._in, self._out, self._wear))
                ),
                wear_cost=battery.wear_per_kwh * float(discharged_kwh[row].sum()),
                breaches=(
                    *setting.breach("reserve", battery.name, under_points[row], "points", 0.01),
                    *setting.end_breach(battery.name, float(short_kwh[row])),
                ),
            )
            for row, battery in enumerate(self._batteries)
        }


def parts(setting: Setting) -> list[Part]:
    return [BatteryPart(setting)] if setting.site.battery else []
