"""What each cycle adds to the totals: metered energy, its bill, the bill with no control, and comfort."""

import math
from collections.abc import Mapping
from typing import Any

from ems.control.context import ControlContext
from ems.control.record import AssetView, CycleRecord, Energy
from ems.models.billing import BillingMeter
from ems.series import HOUR_S
from ems.service.history.sums import METERS, PEAK_INTERVAL_S
from ems.service.history.totals import MONTH, Totals
from ems.service.savings import UncontrolledBuilding
from ems.site import Site

VERSION = 1
# The totals' keys for the real building and for the one with no control start with these.
REAL, UNCONTROLLED = "", "uncontrolled_"


def overall_soc(site: Site, socs: Mapping[str, Any]) -> Any:
    """Of numbers or arrays by asset name, weighted by capacity. None if no charge is known."""
    known = {
        asset.name: storage.capacity_wh
        for asset in site.assets
        if socs.get(asset.name) is not None and (storage := asset.traits.storage)
    }
    return sum(socs[name] * wh for name, wh in known.items()) / sum(known.values()) if known else None


class Accounts:
    def __init__(self, site: Site, totals: Totals) -> None:
        self._totals, self._traits = totals, {asset.name: asset.traits for asset in site.assets}
        self.uncontrolled = UncontrolledBuilding(site)
        self.billing = {prefix: BillingMeter(site.tariff_model()) for prefix in (REAL, UNCONTROLLED)}
        self._last: tuple[CycleRecord, ControlContext] | None = None
        self._quarter_s = self._quarter_wh = 0.0
        """When the present quarter hour began, and the import in it so far."""

    def add(self, record: CycleRecord, context: ControlContext) -> None:
        """Nothing is counted over a gap."""
        last, self._last, energy = self._last, (record, context), record.energy
        if last is None or energy is None or energy.end_s <= energy.start_s:
            return
        gains: dict[str, Any] = {key: getattr(energy, key.replace("_kwh", "_wh")) / 1000 for key in METERS}
        if not all(
            map(math.isfinite, (*gains.values(), *energy.asset_wh.values(), *energy.stored_wh.values()))
        ):
            return
        before, context_before = last
        gains |= self._bill(REAL, before, energy, energy.import_wh, energy.export_wh)
        gains |= self._bill(
            UNCONTROLLED, before, energy, *self.uncontrolled.grid_wh(before, context_before, record, energy)
        )
        assets = {view.name: self._asset_gains(view, energy, context_before) for view in record.assets}
        if discomfort_kh := [its["discomfort_kh"] for its in assets.values() if "discomfort_kh" in its]:
            gains["discomfort_kh"] = sum(discomfort_kh)
        gains |= {
            "assets": assets,
            "stored_change_kwh": self._stored_change_wh(before, record) / 1000,
            "peak_import_w": self._peak_w(energy),
            "hours": (energy.end_s - energy.start_s) / HOUR_S,
            "metered_hours": energy.grid_metered_s / HOUR_S,
        }
        self._totals.add(energy.start_s, gains)

    def _bill(
        self, prefix: str, before: CycleRecord, energy: Energy, import_wh: float, export_wh: float
    ) -> dict[str, float]:
        """A month's demand charge is booked on the days on which it rises."""
        meter, start_s, hours = self.billing[prefix], energy.start_s, (energy.end_s - energy.start_s) / HOUR_S
        cost = meter.add(start_s, energy.end_s, import_wh / hours, before.import_price)
        cost -= min(export_wh, meter.tariff.paid_export_w * hours) / 1000 * before.export_price
        bill = {f"{prefix}cost": cost}
        if meter.tariff.demand:
            booked = self._totals.of(self._totals.day_of(start_s)[:MONTH]).get(f"{prefix}demand_cost", 0.0)
            bill[f"{prefix}demand_cost"] = meter.demand_cost(start_s) - booked
        return bill

    def _asset_gains(self, view: AssetView, energy: Energy, context: ControlContext) -> dict[str, float]:
        traits = self._traits[view.name]
        drawn_kwh = energy.asset_wh[view.name] / 1000 * (-1 if traits.produces else 1)
        gains = {"drawn_kwh": drawn_kwh} if drawn_kwh > 0 else {"given_kwh": abs(drawn_kwh)}
        if view.soc is not None:
            gains |= dict.fromkeys(("lowest_soc", "highest_soc"), float(view.soc))
        if (air_c := view.temperature_c) is not None:
            gains |= dict.fromkeys(("lowest_c", "highest_c"), float(air_c))
            if traits.comfort:
                climate, row = context.forecast.climate[view.name], context.row
                too_warm_k = air_c - climate.max_c[row] if traits.comfort.is_room else 0.0
                outside_k = float(max(climate.min_c[row] - air_c, too_warm_k, 0.0))
                gains["discomfort_kh"] = outside_k * (energy.end_s - energy.start_s) / HOUR_S
        return gains

    def _stored_change_wh(self, before: CycleRecord, after: CycleRecord) -> float:
        return sum(
            float(second.soc - first.soc) * storage.capacity_wh
            for first, second in zip(before.assets, after.assets, strict=True)
            if first.soc is not None
            and second.soc is not None
            and (storage := self._traits[first.name].storage)
        )

    def _peak_w(self, energy: Energy) -> float:
        """The highest mean import of the clock's quarter hours that it touches."""
        time_s, peak_wh = energy.start_s, 0.0
        while time_s < energy.end_s:
            quarter_s = time_s // PEAK_INTERVAL_S * PEAK_INTERVAL_S
            if quarter_s != self._quarter_s:
                self._quarter_s, self._quarter_wh = quarter_s, 0.0
            until_s = min(quarter_s + PEAK_INTERVAL_S, energy.end_s)
            self._quarter_wh += energy.import_wh * (until_s - time_s) / (energy.end_s - energy.start_s)
            time_s, peak_wh = until_s, max(peak_wh, self._quarter_wh)
        return peak_wh * HOUR_S / PEAK_INTERVAL_S

    def memory(self) -> dict[str, Any]:
        meters = {f"{prefix}billing": meter.memory() for prefix, meter in self.billing.items()}
        return {"version": VERSION, **meters, "baselines": self.uncontrolled.memory()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory["version"] != VERSION:
            raise ValueError(f"they are of version {memory['version']}")
        for prefix, meter in self.billing.items():
            meter.restore(memory[f"{prefix}billing"])
        self.uncontrolled.restore(memory["baselines"])
