"""What the meters show at each look, and the energy that this adds up to between two cycles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ems.control.controller import Controller
from ems.control.plant import Snapshot
from ems.control.record import Energy, Flows
from ems.series import HOUR_S


@dataclass(frozen=True, eq=False)
class Measurement:
    """One look. The lists have an element for each controller. Powers are drawn, so PV's are negative."""

    time_s: float
    flows: Flows
    drawn_w: list[float]
    stored_w: list[float]
    metered: list[bool]


def measure(controllers: Sequence[Controller], snapshot: Snapshot, unmetered_w: float) -> Measurement:
    """Trusted readings where there are any, and the controllers' estimates elsewhere."""
    drawn_w, stored_w, metered, estimated, pv_w = [], [], [], set(), 0.0
    for controller in controllers:
        traits, reading_w = controller.traits, controller.reading_w(snapshot)
        power_w = controller.counted_w if reading_w is None else reading_w
        drawn_w.append(power_w)
        stored_w.append(controller.stored_w(power_w))
        metered.append(reading_w is not None)
        pv_w -= power_w * traits.produces
        if traits.storage and (reading_w is None or not traits.bidirectional):
            estimated.add("storage")
        if reading_w is None and (traits.produces or snapshot.grid_w is None):
            estimated.add("pv" if traits.produces else "storage" if traits.bidirectional else "load")
    grid_w, storage_w = snapshot.grid_w, sum(stored_w, 0.0)
    if grid_w is None:
        grid_w = sum(drawn_w, unmetered_w)
        estimated.add("grid")
    elif estimated:
        estimated.add("load")  # it is what the others leave of the grid's power
    flows = Flows(pv_w, grid_w + pv_w - storage_w, storage_w, grid_w, frozenset(estimated))
    return Measurement(snapshot.time_s, flows, drawn_w, stored_w, metered)


class EnergyIntegrator:
    """Adds up the looks. Each holds until the next, unless a command came after it."""

    def __init__(self, controllers: Sequence[Controller], longest_gap_s: float) -> None:
        self._controllers, self._longest_gap_s = controllers, longest_gap_s
        self.last: Measurement | None = None
        self._outdated = False
        self._since_cycle: list[tuple[Measurement, float]] | None = None
        self._since_record: list[tuple[Measurement, float]] | None = None
        """Each look that has held, and for how many seconds. None after a gap."""

    def commanded(self) -> None:
        """The last look no longer shows the building, so the next one counts from now."""
        self._outdated = True

    def add(self, look: Measurement) -> tuple[Flows, float] | None:
        """Returns the flows that held since the last look, and that look's time. None after a gap."""
        last, self.last, outdated, self._outdated = self.last, look, self._outdated, False
        if last is None or not 0 <= (seconds := look.time_s - last.time_s) <= self._longest_gap_s:
            self._since_cycle = self._since_record = None
            return None
        held = look if outdated else last
        for spans in (self._since_cycle, self._since_record) if seconds else ():
            if spans is not None:
                spans.append((held, seconds))
        return held.flows, last.time_s

    def take_means_w(self) -> list[float] | None:
        """What each controller drew on average since the last call."""
        spans, self._since_cycle = self._since_cycle, []
        if not spans:
            return None
        if len(spans) == 1:
            return spans[0][0].drawn_w
        seconds = [seconds for _, seconds in spans]
        return np.average([look.drawn_w for look, _ in spans], axis=0, weights=seconds).tolist()

    def take(self) -> Energy | None:
        """The energy since the last call. None the first time, and if a gap came between."""
        spans, self._since_record = self._since_record, []
        if spans is None or self.last is None:
            return None
        count, hours = len(self._controllers), np.array([seconds / HOUR_S for _, seconds in spans])

        def total_wh(powers_w: list[float], sign: float = 1.0) -> float:
            return float(np.maximum(sign * np.array(powers_w), 0.0) @ hours)

        def each_wh(powers_w: list[list[float]]) -> Iterator[tuple[Controller, float]]:
            totals_wh = hours @ np.reshape(powers_w, (len(spans), count))
            return zip(self._controllers, totals_wh.tolist(), strict=True)

        flows = [look.flows for look, _ in spans]
        grid_w, storage_w = [each.grid_w for each in flows], [each.storage_w for each in flows]
        return Energy(
            start_s=self.last.time_s - sum(seconds for _, seconds in spans),
            end_s=self.last.time_s,
            import_wh=total_wh(grid_w),
            export_wh=total_wh(grid_w, -1),
            pv_wh=total_wh([each.pv_w for each in flows]),
            load_wh=total_wh([each.load_w for each in flows]),
            charge_wh=total_wh(storage_w),
            discharge_wh=total_wh(storage_w, -1),
            asset_wh={c.name: c.shown_w(wh) for c, wh in each_wh([look.drawn_w for look, _ in spans])},
            stored_wh={c.name: wh for c, wh in each_wh([look.stored_w for look, _ in spans])},
            grid_metered_s=sum(seconds for look, seconds in spans if "grid" not in look.flows.estimated),
        )
