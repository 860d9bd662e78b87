"""Heated and cooled zones, and hot-water tanks.

A zone's temperature is its free response, with no heating or cooling, plus a forced response that is linear
in the energy used. The forced response is a sum of first-order modes of the RC network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ems.forecast.forecast import Climate
from ems.forecast.zone_model import model_of, ramped_band_c
from ems.models.thermal import Modes, free_response_c, pulse_response_k_per_w
from ems.planning.assets.pulses import Actuator, PulseRounder
from ems.planning.assets.zone_value import end_cost_per_k
from ems.planning.part import NEGLIGIBLE_KWH, Block, Headroom, Params, Part, PlanContext, Solution, previous
from ems.planning.plan import AssetPlan
from ems.planning.weights import CYCLING_PER_KWH
from ems.series import DAY_S, HOUR_S, Floats
from ems.site.zone import Zone

COMFORT_TOLERANCE_K = 0.1
HOT_CYCLE_MARGIN_K = 0.5
# Of the penalty on discomfort.
UNPLANNED_SHARE = 0.3
# Of the mean price, added to each kWh of a learned zone. What its model leaves out, such as fresh air and the
# rooms next door, makes stored heat leak faster than it says, so a small gain on paper is a loss.
CAUTION_SHARE = 0.2
# The time allowed for a hot cycle, over that which a tank with no losses or draws would need.
HOT_CYCLE_TIME_FACTOR = 1.3


@dataclass(frozen=True, eq=False)
class ZoneState:
    nodes_c: Floats
    """The temperature of each node of the RC network, the air first."""
    running: bool = False
    since_s: float = -np.inf
    """When it last started or stopped."""
    hot_cycle_due_s: float = np.inf
    cooling: bool = False


def start_state(zone: Zone, climate: Climate, start_s: float) -> ZoneState:
    """As the site file says, with settled walls and a tank that has just had its hot cycle."""
    days = zone.tank.hot_cycle_days if zone.tank else 0.0
    nodes_c = model_of(zone, climate).envelope.steady_c(zone.start_c, float(climate.around_c[0]))
    return ZoneState(nodes_c, hot_cycle_due_s=start_s + days * DAY_S if days else np.inf)


def mode_response(modes: Modes, hours: Floats) -> tuple[Floats, Floats]:
    """Each mode's retention over a step, and its rise in K per kWh of heat. Both are (modes, steps)."""
    retention = np.exp(-HOUR_S * hours / modes.tau_s[:, None])
    return retention, (1 - retention) * modes.k_per_w[:, None] * 1000 / hours


def add_thermal_modes(block: Block, retention: Any, forcing_k: Any, cyclic: bool = False) -> cp.Expression:
    """The air's forced response in K at each step's end. Both arguments have shape (modes, steps)."""
    mode_k = block.variable("mode_k", retention.shape, lower=None)
    first = mode_k[:, -1] if cyclic else np.zeros(retention.shape[0])
    block.constraints.append(mode_k == cp.multiply(retention, previous(mode_k, first)) + forcing_k)
    return cp.sum(mode_k, axis=0)


