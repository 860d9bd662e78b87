"""The tree of limits in the plan: inverters, circuits, and each phase of a fuse.

The totals at the root are the grid's own, in `grid.py`. Every part belongs to one node.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ems.models.limit_tree import Node
from ems.planning.part import (
    Binaries,
    Block,
    Coupling,
    Headroom,
    Params,
    Part,
    PlanContext,
    Room,
    SiteBlocks,
    Solution,
    exclusive_direction,
)
from ems.planning.plan import Breach
from ems.series import Floats

LIMIT_TOLERANCE_W = 0.5


class Limit(NamedTuple):
    """A bound on a weighted sum of what the parts draw."""

    node: Node
    phase: int | None
    """None for the sum of all phases."""
    shares: Floats
    """Shape (parts,): the share of each part's power that counts. For an unbalanced part it is the most."""
    import_w: float
    export_w: float


def limits_of(root: Node, parts: Sequence[Part], nodes: Sequence[Node]) -> Iterator[Limit]:
    """`nodes` has each part's own node. A phase needs its own limit only where loads are unbalanced."""
    for node in root.walk():
        below = np.array([own in list(node.walk()) for own in nodes])
        yield Limit(node, None, below * 1.0, node.import_w, node.export_w)
        placed = [(part, own) for part, own, inside in zip(parts, nodes, below, strict=True) if inside]
        if np.isfinite(node.limit_a) and any(p.unbalanced or own.phases != node.phases for p, own in placed):
            for phase in node.phases:
                shares = [
                    1.0 if p.unbalanced else own.phase_shares[phase]
                    for p, own in zip(parts, nodes, strict=True)
                ]
                phase_w = node.limit_a * node.voltage_v
                yield Limit(node, phase, below * np.array(shares), phase_w, phase_w)


def tighten_bounds(context: PlanContext, parts: Sequence[Part], limits: Sequence[Limit]) -> None:
    """Tells each part what the others and the limits leave it."""
    zeros, kwh_per_w = np.zeros_like(context.hours), context.hours / 1000
    can_curtail_all = all(pv.curtailable for pv in context.site.pv)
    for index, part in enumerate(parts):
        others = [(n, other) for n, other in enumerate(parts) if n != index]
        import_kwh = export_kwh = zeros + np.inf
        for limit in limits:
            if limit.phase is not None or not limit.shares[index]:
                continue
            low_kwh = zeros + sum(other.min_kwh for n, other in others if limit.shares[n])
            high_kwh = zeros + sum(other.max_kwh for n, other in others if limit.shares[n])
            # The plan keeps a limit by itself where it can. It needs a bound only if a breach may be forced.
            if limit.node.clips or (low_kwh > limit.import_w * kwh_per_w).any():
                import_kwh = np.minimum(import_kwh, np.maximum(limit.import_w * kwh_per_w - low_kwh, 0.0))
            if limit.node.clips or not can_curtail_all:
                export_kwh = np.minimum(export_kwh, np.maximum(limit.export_w * kwh_per_w + high_kwh, 0.0))
        uncurtailed_kwh = zeros + sum(other.max_kwh - other.curtailable_kwh for _, other in others)
        part.tighten_bounds(
            Room(
                import_kwh,
                export_kwh,
                min_net_load_kwh=zeros + sum(other.min_kwh for _, other in others),
                max_net_load_kwh=uncurtailed_kwh,
            )
        )


