"""When to charge and when to discharge, where export pays more than import.

The LP relaxation then wants both at once. Many integral schedules cost almost the same, so branching cannot
tell them apart in time, and rounding reverses the battery at nearly every step. This picks the directions by
dynamic programming on the batteries' pooled charge, with a price on each reversal, and with all else as the
relaxation has it. The LP then sets the amounts.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ems.planning.assembly import Assembly
from ems.planning.part import NEGLIGIBLE_KWH, Part, PlanContext, Solution, StoreLimits
from ems.series import Bools, Floats, Ints

LEVELS_PER_STEP = 8
LEVELS_RANGE = (60, 300)
"""The grid of charge levels is fine enough that a step at full power crosses several."""
# Over a limit, or short of the final charge, a kWh costs this many times the highest price.
PENALTY_TIMES = 20
# An import or export smaller than this share of a step's charge leaves the grid's direction to the LP.
SMALL_SHARE = 0.02


class Schedule(NamedTuple):
    charging: Bools
    """A step at rest has the direction of the one before."""
    grid_kwh: Floats


class Trading(NamedTuple):
    """The batteries' surroundings."""

    others_kwh: Floats
    """What all else draws."""
    import_per_kwh: Floats
    export_per_kwh: Floats
    max_import_kwh: Floats
    max_export_kwh: Floats
    final_kwh: float
    """The least stored energy at the end."""


def _pooled(stores: list[StoreLimits]) -> StoreLimits:
    weights = [store.max_in_kwh.sum() + store.max_out_kwh.sum() + NEGLIGIBLE_KWH for store in stores]
    summed = ("start_kwh", "min_kwh", "max_kwh", "max_in_kwh", "max_out_kwh")
    pooled: list[Any] = [
        sum(values) if name in summed else np.average(values, axis=0, weights=weights)
        for name, values in zip(StoreLimits._fields, zip(*stores, strict=True), strict=True)
    ]
    return StoreLimits(*pooled)


class _DynamicProgram:
    """Its state is the stored energy and the last direction. It takes several reversal prices at once."""

    def __init__(self, store: StoreLimits, trading: Trading, reversal_prices: Floats) -> None:
        self._store, self._trading, self._prices = store, trading, reversal_prices
        low_kwh, high_kwh = store.min_kwh.min(), max(store.max_kwh.max(), store.start_kwh) + NEGLIGIBLE_KWH
        step_kwh = max(store.max_in_kwh.max(), store.max_out_kwh.max(), NEGLIGIBLE_KWH)
        count = int(np.clip(LEVELS_PER_STEP * (high_kwh - low_kwh) / step_kwh, *LEVELS_RANGE))
        self._levels_kwh = np.linspace(low_kwh, high_kwh, count)
        self._penalty = PENALTY_TIMES * np.abs([trading.import_per_kwh, trading.export_per_kwh]).max()
        # Power takes each value at which the step's cost has a kink, and two between. Shape (2, actions,
        # steps): the kWh discharged, and the kWh charged.
        to_limits_kwh = [
            [trading.max_export_kwh + trading.others_kwh],
            [trading.max_import_kwh - trading.others_kwh],
        ]
        to_zero_kwh = [[trading.others_kwh], [-trading.others_kwh]]
        max_kwh = np.array([[store.max_out_kwh], [store.max_in_kwh]])
        shares = np.array([[0.0], [1 / 3], [2 / 3], [1.0]])
        self._actions_kwh = np.clip(np.hstack([shares * max_kwh, to_limits_kwh, to_zero_kwh]), 0.0, max_kwh)

    def _moves(self, step: int, stored_kwh: Floats) -> tuple[Floats, Floats, Floats]:
        """From each level: the grid's kWh, the cost and the next level. Shape (2, actions, levels)."""
        store, trading = self._store, self._trading
        kept_kwh = stored_kwh * store.retention[step]
        out_kwh, in_kwh = self._actions_kwh[:, :, step, None]
        out_kwh = np.minimum(
            out_kwh, np.maximum(kept_kwh - store.min_kwh[step], 0) * store.discharge_efficiency
        )
        in_kwh = np.minimum(in_kwh, np.maximum(store.max_kwh[step] - kept_kwh, 0) / store.charge_efficiency)
        grid_kwh = trading.others_kwh[step] + np.array([-out_kwh, in_kwh])
        cost = grid_kwh * np.where(grid_kwh > 0, trading.import_per_kwh[step], trading.export_per_kwh[step])
        over_kwh = np.maximum(
            grid_kwh - trading.max_import_kwh[step], -grid_kwh - trading.max_export_kwh[step]
        )
        cost += self._penalty * np.maximum(over_kwh, 0.0)
        cost[0] += store.wear_per_kwh * out_kwh
        gained_kwh = np.array([-out_kwh / store.discharge_efficiency, in_kwh * store.charge_efficiency])
        return grid_kwh, cost, kept_kwh + gained_kwh

    def _position(self, stored_kwh: Floats) -> tuple[Ints, Floats]:
        """The level below each charge, and the share of the way to the next."""
        levels = self._levels_kwh
        position = np.clip((stored_kwh - levels[0]) / (levels[1] - levels[0]), 0, len(levels) - 1 - 1e-9)
        below = position.astype(np.intp)
        return below, position - below

    def solve(self) -> list[Schedule]:
        """One schedule for each reversal price."""
        steps, count, prices = len(self._trading.others_kwh), len(self._levels_kwh), self._prices
        ways = np.arange(2)[:, None, None]
        # The cost to go from the start of each step. Shape (steps + 1, prices, last direction, levels).
        to_go = np.zeros((steps + 1, len(prices), 2, count))
        to_go[-1] = self._penalty * np.maximum(self._trading.final_kwh - self._levels_kwh, 0.0)
        for step in reversed(range(1, steps)):
            _, cost, next_kwh = self._moves(step, self._levels_kwh)
            below, share = self._position(next_kwh)
            later, cell = to_go[step + 1].reshape(len(prices), -1), ways * count + below
            by_way = (
                cost + later.take(cell, axis=1) * (1 - share) + later.take(cell + 1, axis=1) * share
            ).min(axis=2)
            to_go[step] = np.minimum(by_way, by_way[:, ::-1] + prices[:, None, None])

        each = np.arange(len(prices))
        stored_kwh = np.full(len(prices), self._store.start_kwh)
        charging, grid_kwh = np.zeros((2, len(prices), steps))
        for step in range(steps):
            possible_kwh, cost, next_kwh = self._moves(step, stored_kwh)
            below, share = self._position(next_kwh)
            later = to_go[step + 1]
            cost += later[each, ways, below] * (1 - share) + later[each, ways, below + 1] * share
            if step:
                cost += prices * (ways != charging[:, step - 1])
            way, action = np.divmod(cost.reshape(-1, len(prices)).argmin(axis=0), cost.shape[1])
            charging[:, step], grid_kwh[:, step] = way, possible_kwh[way, action, each]
            stored_kwh = next_kwh[way, action, each]
        return [Schedule(charging[row] > 0, grid_kwh[row]) for row in each]


