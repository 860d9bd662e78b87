"""One meter that serves several assets, such as the zones of one heating system."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ems.control.controller import Controller
from ems.control.plant import Snapshot
from ems.site import Site


def meter_groups(site: Site) -> list[list[str]]:
    """The owners of each meter that serves more than one."""
    owners = defaultdict(list)
    for wired in site.devices():
        if wired.role == "meter":
            owners[wired.device.model_dump_json()].append(wired.owner)
    return [names for names in owners.values() if len(names) > 1]


class SharedMeters:
    """Loads that share a meter each get a part of its reading, by what they are expected to draw."""

    def __init__(self, site: Site, controllers: Sequence[Controller]) -> None:
        loads = {
            c.name: c
            for c in controllers
            if c.traits.rating_w and not (c.traits.produces or c.traits.storage)
        }
        self._groups = [
            [loads[name] for name in names] for names in meter_groups(site) if set(names) <= set(loads)
        ]

    def apportioned(self, snapshot: Snapshot) -> Snapshot:
        if not self._groups:
            return snapshot
        assets = dict(snapshot.assets)
        for group in self._groups:
            # The ratings decide while none of them is expected to run.
            weights_w = [load.counted_w + 1e-3 * load.traits.rating_w for load in group]
            for load, weight_w in zip(group, weights_w, strict=True):
                if (whole_w := assets[load.name].power_w) is not None:
                    assets[load.name] = replace(
                        assets[load.name], power_w=whole_w * weight_w / sum(weights_w)
                    )
        return replace(snapshot, assets=assets)
