"""A car park in the plan: a few groups of cars, each known only by its energy envelopes.

So the model's size does not grow with the chargers. Nobody knows when a car will leave, and a kWh that is
planned for later is worth only the chance that the car is still there. The plan thus waits for a lower
price only as long as that risk is small.
"""

from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ems.models.limit_tree import PHASES
from ems.planning.assets.car_park_peak import PeakLevels
from ems.planning.part import NEGLIGIBLE_KWH, Block, Params, Part, PlanContext, Solution
from ems.planning.plan import AssetPlan, Breach
from ems.planning.weights import TIE_BREAK_PER_KWH
from ems.series import HOUR_S, Bools, Floats, Ints
from ems.site.car_park import CarPark

PRESENT_GROUPS, COMING_GROUPS = 4, 3
# Beyond this many steps, the cars to come are one group.
LONG_HORIZON = 600
# A kWh that a car leaves without costs this many times the mean price, plus this share of a demand charge.
LOST_PRICES, LOST_DEMAND_SHARE, LEAST_PRICE = 8.0, 0.25, 0.05
# A higher peak is paid for once, and serves on each busy day that the month has left: this share of them.
BUSY_DAYS_SHARE = 0.17
# With no past to replay, the month's peak is still sure to reach this share of the chargers' rating.
FIRST_PEAK_SHARE = 0.05
# Bursts wear the contactors. A kWh in one counts for this share of a missed one.
BURST_SHARE = 0.1
LEAST_PRESENCE = 0.02
# A peak cannot be taken back, and the cars that are expected may have come early. So this share of their
# energy is no reason to raise it, and is worth only this share of the mean price more than the highest.
DOUBTED_SHARE, DOUBTED_PRICES = 0.25, 0.5
# More cars may come than are expected. So from an hour ahead, a kWh beyond this share of what a limit leaves
# is in doubt, and counts as dearer by this share of the mean price.
SURE_H, SURE_ROOM, CROWDED_PRICES = 1.0, 0.6, 0.4


@dataclass(frozen=True, eq=False)
class CarParkState:
    """The cars that still want energy. Each row has equally likely outcomes for one car."""

    now_s: float
    departure_s: Floats
    need_kwh: Floats
    power_kw: Floats
    phase_shares: Floats
    """Shape (cars, 3)."""
    ordered: Bools
    """Whether a command has asked for that energy by that time."""
    peak_levels: PeakLevels = field(default_factory=PeakLevels)
    """It is kept from one plan to the next."""


@dataclass(frozen=True, eq=False)
class CarParkPlan(AssetPlan):
    holds_back: Bools | None = None
    """The steps in which some car is given less than it could take."""
    prices: Floats | None = None
    """What a kWh from the grid counts for in each step. None if that depends on how many are taken."""
    best_prices: Floats | None = None
    """The least that it may count for, as with spare sun."""
    lost_per_kwh: float = 0.0
    """What it counts for if a car leaves without it."""


class Cars(NamedTuple):
    """Outcomes, of any cars. Times are hours from the plan's start, and each power is times its chance."""

    group: Ints
    arrival_h: Floats
    departure_h: Floats
    charging_h: Floats
    """How long it would take to fill."""
    power_kw: Floats

    def joined(self, other: "Cars") -> "Cars":
        return Cars._make(map(np.concatenate, zip(self, other, strict=True)))


def _ramps(cars: Cars, from_h: Floats, edges_h: Floats, groups: int) -> Floats:
    """Shape (groups, edges): the energy by each edge, if each car drew its power from that time on."""
    cells = cars.group * (len(edges_h) + 1) + edges_h.searchsorted(from_h)

    def begun(weights: Floats) -> Floats:
        return (
            np.bincount(cells, weights, groups * (len(edges_h) + 1))
            .reshape(groups, -1)
            .cumsum(axis=1)[:, :-1]
        )

    return begun(cars.power_kw) * edges_h - begun(cars.power_kw * from_h)


