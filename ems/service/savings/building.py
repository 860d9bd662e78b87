"""The grid meter of the building with no control: the real one, changed by each asset's baseline."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ems.control.context import ControlContext
from ems.control.record import CycleRecord, Energy
from ems.registry import Registry
from ems.series import HOUR_S
from ems.service.savings.baseline import AlwaysPlugged, Baseline, Step, by_traits
from ems.service.savings.cars import ChargedOnArrival
from ems.service.savings.thermostat import OnThermostat
from ems.site import Site
from ems.site.asset import Asset
from ems.site.car_park import CarPark
from ems.site.storage import Fleet
from ems.site.zone import Zone

BASELINES: Registry[Callable[[Any, Site], Baseline]] = Registry(
    "the savings' baselines",
    {Asset: by_traits, Fleet: AlwaysPlugged, Zone: OnThermostat, CarPark: ChargedOnArrival},
)


class UncontrolledBuilding:
    def __init__(self, site: Site) -> None:
        self._baselines = {asset.name: BASELINES[asset](asset, site) for asset in site.assets}
        self._producers = {asset.name for asset in site.assets if asset.traits.produces}
        limit_w = site.grid.export_limit_w
        self._export_limit_w = math.inf if limit_w is None else limit_w

    @property
    def method(self) -> list[str]:
        """What it assumes, in a sentence for each kind of baseline that the site has."""
        return list(dict.fromkeys(baseline.method for baseline in self._baselines.values()))

    def grid_wh(
        self, before: CycleRecord, context: ControlContext, after: CycleRecord, energy: Energy
    ) -> tuple[float, float]:
        """Its import and its export between two cycles. `context` is that of the first."""
        more_wh = 0.0
        for first, second in zip(before.assets, after.assets, strict=True):
            name = first.name
            drawn_wh = energy.asset_wh[name] * (-1 if name in self._producers else 1)
            step = Step(
                energy.start_s, energy.end_s, context, first, second, drawn_wh, energy.stored_wh[name]
            )
            more_wh += self._baselines[name].drawn_wh(step) - drawn_wh
        # More use first takes from the export, and less use from the import.
        import_wh = max(energy.import_wh + min(more_wh, 0.0), 0.0) + max(more_wh - energy.export_wh, 0.0)
        export_wh = import_wh - (energy.import_wh - energy.export_wh + more_wh)
        allowed_wh = self._export_limit_w * (energy.end_s - energy.start_s) / HOUR_S
        return import_wh, min(max(export_wh, 0.0), max(allowed_wh, energy.export_wh))

    def memory(self) -> dict[str, Any]:
        return {
            f"{baseline.asset.kind}:{name}": memory
            for name, baseline in self._baselines.items()
            if (memory := baseline.memory())
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        for name, baseline in self._baselines.items():
            if saved := memory.get(f"{baseline.asset.kind}:{name}"):
                baseline.restore(saved)
