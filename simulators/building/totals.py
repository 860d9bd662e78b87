"""What the simulated building has truly used and paid."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ems.models.schedule import occurrences, piecewise
from ems.models.tariff import import_price_per_kwh
from ems.site import Site
from simulators.building.equipment import Flows
from simulators.building.surroundings import Surroundings


class Totals:
    """Since the start. Load leaves out what was unserved, so that grid = load + storage - pv."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.pv_wh = self.load_wh = self.storage_wh = self.unserved_wh = self.discomfort_kh = 0.0
        self.cost = 0.0
        """As a meter that nets nothing would bill it."""
        self.drawn_wh: dict[str, float] = defaultdict(float)
        """By asset."""
        self.discharged_wh: dict[str, float] = defaultdict(float)

    @property
    def grid_wh(self) -> float:
        return self.load_wh + self.storage_wh - self.pv_wh

    def look_ahead(self, around: Surroundings) -> None:
        tariff, spot = self._site.tariff, around.spot_per_kwh
        spans = [
            (*span_s, period.per_kwh)
            for period in tariff.periods
            for span_s in occurrences(period.daily, self._site.tz, *around.span_s)
        ]
        rate = piecewise(spans, 0.0, *around.span_s).mean_over(around.edges_s)
        self._import_price = import_price_per_kwh(spot, rate, tariff.import_fee_per_kwh, tariff.vat)
        self._export_price = (
            spot if tariff.export_per_kwh == "spot" else np.full_like(spot, tariff.export_per_kwh)
        )

    def add(self, flows: Mapping[str, Flows], unmetered_wh: float, row: int) -> None:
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
        grid_kwh = (self.grid_wh - before_wh) / 1000
        self.cost += grid_kwh * float((self._import_price if grid_kwh > 0 else self._export_price)[row])
