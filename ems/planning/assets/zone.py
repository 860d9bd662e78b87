"""Heated and cooled zones, and hot-water tanks."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Modes, free_response_c, pulse_response_k_per_w
from ems.planning.assets.pulses import Drive, Pulser
from ems.planning.part import NEGLIGIBLE_KWH, Block, Part, Setting, Solved, Terms, previous
from ems.planning.plan import AssetPlan
from ems.planning.stakes import CYCLING_PER_KWH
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
    cooling: bool = False


def start_state(zone: Zone, climate: Climate, start_s: float) -> ZoneState:
    """As the site file says, with settled walls and a tank that has just had its hot cycle."""
    days = zone.tank.hot_cycle_days if zone.tank else 0.0
    nodes_c = zone.envelope.steady_c(zone.start_c, float(climate.around_c[0]))
    return ZoneState(nodes_c, hot_cycle_due_s=start_s + days * DAY_S if days else np.inf)


def lag_response(modes: Modes, hours: Floats) -> tuple[Floats, Floats]:
    """For each lag and step: the share of it that is kept, and its rise in K per kWh of heat."""
    kept = np.exp(-HOUR_S * hours / modes.tau_s[:, None])
    return kept, (1 - kept) * modes.k_per_w[:, None] * 1000 / hours


def add_warming(block: Block, kept: Any, pushed_k: Any, cyclic: bool = False) -> cp.Expression:
    """The air's rise at each step's end, from what heat adds to each lag in each step."""
    lags = block.variable("lags", kept.shape, lower=None)
    first = lags[:, -1] if cyclic else np.zeros(kept.shape[0])
    block.constraints.append(lags == cp.multiply(kept, previous(lags, first)) + pushed_k)
    return cp.sum(lags, axis=0)


class ZonePart(Part):
    def __init__(self, setting: Setting, zone: Zone, room_kwh: Floats) -> None:
        """All zones' pulses share `room_kwh`."""
        self._setting, self._zone, self._room_kwh = setting, zone, room_kwh
        request, hours, modes = setting.request, setting.hours, zone.envelope.modes
        climate = request.forecast.climate[zone.name]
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
        self._directions: dict[str, tuple[int, Floats]] = {}
        for name, sign, cop, most_w in (
            ("heat", 1, climate.heating_cop, zone.heat_w),
            ("cool", -1, climate.cooling_cop, zone.cool_w),
        ):
            if most_w:
                forced = held_on * (not self._directions)
                most_kwh = most_w * allowed_h * (~(one_way & (cold != (sign > 0))) | (forced > 0)) / 1000
                self._directions[name] = sign, cop
                self.terms |= {
                    f"{name}_k": sign * cop * k_per_kwh,
                    f"{name}_most": most_kwh,
                    f"{name}_least": most_kwh * forced,
                }
        self.most_kwh = sum(self.terms[f"{name}_most"] for name in self._directions)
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
        # Without the last term, patience alone would burn unpaid PV by heating and cooling for no gain.
        block.cost = terms["penalty"] @ outside_k + CYCLING_PER_KWH * cp.sum(block.drawn_kwh)
        return block

    def wastes(self, solved: Solved) -> bool:
        both = len(self._directions) == 2
        return both and bool((np.minimum(solved["heat"], solved["cool"]) > 10 * NEGLIGIBLE_KWH).any())

    def rounded(self, solved: Solved, spare_kwh: Floats) -> dict[str, Floats]:
        zone, state, setting = self._zone, self._state, self._setting
        if zone.modulating:
            return {}
        least_k, most_k = self.terms["least_k"], self.terms["most_k"]
        spare_kwh += sum(solved[name] for name in self._directions)
        room_kwh = np.maximum(spare_kwh, self._room_kwh) + NEGLIGIBLE_KWH
        drives = {}
        for name, (sign, cop) in self._directions.items():
            kwh, forced = self.terms[f"{name}_most"], self.terms[f"{name}_least"] > 0
            band_k = (least_k, most_k) if sign > 0 else (-most_k, -least_k)
            drives[name] = Drive(sign, cop, kwh * (forced | (kwh <= room_kwh)), solved[name], forced, *band_k)

        step_s, dwells_minutes = setting.site.step_s, (zone.min_on_minutes, zone.min_off_minutes)
        k_per_w = pulse_response_k_per_w(zone.envelope.modes, step_s, len(room_kwh))
        dwell_steps = (int(np.ceil(60 * minutes / step_s - 1e-6)) for minutes in dwells_minutes)
        running = None if not state.running else "cool" if state.cooling or not zone.heat_w else "heat"
        held = setting.edges_s[:-1] < state.since_s + 60 * dwells_minutes[not running] - 1
        pulser = Pulser(drives, k_per_w * 1000 * HOUR_S / step_s, *dwell_steps)
        fixed = pulser.pulses(running, int(held.sum()), spare_kwh)
        spare_kwh -= sum(fixed.values())
        self._room_kwh -= sum(fixed.values())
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


def _room_kwh(setting: Setting) -> Floats:
    """What the import limit leaves when every load that can wait does so."""
    site, request, starts_s = setting.site, setting.request, setting.edges_s[:-1]
    room_w = np.full(len(starts_s), np.inf if site.grid.import_limit_w is None else site.grid.import_limit_w)
    if request.import_cap_w is not None:
        room_w = np.minimum(room_w, request.import_cap_w)
    room_w += sum(request.forecast.pv_w.values()) - sum(request.forecast.load_w.values())
    for load in site.shiftable:
        if load.run_minutes and (state := request.states.get(load.name)) and state.running:
            left_s = (load.need_wh - state.done_wh) / load.power_w * HOUR_S
            room_w -= load.power_w * (starts_s < starts_s[0] + left_s)
    return room_w * setting.hours / 1000


def parts(setting: Setting) -> list[Part]:
    room_kwh = _room_kwh(setting)
    return [ZonePart(setting, zone, room_kwh) for zone in setting.site.zone]