def _groups_by(keys: Floats, sizes: Floats, count: int) -> Ints:
    """Runs of about equal size, in the order of the keys. With few enough, each is alone."""
    order, groups = keys.argsort(), np.zeros(len(keys), dtype=np.intp)
    shares = (sizes[order].cumsum() - sizes[order] / 2) / max(sizes.sum(), NEGLIGIBLE_KWH)
    groups[order] = (
        np.arange(len(keys)) if len(keys) <= count else (shares * count).astype(int).clip(0, count - 1)
    )
    return groups


class CarParkPart(Part):
    """Its variable has a column for each step, and a last one for what is left until after the horizon."""

    def __init__(self, context: PlanContext, park: CarPark) -> None:
        self._context, self._park, self._chargers = context, park, park.chargers(context.site)
        self._edges_h = (context.edges_s - context.edges_s[0]) / HOUR_S
        state: CarParkState | None = context.request.states.get(park.name)
        self._ordered_groups = min(park.count, 2) if state and state.ordered.any() else 0
        self._present_groups = self._ordered_groups + min(park.count, PRESENT_GROUPS) if state else 0
        groups = self._present_groups + (1 if len(context.hours) > LONG_HORIZON else COMING_GROUPS)
        self._presence = np.ones((groups, len(self._edges_h)))
        self._phase_shares = np.tile(
            self._chargers.wired.sum(axis=0) / self._chargers.wired.sum(), (groups, 1)
        )
        coming = self._coming(state.now_s + 1e-3 if state else context.edges_s[0], groups)
        cars = self._present(state).joined(coming) if state else coming
        weights, tariff = context.weights, context.billing.tariff
        prices = np.abs(weights.import_per_kwh)
        self._lost_per_kwh = float(prices.max() + LOST_PRICES * max(prices.mean(), LEAST_PRICE))
        demand_per_kw = weights.bill_weight * sum(charge.per_kw for charge in tariff.demand)
        worth_per_kwh = self._lost_per_kwh + LOST_DEMAND_SHARE * demand_per_kw
        self.params = self._envelopes(cars, groups) | self._worth(groups, worth_per_kwh)
        self.burst_per_kwh = BURST_SHARE * worth_per_kwh if state else 0.0
        self.max_kwh = self.params["most"][:, :-1].sum(axis=0)
        self.unbalanced = self._chargers.has_fuse and context.site.grid.phases > 1
        if self.unbalanced:
            self.params["phase_shares"] = self._phase_shares.T
        forecast, path = context.request.forecast, self._chargers.path
        surplus_w = sum(forecast.pv_w.values(), 0 * context.hours) - sum(forecast.load_w.values())
        room_w = np.minimum(min(node.import_w for node in path), path[-1].import_w + surplus_w)
        self._has_surplus = surplus_w > 0
        if state and tariff.demand and not park.solar_only:
            past, power_kw = forecast.sessions[park.name].past, self._chargers.full_w.mean() / 1000
            levels_kw = state.peak_levels.of(context, past, power_kw, room_w, self._lost_per_kwh)
            first_kw = FIRST_PEAK_SHARE * park.count * power_kw
            self.expected_peaks_kw = levels_kw or [first_kw] * len(tariff.demand)
        if state and tariff.demand and forecast.sessions[park.name].known is None:
            refund_per_kwh = worth_per_kwh - prices.max() - DOUBTED_PRICES * prices.mean()
            self.params["doubted"] = np.where(np.arange(groups) >= self._present_groups, DOUBTED_SHARE, 0.0)
            self.params["refund"] = refund_per_kwh * self.params["most_from"][:, 0]
        if state and np.isfinite(room_w).all():
            is_doubtful = self._edges_h[:-1] >= SURE_H
            self.params["uncrowded"] = SURE_ROOM * np.maximum(room_w, 0.0) * context.hours / 1000
            self.params["crowding"] = (
                CROWDED_PRICES * np.abs(context.weights.import_per_kwh).mean() * is_doubtful
            )
        if park.solar_only:
            self.params["surplus"] = np.maximum(surplus_w, 0.0) * context.hours / 1000
        self.structure = self._ordered_groups
        today = datetime.fromtimestamp(context.edges_s[0], context.site.tz)
        self.recurring_days = BUSY_DAYS_SHARE * (monthrange(today.year, today.month)[1] - today.day + 1)

    def _present(self, state: CarParkState) -> Cars:
        start_s, outcomes = self._context.edges_s[0], state.need_kwh.shape[1]
        departure_h, mean_kwh = (state.departure_s - start_s) / HOUR_S, state.need_kwh.mean(axis=1)
        group = np.zeros(len(mean_kwh), dtype=np.intp)
        for chosen, first, last in (
            (state.ordered, 0, self._ordered_groups),
            (~state.ordered, self._ordered_groups, self._present_groups),
        ):
            if chosen.any():
                group[chosen] = first + _groups_by(
                    np.median(departure_h[chosen], axis=1), mean_kwh[chosen], last - first
                )
        there = np.array(
            [1 - np.sort(row).searchsorted(self._edges_h, "right") / outcomes for row in departure_h]
        )
        for number in np.unique(group):
            mine = group == number
            # A car that has surely left is no risk to the others, so each counts as far as it is there.
            weights = mean_kwh[mine, None] * there[mine]
            self._presence[number] = (weights * there[mine]).sum(axis=0) / (weights.sum(axis=0) + 1e-12)
            self._phase_shares[number] = np.average(
                state.phase_shares[mine], axis=0, weights=mean_kwh[mine] + 1e-9
            )
        return Cars(
            group.repeat(outcomes),
            np.zeros(departure_h.size),
            departure_h.ravel(),
            (state.need_kwh / state.power_kw[:, None]).ravel(),
            state.power_kw.repeat(outcomes) / outcomes,
        )

    def _coming(self, from_s: float, groups: int) -> Cars:
        edges_s, power_kw = self._context.edges_s, self._chargers.full_w.mean() / 1000
        sessions, chances = self._context.request.forecast.sessions[self._park.name].to_come(
            from_s, edges_s[-1]
        )
        arrival_h, departure_h = (
            (times_s - edges_s[0]) / HOUR_S for times_s in (sessions.arrival_s, sessions.departure_s)
        )
        group = _groups_by(departure_h, chances * sessions.energy_kwh, groups - self._present_groups)
        charging_h = np.minimum(sessions.energy_kwh / power_kw, departure_h - arrival_h)
        return Cars(self._present_groups + group, arrival_h, departure_h, charging_h, power_kw * chances)

    def _envelopes(self, cars: Cars, groups: int) -> dict[str, Floats]:
        def between(from_h: Floats, to_h: Floats) -> Floats:
            return _ramps(cars, from_h, self._edges_h, groups) - _ramps(cars, to_h, self._edges_h, groups)

        possible_h = np.minimum(cars.charging_h, cars.departure_h - cars.arrival_h)
        self._wanted_kwh, possible_kwh = (
            np.bincount(cars.group, cars.power_kw * hours, groups)[:, None]
            for hours in (cars.charging_h, possible_h)
        )
        earliest_kwh = between(cars.arrival_h, cars.arrival_h + cars.charging_h)
        left_kwh = possible_kwh - between(cars.departure_h - possible_h, cars.departure_h)
        most_kwh = np.hstack([np.diff(between(cars.arrival_h, cars.departure_h)), left_kwh[:, -1:]])
        envelopes = {
            # In each step, by each step's end, and from each step's start on.
            "most": np.minimum(most_kwh, left_kwh),
            "most_by": np.hstack([earliest_kwh[:, 1:], self._wanted_kwh]),
            "most_from": left_kwh,
        }
        cleaned = {name: np.where(kwh > NEGLIGIBLE_KWH, kwh, 0.0) for name, kwh in envelopes.items()}
        return cleaned | {"per_kwh": 1 / np.maximum(self._presence, LEAST_PRESENCE)}

    def _worth(self, groups: int, worth_per_kwh: float) -> dict[str, Floats]:
        context, weights = self._context, self._context.weights
        prices = weights.import_per_kwh
        worth = np.full((groups, len(self._edges_h)), worth_per_kwh)
        worth[: self._ordered_groups] = weights.deadline
        if context.relaxed:
            return {"worth": worth}
        # Of equally cheap times it takes the first. What is left for later is bought at a low price.
        worth[:, :-1] -= 20 * TIE_BREAK_PER_KWH * self._edges_h[:-1]
        worth[:, -1] -= np.quantile(prices, 0.1) + 20 * TIE_BREAK_PER_KWH * (self._edges_h[-1] + 1)
        return {"worth": worth}

    def build(self, params: Params) -> Block:
        block = Block()
        kwh = block.variable("kwh", params["most"].shape, upper=params["most"])
        in_horizon = kwh[:, :-1]
        block.drawn_kwh = cp.sum(in_horizon, axis=0)
        block.cost, most_from = -cp.sum(cp.multiply(params["worth"], kwh)), params["most_from"]
        if "doubted" in params:
            dropped = block.variable("dropped", params["doubted"].shape, upper=params["doubted"])
            most_from = most_from - cp.multiply(most_from, cp.outer(dropped, np.ones(kwh.shape[1])))
            block.cost -= params["refund"] @ dropped
        # For each kWh that is delivered in the mean, `per_kwh` are offered to cars that might have left.
        block.constraints += [
            cp.cumsum(cp.multiply(params["per_kwh"], kwh), axis=1) <= params["most_by"],
            cp.cumsum(kwh[:, ::-1], axis=1)[:, ::-1] <= most_from,
        ]
        if "crowding" in params:
            crowded_kwh = block.variable("crowded_kwh", params["crowding"].shape)
            block.constraints.append(block.drawn_kwh - crowded_kwh <= params["uncrowded"])
            block.cost += params["crowding"] @ crowded_kwh
        if self.unbalanced:
            block.phase_kwh = [params["phase_shares"][phase] @ in_horizon for phase in range(PHASES)]
        if "surplus" in params:
            block.constraints.append(cp.sum(in_horizon[self._ordered_groups :], axis=0) <= params["surplus"])
        return block

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        context, params, name = self._context, self.params, self._park.name
        kwh = np.maximum(solution["kwh"], 0.0)
        power_w = kwh[:, :-1].sum(axis=0) * 1000 / context.hours
        room_kwh = np.minimum(
            params["most"] - kwh,
            (params["most_by"] - (params["per_kwh"] * kwh).cumsum(axis=1)) / params["per_kwh"],
        )
        holds_back = room_kwh[:, :-1].sum(axis=0) > 0.02 * kwh[:, :-1].sum(axis=0) + 1e-4
        ordered = slice(self._ordered_groups)
        missed_kwh = float(self._wanted_kwh[ordered].sum() - kwh[ordered].sum())
        breaches = (Breach("deadline", name, float(context.edges_s[0]), missed_kwh, "kWh"),) * (
            missed_kwh > 0.1
        )
        plan = CarParkPlan(
            load_w=power_w,
            setpoint_w=power_w,
            breaches=breaches,
            holds_back=holds_back,
            prices=None if context.billing.tariff.has_allowances else context.weights.import_per_kwh,
            best_prices=self._best_prices(),
            lost_per_kwh=self._lost_per_kwh,
        )
        return {name: plan}

    def _best_prices(self) -> Floats:
        weights = self._context.weights
        return np.minimum(weights.import_per_kwh, np.where(self._has_surplus, weights.export_per_kwh, np.inf))


def parts(context: PlanContext, parks: Sequence[CarPark]) -> list[Part]:
    return [CarParkPart(context, park) for park in parks]
