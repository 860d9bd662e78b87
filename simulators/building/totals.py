"""What the simulated building has truly used and paid."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ems.models.billing import BillingMeter
from ems.series import HOUR_S
from ems.site import Site
from simulators.building.equipment import Flows
from simulators.building.surroundings import Surroundings


class Totals:
    """Since the start. Load leaves out what was unserved, so that grid = load + storage - pv."""

    def __init__(self, site: Site) -> None:
        self._meter = BillingMeter(replace(site.tariff_model(), demand=()))
        self.pv_wh = self.load_wh = self.storage_wh = self.unserved_wh = self.discomfort_kh = 0.0
        self.cost = 0.0
        """The energy bill, as a meter that nets nothing would bill it."""
        self.drawn_wh: dict[str, float] = defaultdict(float)
        """By asset."""
        self.discharged_wh: dict[str, float] = defaultdict(float)

    @property
    def grid_wh(self) -> float:
        return self.load_wh + self.storage_wh - self.pv_wh

    def look_ahead(self, around: Surroundings) -> None:
        self._prices = self._meter.tariff.prices(around.edges_s, around.spot_per_kwh)

    def add(
        self, flows: Mapping[str, Flows], unmetered_wh: float, row: int, start_s: float, end_s: float
    ) -> None:
        """One interval, within that row of the surroundings."""
        before_wh = self.grid_wh
        self.load_wh += unmetered_wh
        for name, its in flows.items():
            self.pv_wh += its.pv_wh
            self.load_wh += its.load_wh
            self.storage_wh += its.storage_wh
            self.unserved_wh += its.unserved_wh
            self.discomfort_kh += its.discomfort_kh
            self.drawn_wh[name] += its.load_wh + its.storage_wh - its.pv_wh
            self.discharged_wh[name] += its.discharged_wh
        grid_w = (self.grid_wh - before_wh) * HOUR_S / (end_s - start_s)
        self.cost += self._meter.add(start_s, end_s, grid_w, *(prices[row] for prices in self._prices))