class Directions:
    """Reads the program's latest solution, which is the LP relaxation when `schedules` is called."""

    def __init__(self, context: PlanContext, assembly: Assembly, solutions: Mapping[Part, Solution]) -> None:
        self._context, self._assembly, self._solutions = context, assembly, solutions
        self._stores = {part: limits for part in assembly.assets if (limits := part.store_limits())}
        self.steps = int((context.weights.export_per_kwh > context.weights.import_per_kwh).sum())
        """How many have an export price above the import price."""

    @property
    def applies(self) -> bool:
        return bool(self._stores and self.steps)

    @property
    def leaves_rules_out(self) -> bool:
        """Whether the site has rules that the dynamic program takes only roughly, or not at all."""
        site, assembly = self._context.site, self._assembly
        return bool(site.branches or len(site.battery) > 1 or assembly.allowances or assembly.demand)

    def _drawn_kwh(self) -> Floats:
        flows = (
            self._solutions[part]["charged"] - self._solutions[part]["discharged"] for part in self._stores
        )
        return np.vstack(list(flows)).sum(axis=0)

    def reversals(self) -> int:
        drawn_kwh = self._drawn_kwh()
        return int(np.count_nonzero(np.diff(drawn_kwh[np.abs(drawn_kwh) > 100 * NEGLIGIBLE_KWH] > 0)))

    def _trading(self) -> Trading:
        context, solutions, kwh_per_w = self._context, self._solutions, self._context.hours / 1000
        flows, operator_w = solutions[self._assembly.grid], context.request.import_cap_w
        grid_kwh = flows["bought"] - flows["sold"]
        limits_w = [part.import_limit_w(solutions[part], flows["bought"]) for part in self._assembly.demand]
        limits_w.append(
            np.minimum(context.node.import_w + 0 * kwh_per_w, np.inf if operator_w is None else operator_w)
        )
        return Trading(
            others_kwh=grid_kwh - self._drawn_kwh(),
            import_per_kwh=context.weights.import_per_kwh,
            export_per_kwh=context.weights.export_per_kwh,
            max_import_kwh=np.maximum(np.min(limits_w, axis=0) * kwh_per_w, grid_kwh),
            max_export_kwh=np.maximum(context.node.export_w * kwh_per_w, -grid_kwh),
            final_kwh=sum(float(solutions[part]["stored"][..., -1].sum()) for part in self._stores),
        )

    def schedules(self, reversal_shares: tuple[float, ...]) -> list[tuple[Ints, Floats]]:
        """The columns to fix and their values, for each price of a reversal. Equal ones are given once.

        That price is a share of what the batteries' usable energy is worth at the mean price.
        """
        store, trading = _pooled(list(self._stores.values())), self._trading()
        mean_price = np.abs([trading.import_per_kwh, trading.export_per_kwh]).mean()
        prices = np.array(reversal_shares) * mean_price * (store.max_kwh - store.min_kwh).max()
        exclusive, grid = self._context.exclusive_steps, self._solutions[self._assembly.grid]
        program, found = grid.program, {}
        for charging, grid_kwh in _DynamicProgram(store, trading, prices).solve():
            trades = (trading.export_per_kwh > trading.import_per_kwh) & (
                np.abs(grid_kwh) > SMALL_SHARE * store.max_in_kwh
            )
            fixed = [(grid, "buying", trades, grid_kwh > 0)]
            fixed += [(self._solutions[part], "charging", exclusive, charging) for part in self._stores]
            columns = [
                program.columns(of.block.variables[name]).ravel()[where] for of, name, where, _ in fixed
            ]
            values = np.concatenate([values[where] for _, _, where, values in fixed]).astype(float)
            found[values.tobytes()] = np.concatenate(columns), values
        return list(found.values())