class TreePart(Coupling):
    """An inverter's limit is hard, since it can always clip or rest. A fuse's is soft, as the grid's is."""

    def __init__(self, context: PlanContext, parts: Sequence[Part], limits: Sequence[Limit]) -> None:
        self._context, self._parts = context, parts
        self._limits = [limit for limit in limits if limit.node.kind != "grid" or limit.phase is not None]
        weights, self.params = context.weights, {}
        if self._limits:
            self.params = {"kwh_per_w": context.hours / 1000}
            self.params |= {"import_penalty": weights.import_limit, "export_penalty": weights.export_limit}
        self._clipping = [index for index, limit in enumerate(self._limits) if self._clips(limit)]
        for index in self._clipping:
            self.params[f"max_clipped_{index}"] = context.clipped_kwh(self._limits[index].node)

    def _clips(self, limit: Limit) -> bool:
        """Whether it is an inverter with PV that nothing but clipping can turn down."""
        arrays = (pv for pv in self._context.site.pv if pv.name in limit.node.assets)
        return limit.node.clips and not all(pv.curtailable for pv in arrays)

    def _drawn_kwh(self, limit: Limit, blocks: Sequence[Block]) -> Any:
        return sum(
            block.drawn_kwh * share
            if limit.phase is None or block.phase_kwh is None
            else block.phase_kwh[limit.phase]
            for block, share in zip(blocks, limit.shares, strict=True)
            if share
        )

    def join(self, params: Params, site: SiteBlocks) -> Block:
        block, steps = Block(), len(self._context.hours)
        for index, limit in enumerate(self._limits):
            net = block.variable(f"net_{index}", steps, lower=None)
            block.constraints.append(net == self._drawn_kwh(limit, site.blocks))
            for way, sign, limit_w in (("import", 1, limit.import_w), ("export", -1, limit.export_w)):
                allowed_kwh = limit_w * params["kwh_per_w"]
                if not limit.node.clips:
                    slack = block.variable(f"{way}_slack_{index}", steps)
                    allowed_kwh, block.cost = (
                        allowed_kwh + slack,
                        block.cost + params[f"{way}_penalty"] * cp.sum(slack),
                    )
                block.constraints.append(sign * net <= allowed_kwh)
            if index in self._clipping:
                # It clips only while it gives all that it can, even if a negative price would pay for more.
                clipped = block.variable(f"clipped_{index}", steps)
                at_limit = block.variable(f"at_limit_{index}", steps, upper=1)
                members = (b for b, share in zip(site.blocks, limit.shares, strict=True) if share)
                block.constraints += [
                    clipped == sum(member.clipped_kwh for member in members),
                    clipped <= cp.multiply(params[f"max_clipped_{index}"], at_limit),
                    net <= limit.export_w * cp.multiply(params["kwh_per_w"], 1 - 2 * at_limit),
                ]
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        return [
            exclusive_direction(
                f"at_limit_{index}",
                self.params[f"max_clipped_{index}"] > 0,
                solution[f"clipped_{index}"],
                solution[f"net_{index}"] + self._limits[index].export_w * self.params["kwh_per_w"],
            )
            for index in self._clipping
        ]

    def _is_uncertain(self, limit: Limit) -> bool:
        """Whether a load or an array that is only forecast lies behind it."""
        forecast = self._context.request.forecast
        return any({*forecast.pv_w, *forecast.load_w} & {*node.assets} for node in limit.node.walk())

    def headrooms(
        self, solution: Solution, at_grid: tuple[Floats, Floats], error_kwh: Floats | None = None
    ) -> list[Headroom]:
        """For each part. `at_grid` is the root's spare and most kWh. Parts behind one limit share it.

        An error in the net load may fall whole on any limit that it can reach, even on one phase.
        """
        if error_kwh is not None:
            at_grid = at_grid[0] - error_kwh, at_grid[1]
        kwh_per_w, shared = self._context.hours / 1000, []
        for index, limit in enumerate(self._limits):
            committed_w = sum(
                share * part.committed_w for part, share in zip(self._parts, limit.shares, strict=True)
            )
            spare_kwh = limit.import_w * kwh_per_w - solution[f"net_{index}"]
            if error_kwh is not None and self._is_uncertain(limit):
                spare_kwh -= error_kwh
            shared.append((limit.shares, spare_kwh, (limit.import_w - committed_w) * kwh_per_w))
        return [
            Headroom([(1.0, *at_grid), *((shares[n], *kwh) for shares, *kwh in shared if shares[n])])
            for n in range(len(self._parts))
        ]

    def breaches(self, solution: Solution) -> list[Breach]:
        context, found = self._context, []
        for index, limit in enumerate(self._limits):
            net_w = solution[f"net_{index}"] * 1000 / context.hours
            on_phase = "" if limit.phase is None else f"_l{limit.phase + 1}"
            for name, excess_w in (("import", net_w - limit.import_w), ("export", -net_w - limit.export_w)):
                found += context.breach(
                    f"{name}_limit{on_phase}", limit.node.name, excess_w, "W", LIMIT_TOLERANCE_W
                )
        return found
