"""Heated and cooled zones, and hot-water tanks."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ems.forecast.outlook import Climate
from ems.models.thermal import Modes, free_response_c
from ems.planning.part import NEGLIGIBLE_KWH, Block, Part, Setting, Solved, Terms, previous
from ems.planning.plan import AssetPlan
from ems.series import DAY_S, HOUR_S, Floats
from ems.site.zone import Zone

COMFORT_TOLERANCE_K = 0.1
HOT_CYCLE_MARGIN_K = 0.5


@dataclass(frozen=True, eq=False)
class ZoneState:
    nodes_c: Floats
    running: bool = False
    since_s: float = -np.inf
    """When it last started or stopped."""
    hot_cycle_due_s: float = np.inf


def start_state(zone: Zone, climate: Climate, start_s: float) -> ZoneState:
    """As the site file says, with settled walls and a tank that has just had its hot cycle."""
    days = zone.tank.hot_cycle_days if zone.tank else 0.0
    nodes_c = zone.envelope.steady_c(zone.start_c, float(climate.around_c[0]))
    return ZoneState(nodes_c, hot_cycle_due_s=start_s + days * DAY_S if days else np.inf)


def lag_response(modes: Modes, hours: Floats) -> tuple[Floats, Floats]:
    """For each lag and step: the share of it that is kept, and its rise in K per kWh of heat. Both are exact."""
    kept = np.exp(-HOUR_S * hours / modes.tau_s[:, None])
    return kept, (1 - kept) * modes.k_per_w[:, None] * 1000 / hours


def add_warming(block: Block, kept: Any, pushed_k: Any, cyclic: bool = False) -> cp.Expression:
    """The air's rise at each step's end, from what heat adds to each lag in each step."""
    lags = block.variable("lags", kept.shape, lower=None)
    first = lags[:, -1] if cyclic else np.zeros(kept.shape[0])
    block.constraints.append(lags == cp.multiply(kept, previous(lags, first)) + pushed_k)
    return cp.sum(lags, axis=0)


class ZonePart(Part):
    def __init__(self, setting: Setting, zone: Zone) -> None:
        self._setting, self._zone = setting, zone
        request, hours, modes = setting.request, setting.hours, zone.envelope.modes
        climate = request.outlook.climate[zone.name]
        self._state = state = request.states.get(zone.name) or start_state(zone, climate, setting.edges_s[0])
        self._free_c = free_response_c(modes, state.nodes_c, hours * HOUR_S, climate.around_c, climate.gain_w)
        kept, k_per_kwh = lag_response(modes, hours)
        self._min_c, self._max_c = self._band_c(climate)

        held_on, held_off = request.forced.get(zone.name, (0 * hours, 0 * hours))
        rested = state.running | (setting.edges_s[:-1] >= state.since_s + 60 * zone.min_off_minutes - 1)
        allowed_h = hours * rested * (1 - held_off)
        # Where burning energy could pay, a reversible unit may only work against the season.
        cold = self._free_c < (self._min_c + self._max_c) / 2
        one_way = setting.wasteful & bool(zone.heat_w and zone.cool_w) & (not setting.relaxed)
        self.terms = {
            "kept": kept,
            "least_k": self._min_c - self._free_c,
            "most_k": self._max_c - self._free_c,
        }
        self._directions = {
            name: (sign * cop * k_per_kwh, most_w * allowed_h * ~(one_way & (cold != (sign > 0))) / 1000)
            for name, sign, cop, most_w in (
                ("heat", 1, climate.heating_cop, zone.heat_w),
                ("cool", -1, climate.cooling_cop, zone.cool_w),
            )
            if most_w
        }
        for name, (push_k, most_kwh) in self._directions.items():
            forced = held_on * (name == next(iter(self._directions)))
            self.terms |= {f"{name}_k": push_k, f"{name}_most": most_kwh, f"{name}_least": most_kwh * forced}
        self.most_kwh = sum(most_kwh for _, most_kwh in self._directions.values())
        # Scaled so that one kWh is never worth more than the rank of comfort, however long its effect lasts.
        lasting = 1 - np.exp(-HOUR_S * min(hours.sum(), 24) / modes.tau_s)
        kh_per_kwh = 1000 * float(modes.k_per_w @ lasting) * (zone.cop or 1.0)
        self.terms["penalty"] = setting.stakes.comfort * hours / kh_per_kwh

    def _band_c(self, climate: Climate) -> tuple[Floats, Floats]:
        zone, ends_s, due_s = self._zone, self._setting.edges_s[1:], self._state.hot_cycle_due_s
        min_c, max_c = np.maximum(climate.min_c, zone.frost_c), np.minimum(climate.max_c, zone.highest_c)
        if not zone.tank:
            return min_c, max_c
        if due_s <= ends_s[-1] and not self._setting.relaxed:
            # The hot cycle ends in the cheapest step of its last day that leaves time to heat up.
            hot_c = min(zone.tank.hot_cycle_c + HOT_CYCLE_MARGIN_K, zone.highest_c)
            rise_j = max(hot_c - min(self._state.nodes_c[0], min_c.min()), 0.0) * zone.envelope.air_j_per_k
            heating_s = 1.3 * rise_j / max(zone.heat_w * climate.heating_cop.min(), 1.0)
            reachable = ends_s >= min(self._setting.edges_s[0] + heating_s, ends_s[-1])
            timely = reachable & (ends_s > due_s - DAY_S) & (ends_s <= due_s)
            value = np.where(timely, self._setting.stakes.import_value, np.inf)
            step = int(value.argmin() if timely.any() else reachable.argmax())
            min_c[step] = max(min_c[step], hot_c)
            max_c = np.maximum(max_c, hot_c)
        return min_c, np.maximum(max_c, self._free_c)  # a tank that is already hot is no breach

    def build(self, terms: Terms) -> Block:
        block = Block()
        lags, steps = terms["kept"].shape
        pushed_k = 0.0
        for name in self._directions:
            kwh = block.variable(name, steps, lower=terms[f"{name}_least"], upper=terms[f"{name}_most"])
            pushed_k += cp.multiply(terms[f"{name}_k"], cp.vstack([kwh] * lags))
            block.drawn_kwh += kwh
        rise_k, outside_k = add_warming(block, terms["kept"], pushed_k), block.variable("outside", steps)
        block.constraints += [rise_k + outside_k >= terms["least_k"], rise_k - outside_k <= terms["most_k"]]
        block.cost = terms["penalty"] @ outside_k
        return block

    def wastes(self, solved: Solved) -> bool:
        both = len(self._directions) == 2
        return both and bool((np.minimum(solved["heat"], solved["cool"]) > 10 * NEGLIGIBLE_KWH).any())

    def rounded(self, solved: Solved, spare_kwh: Floats) -> dict[str, Floats]:
        """Pulses that keep up with the relaxed plan's energy, within the band and the on and off times."""
        zone = self._zone
        if zone.modulating:
            return {}
        wanted = {name: solved[name] for name in self._directions}
        spare_kwh += sum(wanted.values())
        fixed = {name: np.zeros_like(spare_kwh) for name in wanted}
        owed_kwh, lags_k = dict.fromkeys(wanted, 0.0), np.zeros(len(self.terms["kept"]))
        running, since_s = (next(iter(wanted)) if self._state.running else None), self._state.since_s
        for step, time_s in enumerate(self._setting.edges_s[:-1]):
            lags_k = lags_k * self.terms["kept"][:, step]
            for name in wanted:
                owed_kwh[name] += wanted[name][step]
            name = max(owed_kwh, key=owed_kwh.__getitem__)
            push_k, most_kwh = (values[..., step] for values in self._directions[name])
            rise_k = (lags_k + push_k * most_kwh).sum()
            overshoots = (
                rise_k > self.terms["most_k"][step]
                if name == "heat"
                else rise_k < self.terms["least_k"][step]
            )
            choice = name if owed_kwh[name] > 0.02 * most_kwh and not overshoots else None
            if time_s < since_s + 60 * (zone.min_on_minutes if running else zone.min_off_minutes) - 1:
                choice = running
            elif running and choice != running:
                choice = None  # it rests before it reverses
            if self.terms[f"{next(iter(wanted))}_least"][step] > 0:
                choice = next(iter(wanted))
            elif choice and not 0 < self._directions[choice][1][step] <= spare_kwh[step] + NEGLIGIBLE_KWH:
                choice = None
            if choice:
                push_k, kwh = (values[..., step] for values in self._directions[choice])
                fixed[choice][step], lags_k = kwh, lags_k + push_k * kwh
                owed_kwh[choice] -= kwh
                spare_kwh[step] -= kwh
            running, since_s = choice, since_s if choice == running else time_s
        return fixed

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        setting = self._setting
        power_w = {name: solved[name] * 1000 / setting.hours for name in self._directions}
        heat_w, cool_w = (power_w.get(name, 0 * setting.hours) for name in ("heat", "cool"))
        air_c = self._free_c + solved["lags"].sum(axis=0)
        outside_k = np.maximum(self._min_c - air_c, air_c - self._max_c)
        breaches = setting.breach("comfort", self._zone.name, outside_k, "K", COMFORT_TOLERANCE_K)
        plan = AssetPlan(
            load_w=heat_w + cool_w, setpoint_w=heat_w - cool_w, temperature_c=air_c, breaches=tuple(breaches)
        )
        return {self._zone.name: plan}


def parts(setting: Setting) -> list[Part]:
    return [ZonePart(setting, zone) for zone in setting.site.zone]
