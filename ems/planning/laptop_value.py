"""What the charge in a laptop is worth when the sun is uncertain, by stochastic dynamic programming.

A laptop is no battery: its outlet cannot feed it without charging it, unless it is full. So its value is not
concave, and the recursion compares a few actions, each a share of the step for which the outlet is on.

The state is the charge and the scenario. A scenario goes on for some hours, and then gives way to any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ems.models.pack import ChargeCurve
from ems.series import Bools, Floats

LEVELS = 9
"""Of charge. More are no better, since the laptops of a fleet are never quite level."""
MOST_SCENARIOS = 10
SCENARIO_LIFE_H = 5.0
DISCOUNT_PER_H = 1 / 150
"""For the surprises that no scenario has. The further ahead energy is bought, the more it must save."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one laptop faces. Arrays have an element for each step."""

    hours: Floats
    load_w: Floats
    sun_w: Floats
    """Its share of the spare PV, as forecast."""
    scenarios_sun_w: Floats
    """The same in equally likely scenarios, shape (scenarios, steps)."""
    import_per_kwh: Floats
    export_per_kwh: Floats
    held_on: Bools
    """Where the guard leaves no choice."""
    most_w: Floats
    """Its share of what the import limits leave. It may be infinite."""
    ready_wh: Floats
    """The least that it must hold at each step's end, to meet its deadlines."""


@dataclass(frozen=True, eq=False)
class Laptop:
    curve: ChargeCurve
    capacity_share: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    floor_soc: float
    target_soc: float
    """At the horizon's end, what is missing of this is bought at the mean price."""

    def wh_at(self, soc: Floats | float) -> Floats:
        return self.curve.wh_at(soc) * self.capacity_share

    def charged_wh(self, stored_wh: Floats | float, hours: Floats) -> Floats:
        """What it holds after so long with its outlet on. Negative hours look back."""
        curve_wh, curve_h = (self.capacity_share * x for x in (self.curve.stored_wh, self.curve.elapsed_h))
        return np.interp(np.interp(stored_wh, curve_wh, curve_h) + hours, curve_h, curve_wh)


class Policy(NamedTuple):
    levels_wh: Floats
    value_per_kwh: Floats
    """Of the energy between two levels at each step's end, over all scenarios. Shape (steps, LEVELS - 1)."""
    next_wh: Floats
    """Where each step leads from each level, if the forecast comes true. Shape (steps, LEVELS)."""

    def course_wh(self, start_wh: float) -> Floats:
        stored_wh = np.empty(len(self.next_wh))
        for step, next_wh in enumerate(self.next_wh):
            stored_wh[step] = start_wh = np.interp(start_wh, self.levels_wh, next_wh)
        return stored_wh


def _grouped(sun_w: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """Fewer scenarios, and their chances: the means of those that have about as much sun in the next day."""
    count, groups = len(sun_w), min(len(sun_w), MOST_SCENARIOS)
    order = (sun_w @ (hours * np.exp(-np.cumsum(hours) / 12))).argsort(kind="stable")
    firsts = np.arange(groups) * count // groups
    sizes = np.diff(firsts, append=count)
    return np.add.reduceat(sun_w[order], firsts) / sizes[:, None], sizes / count


def _actions(laptop: Laptop, outlook: Outlook, sun_w: Floats, levels_wh: Floats) -> tuple[Floats, Floats]:
    """The charge that each action leads to, and its cost. Shape (steps, actions, scenarios, levels).

    The actions: buy only what keeps the floor, take the sun as well, also hold the charge, and stay on.
    """
    hours, load_w, buy, sell = (
        array[:, None, None, None]
        for array in (outlook.hours, outlook.load_w, outlook.import_per_kwh, outlook.export_per_kwh)
    )
    load_wh, sun_wh = load_w * hours, sun_w.T[:, None, :, None] * hours
    off_wh, on_wh = levels_wh - load_wh / laptop.discharge_efficiency, laptop.charged_wh(levels_wh, hours)
    span_wh = np.maximum(on_wh - off_wh, 1e-9)
    drawn_wh = np.maximum(load_wh + (on_wh - levels_wh) / laptop.charge_efficiency, 1e-9)

    duty = np.ones((len(hours), 4, len(sun_w), len(levels_wh)))
    floor_wh = np.maximum(outlook.ready_wh, levels_wh[0])[:, None, None, None]
    duty[:, :1] = least = np.clip((floor_wh - off_wh) / span_wh, 0.0, 1.0)
    duty[:, 1:2] = np.minimum(np.maximum(sun_wh / drawn_wh, least), 1.0)
    duty[:, 2:3] = np.maximum(duty[:, 1:2], (levels_wh - off_wh) / span_wh)
    if np.isfinite(outlook.most_w).any():
        most_wh = np.maximum(outlook.most_w[:, None, None, None] * hours, sun_wh)
        np.minimum(duty, np.maximum(most_wh / drawn_wh, least), out=duty)
    duty[outlook.held_on] = 1.0
    taken_wh = duty * drawn_wh
    cost = buy * taken_wh - (buy - sell) * np.minimum(taken_wh, sun_wh)
    if laptop.wear_per_kwh:
        cost += laptop.wear_per_kwh * load_wh * (1 - duty)
    return off_wh + duty * span_wh, cost


def best_policy(laptop: Laptop, outlook: Outlook) -> Policy:
    """Costs are in thousandths of the currency, so that their slope over Wh is a price per kWh."""
    hours, levels_wh = outlook.hours, np.linspace(laptop.wh_at(laptop.floor_soc), laptop.wh_at(1.0), LEVELS)
    sun_w, chances = _grouped(outlook.scenarios_sun_w, hours)
    # The forecast comes first, as a scenario that has no chance, and that never goes on.
    sun_w, chances = np.vstack([outlook.sun_w, sun_w]), np.append(0.0, chances)
    goes_on = np.exp(-hours / SCENARIO_LIFE_H)[:, None, None] * (chances > 0)[:, None]
    transitions = goes_on * np.eye(len(chances)) + (1 - goes_on) * chances
    transitions *= np.exp(-DISCOUNT_PER_H * hours)[:, None, None]

    next_wh, cost = _actions(laptop, outlook, sun_w, levels_wh)
    # With the scenarios' levels laid end to end, one interpolation serves them all.
    offsets_wh = 2 * levels_wh[-1] * np.arange(len(chances))[:, None]
    all_levels_wh, reached_wh = (levels_wh + offsets_wh).ravel(), next_wh + offsets_wh
    missing_wh = np.maximum(laptop.wh_at(laptop.target_soc) - levels_wh, 0.0)
    to_go = np.tile(missing_wh * max(outlook.import_per_kwh @ hours / hours.sum(), 0.0), (len(chances), 1))
    expected = np.empty((len(hours), LEVELS))
    for step in range(len(hours) - 1, -1, -1):
        expected[step], totals = to_go[0], cost[step]
        totals += np.interp(reached_wh[step], all_levels_wh, to_go.ravel())
        to_go = transitions[step] @ np.minimum.reduce(totals)

    # Spare sun that costs nothing is taken, even where no scenario has a use for it.
    best = (cost[:, :, 0] - 1e-9 * next_wh[:, :, 0]).argmin(axis=1)
    chosen_wh = np.take_along_axis(next_wh[:, :, 0], best[:, None], axis=1)[:, 0]
    return Policy(levels_wh, -np.diff(expected) / np.diff(levels_wh), chosen_wh)