class ZonePart(Part):
    def __init__(self, context: PlanContext, zone: Zone) -> None:
        self._context, self._zone = context, zone
        request, hours = context.request, context.hours
        climate = request.forecast.climate[zone.name]
        model = model_of(zone, climate)
        self._modes = modes = model.envelope.modes
        self._state = state = request.states.get(zone.name) or start_state(zone, climate, context.edges_s[0])
        self._free_c = free_response_c(modes, state.nodes_c, hours * HOUR_S, climate.around_c, climate.gain_w)
        retention, k_per_kwh = mode_response(modes, hours)
        self._min_c, self._max_c = self._band_c(climate)

        held_on, held_off = request.forced.get(zone.name, (0 * hours, 0 * hours))
        rested = state.running | (context.edges_s[:-1] >= state.since_s + zone.traits.min_off_s - 1)
        allowed_h = hours * rested * (1 - held_off)
        # Where wasting energy could pay, a reversible unit may only heat a cold zone, or cool a warm one.
        cold = self._free_c < (self._min_c + self._max_c) / 2
        exclusive = context.exclusive_steps & bool(zone.heat_w and zone.cool_w) & (not context.relaxed)
        self.params = {
            "retention": retention,
            "min_k": self._min_c - self._free_c,
            "max_k": self._max_c - self._free_c,
        }
        self._directions: dict[str, tuple[int, Floats]] = {}
        for name, sign, cop, max_w in (
            (
                "heat",
                1,
                climate.heating_cop,
                np.minimum(zone.heat_w, model.most_heating_w / climate.heating_cop),
            ),
            (
                "cool",
                -1,
                climate.cooling_cop,
                np.minimum(zone.cool_w, model.most_cooling_w / climate.cooling_cop),
            ),
        ):
            if max_w.any():
                forced = held_on * (not self._directions)
                max_kwh = max_w * allowed_h * (~(exclusive & (cold != (sign > 0))) | (forced > 0)) / 1000
                self._directions[name] = sign, cop
                self.params |= {
                    f"{name}_k": sign * cop * k_per_kwh,
                    f"{name}_max": max_kwh,
                    f"{name}_min": max_kwh * forced,
                }
        self.max_kwh = sum(self.params[f"{name}_max"] for name in self._directions)
        # Per K·h, scaled so that the discomfort which one kWh removes never costs over `weights.comfort`.
        settled = 1 - np.exp(-HOUR_S * min(hours.sum(), 24) / modes.tau_s)
        kh_per_kwh = 1000 * float(modes.k_per_w @ settled) * (zone.cop or 1.0)
        self.params["penalty"] = context.weights.comfort * hours / kh_per_kwh
        # Until its model is trusted it runs as a plain thermostat, which uses the least energy at any price.
        unplanned = model.problem is not None and not context.relaxed
        self.params["per_kwh"] = np.array(
            CYCLING_PER_KWH + UNPLANNED_SHARE * context.weights.comfort * unplanned
        )
        if zone.learned:
            self.params["end_per_k"] = np.zeros(len(modes.tau_s))
            if not (model.problem or context.relaxed):
                per_kwh = context.weights.import_per_kwh
                self.params["per_kwh"] += CAUTION_SHARE * np.abs(per_kwh) @ hours / hours.sum()
                per_kwh = per_kwh + self.params["per_kwh"]
                prices = {name: per_kwh / cop for name, (_, cop) in self._directions.items()}
                self.params["end_per_k"] = end_cost_per_k(
                    model.envelope, state.nodes_c, climate, hours, prices.get("heat"), prices.get("cool")
                )

    def _band_c(self, climate: Climate) -> tuple[Floats, Floats]:
        """The lowest and highest temperature at each step's end, with frost and hot cycles included."""
        zone, ends_s, due_s = self._zone, self._context.edges_s[1:], self._state.hot_cycle_due_s
        band_c = (
            (climate.min_c, climate.max_c) if self._context.relaxed else ramped_band_c(zone, climate, ends_s)
        )
        min_c, max_c = np.maximum(band_c[0], zone.frost_c), np.minimum(band_c[1], zone.highest_c)
        if not zone.tank:
            return min_c, max_c
        if due_s <= ends_s[-1] and not self._context.relaxed:
            # The hot cycle ends in the cheapest step of its last day that leaves time to heat up.
            hot_c = min(zone.tank.hot_cycle_c + HOT_CYCLE_MARGIN_K, zone.highest_c)
            rise_j = max(hot_c - min(self._state.nodes_c[0], min_c.min()), 0.0) * zone.envelope.air_j_per_k
            heating_s = HOT_CYCLE_TIME_FACTOR * rise_j / max(zone.heat_w * climate.heating_cop.min(), 1.0)
            reachable = ends_s >= min(self._context.edges_s[0] + heating_s, ends_s[-1])
            timely = reachable & (ends_s > due_s - DAY_S) & (ends_s <= due_s)
            value = np.where(timely, self._context.weights.import_per_kwh, np.inf)
            step = int(value.argmin() if timely.any() else reachable.argmax())
            min_c[step] = max(min_c[step], hot_c)
            max_c = np.maximum(max_c, hot_c)
        return min_c, np.maximum(max_c, self._free_c)  # a tank that is already hot is no breach

    def build(self, params: Params) -> Block:
        block = Block()
        modes, steps = params["retention"].shape
        forcing_k = 0.0
        for name in self._directions:
            kwh = block.variable(name, steps, lower=params[f"{name}_min"], upper=params[f"{name}_max"])
            forcing_k += cp.multiply(params[f"{name}_k"], cp.vstack([kwh] * modes))
            block.drawn_kwh += kwh
        rise_k, discomfort_k = (
            add_thermal_modes(block, params["retention"], forcing_k),
            block.variable("discomfort", steps),
        )
        block.constraints += [
            rise_k + discomfort_k >= params["min_k"],
            rise_k - discomfort_k <= params["max_k"],
        ]
        # Without the last term, the tie-break alone would waste unpaid PV by heating and cooling for no gain.
        block.cost = params["penalty"] @ discomfort_k + params["per_kwh"] * cp.sum(block.drawn_kwh)
        if "end_per_k" in params:
            block.cost += params["end_per_k"] @ block.variables["mode_k"][:, -1]
        return block

    def has_opposite_flows(self, solution: Solution) -> bool:
        both = len(self._directions) == 2
        return both and bool((np.minimum(solution["heat"], solution["cool"]) > 10 * NEGLIGIBLE_KWH).any())

    @property
    def pulsed(self) -> bool:
        return not self._zone.is_continuous

    def drawn_kwh(self, solution: Solution) -> Floats:
        return np.sum([solution[name] for name in self._directions], axis=0)

    def rounded_schedule(self, solution: Solution, headroom: Headroom) -> dict[str, Floats]:
        if not self.pulsed:
            return {}
        headroom.release(self.drawn_kwh(solution))
        spare_kwh = headroom.spare_kwh
        fixed, shortfall_k = self._pulses(solution, spare_kwh, np.maximum(spare_kwh, headroom.max_kwh))
        overdraws = (np.sum(list(fixed.values()), axis=0) > np.maximum(spare_kwh, 0.0) + NEGLIGIBLE_KWH).any()
        if overdraws and self._context.billing.tariff.demand:
            # Comfort needed a pulse that raises the peak. It may do as well with an earlier one.
            earlier, earlier_shortfall_k = self._pulses(solution, spare_kwh, spare_kwh)
            fixed = earlier if earlier_shortfall_k <= shortfall_k + 1e-3 else fixed
        headroom.take(np.sum(list(fixed.values()), axis=0))
        return fixed

    def _pulses(
        self, solution: Solution, spare_kwh: Floats, most_kwh: Floats
    ) -> tuple[dict[str, Floats], float]:
        """The kWh of each direction, and the worst discomfort. Only comfort may exceed `spare_kwh`."""
        zone, state, context = self._zone, self._state, self._context
        min_k, max_k = self.params["min_k"], self.params["max_k"]
        available_kwh = most_kwh + NEGLIGIBLE_KWH
        actuators = {}
        for name, (sign, cop) in self._directions.items():
            kwh, forced = self.params[f"{name}_max"], self.params[f"{name}_min"] > 0
            band_k = (min_k, max_k) if sign > 0 else (-max_k, -min_k)
            actuators[name] = Actuator(
                sign, cop, kwh * (forced | (kwh <= available_kwh)), solution[name], forced, *band_k
            )

        step_s, dwells_minutes = context.site.step_s, (zone.min_on_minutes, zone.min_off_minutes)
        k_per_w = pulse_response_k_per_w(self._modes, step_s, len(available_kwh))
        dwell_steps = (int(np.ceil(60 * minutes / step_s - 1e-6)) for minutes in dwells_minutes)
        running = None if not state.running else "cool" if state.cooling or not zone.heat_w else "heat"
        held = context.edges_s[:-1] < state.since_s + 60 * dwells_minutes[not running] - 1
        rounder = PulseRounder(actuators, k_per_w * 1000 * HOUR_S / step_s, *dwell_steps)
        return rounder.pulses(running, int(held.sum()), spare_kwh), rounder.shortfall_k

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        context = self._context
        power_w = {name: solution[name] * 1000 / context.hours for name in self._directions}
        heat_w, cool_w = (power_w.get(name, 0 * context.hours) for name in ("heat", "cool"))
        air_c = self._free_c + solution["mode_k"].sum(axis=0)
        discomfort_k = np.maximum(self._min_c - air_c, air_c - self._max_c)
        breaches = context.breach("comfort", self._zone.name, discomfort_k, "K", COMFORT_TOLERANCE_K)
        plan = AssetPlan(
            load_w=heat_w + cool_w, setpoint_w=heat_w - cool_w, temperature_c=air_c, breaches=tuple(breaches)
        )
        return {self._zone.name: plan}


def parts(context: PlanContext, zones: Sequence[Zone]) -> list[Part]:
    return [ZonePart(context, zone) for zone in zones]
