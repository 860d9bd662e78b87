"""What the meters show at each look, and the energy that this adds up to between two cycles."""

from collections.abc import Sequence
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


def measure(controllers: Sequence[Controller], snapshot: Snapshot) -> Measurement:
    """Trusted readings where there are any, and the controllers' estimates elsewhere."""
    drawn_w, stored_w, metered, estimated, pv_w = [], [], [], set(), 0.0
    for controller in controllers:
        traits, reading_w = controller.traits, controller.reading_w(snapshot)
        power_w = controller.power_w if reading_w is None else reading_w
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
        grid_w = sum(drawn_w, 0.0)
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
        self._start_s: float | None = None
        self._sums = np.zeros(7 + 2 * len(controllers))

    def commanded(self) -> None:
        """The last look no longer shows the building, so the next one counts from now."""
        self._outdated = True

    def add(self, look: Measurement) -> Flows | None:
        """Returns the flows that held since the last look. None after a gap or a jump of the clock."""
        last, self.last, outdated, self._outdated = self.last, look, self._outdated, False
        if last is None or not 0 <= look.time_s - last.time_s <= self._longest_gap_s:
            self._start_s = None
            return None
        held = look if outdated else last
        flows = held.flows
        if look.time_s > last.time_s:
            totals_w = (flows.grid_w, -flows.grid_w, flows.pv_w, flows.load_w)
            signed_w = (*totals_w, flows.storage_w, -flows.storage_w)
            row = [*(max(w, 0.0) for w in signed_w), HOUR_S * ("grid" not in flows.estimated)]
            self._sums += np.array(row + held.drawn_w + held.stored_w) * (
                (look.time_s - last.time_s) / HOUR_S
            )
        return flows

    def take(self) -> Energy | None:
        """The energy since the last call. None the first time, and if a gap came between."""
        assert self.last is not None
        start_s, self._start_s = self._start_s, self.last.time_s
        sums, self._sums = self._sums.tolist(), np.zeros_like(self._sums)
        if start_s is None:
            return None
        import_wh, export_wh, pv_wh, load_wh, charge_wh, discharge_wh, metered_s, *each_wh = sums
        controllers, count = self._controllers, len(self._controllers)
        return Energy(
            start_s=start_s,
            end_s=self.last.time_s,
            import_wh=import_wh,
            export_wh=export_wh,
            pv_wh=pv_wh,
            load_wh=load_wh,
            charge_wh=charge_wh,
            discharge_wh=discharge_wh,
            asset_wh={c.name: c.shown_w(wh) for c, wh in zip(controllers, each_wh[:count], strict=True)},
            stored_wh={c.name: wh for c, wh in zip(controllers, each_wh[count:], strict=True)},
            grid_metered_s=metered_s,
        )
