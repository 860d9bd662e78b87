"""The tree of limits as control sees it: one feeder for each node, and one for each phase of a fuse."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import exp, inf

from ems.control.controller import Controller
from ems.control.plant import Snapshot
from ems.models.limit_tree import Node
from ems.series import DAY_S, HOUR_S
from ems.site import Site

# The highest unmetered power is remembered for this long. It is smoothed, so that a spike does not count.
PEAK_MEMORY_S, PEAK_SMOOTHING_S = 7 * DAY_S, 30.0
# A meter that comes to be doubted may have been wrong for this long.
SUSPECT_S = 3 * HOUR_S


@dataclass(frozen=True)
class Limits:
    """Each is positive, and infinite where there is none."""

    import_w: float = inf
    export_w: float = inf
    peak_w: float = inf
    """The import that this month's demand charge already pays for."""
    operator_w: float = inf
    """An operator's limit on import."""

    @property
    def hard_import_w(self) -> float:
        return min(self.operator_w, self.import_w)

    @property
    def lowest_import_w(self) -> float:
        return min(self.peak_w, self.operator_w, self.import_w)


class Feeder:
    """A node of the tree, or one of its phases. A phase's current counts as power at the nominal voltage."""

    def __init__(self, node: Node, has_meter: bool, phase: int | None = None) -> None:
        self.node, self.has_meter, self.phase = node, has_meter, phase
        self.name = node.name if phase is None else f"{node.name}.L{phase + 1}"
        self.shares = {name: self.share_of(below) for below in node.walk() for name in below.assets}
        """How much of each asset's power passes through it."""
        phase_w = node.limit_a * node.voltage_v
        self.rated = Limits(node.import_w, node.export_w) if phase is None else Limits(phase_w, phase_w)
        self.limits = self.rated
        """Those in force now."""
        self.unmetered_w = 0.0
        """What passes through it beyond all the assets."""
        self.meter_lost = False
        """Whether it has a meter that is silent or doubted."""
        self.net_load_w = 0.0
        """What all but the batteries draw, less all the PV that is available."""
        self.margin_w = 0.0
        """How far the loads' instantaneous power may pass their mean."""
        self.unsure_w = 0.0
        """The part of the net load that is only estimated, while its meter is lost."""
        self._peaks_w: dict[float, float] = {}
        """The highest unmetered power in each hour, by its start."""
        self._smooth_w, self._noted_s = 0.0, -inf

    def share_of(self, below: Node) -> float:
        return 1.0 if self.phase is None else float(below.phase_shares[self.phase])

    def share(self, controller: Controller) -> float:
        """How much of that asset's power passes through it."""
        share = self.shares.get(controller.name, 0.0)
        if share and self.phase is not None and controller.phase_shares is not None:
            return float(controller.phase_shares[self.phase])
        return share

    def total_w(self, controllers: Iterable[Controller], power: str) -> float:
        """The sum of an attribute of those controllers, such as "power_w", that passes through it."""
        return sum([self.share(controller) * getattr(controller, power) for controller in controllers], 0.0)

    def _total_reading_w(self, snapshot: Snapshot) -> float | None:
        return snapshot.grid_w if self.node.kind == "grid" else snapshot.circuits_w.get(self.node.name)

    def is_meter_lost(self, snapshot: Snapshot) -> bool:
        missing = self._total_reading_w(snapshot) is None
        return self.has_meter and missing and self.node.name not in snapshot.awaited

    def reading_w(self, snapshot: Snapshot) -> float | None:
        node, total_w = self.node, self._total_reading_w(snapshot)
        if self.phase is None or total_w is None:
            return total_w
        currents_a = snapshot.currents_a.get(node.name, ())
        unsigned_export = total_w < 0 <= min(currents_a, default=0.0)
        if len(currents_a) < len(node.phases) or unsigned_export:
            return None
        return currents_a[node.phases.index(self.phase)] * node.voltage_v

    def has_noted(self, snapshot: Snapshot) -> bool:
        """Whether its reading is no news. Set against newer ones, it would hide each change in the assets."""
        return snapshot.reported_s.get(self.node.name, inf) <= self._noted_s <= snapshot.time_s

    def note_unmetered(self, unmetered_w: float, now_s: float) -> None:
        self._smooth_w += (unmetered_w - self._smooth_w) * (
            1 - exp(-abs(now_s - self._noted_s) / PEAK_SMOOTHING_S)
        )
        self.unmetered_w, self._noted_s, hour_s = unmetered_w, now_s, now_s // HOUR_S * HOUR_S
        if hour_s not in self._peaks_w:
            self._peaks_w = {
                at_s: w for at_s, w in self._peaks_w.items() if abs(now_s - at_s) < PEAK_MEMORY_S
            }
        self._peaks_w[hour_s] = max(self._peaks_w.get(hour_s, 0.0), self._smooth_w)

    def forget_recent(self, now_s: float) -> None:
        """Its meter has proved wrong. Leaving room for loads that it made up would keep the heating off."""
        self._peaks_w = {at_s: w for at_s, w in self._peaks_w.items() if at_s + HOUR_S < now_s - SUSPECT_S}
        self._smooth_w = 0.0

    @property
    def highest_unmetered_w(self) -> float:
        """Of the last few days."""
        return max(self._peaks_w.values(), default=0.0)

    def inherited_w(self, nodes: Mapping[str, "Feeder"]) -> float:
        """With no reading of its own: the unmetered power that the meters below it see."""
        total_w = 0.0
        for below in self.node.walk():
            if self.phase is not None or below is not self.node:
                own_w = nodes[below.name].unmetered_w - sum(nodes[c.name].unmetered_w for c in below.children)
                total_w += self.share_of(below) * own_w
        return total_w


def metered_nodes(site: Site) -> set[str]:
    """A site with no link is simulated, and its grid always has a meter."""
    owners = {wired.owner for wired in site.devices() if wired.role == "meter"}
    return {node.name for node in site.limit_tree().walk()} & (owners if site.link else owners | {"grid"})


def feeders_of(site: Site) -> list[Feeder]:
    """Each comes after all that it depends on, and the grid connection as a whole is last."""
    metered, feeders = metered_nodes(site), []
    for node in site.limit_tree().walk():
        phases = node.phases if node.limit_a < inf and len(node.phases) > 1 else ()
        feeders += [Feeder(node, node.name in metered, phase) for phase in (*phases, None)]
    return feeders
