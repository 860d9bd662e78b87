"""Shared limits as one tree: the grid connection is the root, circuits and inverters are nodes, and assets
are leaves. The planner, the guard and the simulator all walk it.

Power is positive when drawn from the grid. Amperes and watts are related at a power factor of 1.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ems.series import Floats

PHASES = 3


@dataclass(frozen=True, eq=False)
class Node:
    """Limits are positive, and infinite where there is none."""

    name: str
    """The root's is "grid"."""
    kind: Literal["grid", "circuit", "inverter"]
    import_w: float
    """The most net power that all below it may draw. It includes `limit_a`, for a balanced load."""
    export_w: float
    limit_a: float
    """On each phase, either way."""
    voltage_v: float
    """Phase to neutral."""
    phases: tuple[int, ...]
    """The grid's phases that it carries, where L1 is 0."""
    assets: tuple[str, ...]
    """Those that hang directly on it."""
    children: tuple["Node", ...]

    @property
    def clips(self) -> bool:
        """Whether it holds its own limit, by turning its PV down. Any other node's fuse would blow."""
        return self.kind == "inverter"

    def walk(self) -> Iterator["Node"]:
        """Every node from here down. Each comes after its children, so this one is last."""
        for child in self.children:
            yield from child.walk()
        yield self

    @cached_property
    def leaves(self) -> tuple[str, ...]:
        """Every asset from here down."""
        return tuple(name for node in self.walk() for name in node.assets)

    def path(self, asset: str) -> list["Node"]:
        """The nodes that an asset's power passes through, from its own up to this one."""
        return [node for node in self.walk() if asset in node.leaves]

    @cached_property
    def phase_shares(self) -> Floats:
        """Shape (3,): how the power of an asset on this node divides among the grid's phases."""
        return np.isin(np.arange(PHASES), self.phases) / len(self.phases)

    def net_w(self, drawn_w: Mapping[str, float]) -> float:
        """The power through it, from what each asset draws."""
        return sum(drawn_w[name] for name in self.leaves)

    def currents_a(
        self, drawn_w: Mapping[str, float], unbalanced_a: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Shape (3,), signed like power. An asset whose own currents are known is in `unbalanced_a`."""
        known_a, total_a = unbalanced_a or {}, np.zeros(PHASES)
        for node in self.walk():
            for name in node.assets:
                total_a += (
                    known_a[name] if name in known_a else node.phase_shares * drawn_w[name] / self.voltage_v
                )
        return total_a

    def clipped_w(self, drawn_w: Mapping[str, float]) -> float:
        """The PV that an inverter turns away, if its arrays offer all they have in `drawn_w`."""
        return max(-self.net_w(drawn_w) - self.export_w, 0.0) if self.clips else 0.0
