"""What each cycle tells the learners of zones' models."""

from collections import defaultdict

from ems.control.context import ControlContext
from ems.control.dispatch import Dispatcher
from ems.control.plant import Snapshot
from ems.control.zone.controller import ZoneController
from ems.forecast.zone_log import ZoneSample


def zone_samples(dispatcher: Dispatcher, snapshot: Snapshot, last: ControlContext) -> dict[str, ZoneSample]:
    """The zones that have no meter share the grid's."""
    pools: dict[str | None, list[ZoneController]] = defaultdict(list)
    for zone in dispatcher.controllers:
        if isinstance(zone, ZoneController) and zone.zone.learned:
            pools[zone.zone.meter.model_dump_json() if zone.zone.meter else None].append(zone)
    samples: dict[str, ZoneSample] = {}
    for meter, zones in pools.items():
        pooled_w = sum(zone.measured_w for zone in zones) + (0.0 if meter else dispatcher.unmetered_w)
        known = (snapshot.assets[zones[0].name].power_w if meter else snapshot.grid_w) is not None
        samples |= {
            zone.name: its for zone in zones if (its := zone.sample(last, pooled_w if known else None))
        }
    return samples
