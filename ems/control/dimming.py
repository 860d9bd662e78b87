"""The assets that a grid operator may dim, as one more feeder for the guard to hold."""

from collections.abc import Sequence
from math import inf

from ems.control.controller import Controller
from ems.control.limits import Feeder, Limits
from ems.control.metering import Measurement
from ems.models.limit_tree import Node
from ems.site import Site
from ems.site.dimming import DIMMING, Dimming


class DimmedFeeder(Feeder):
    def __init__(self, dimming: Dimming, site: Site) -> None:
        phases = tuple(range(site.grid.phases))
        node = Node(
            DIMMING, "circuit", inf, inf, inf, site.grid.voltage_v, phases, dimming.dimmed(site.assets), ()
        )
        super().__init__(node, has_meter=False)
        self._limit_w = dimming.limit_w
        self.is_dimmed = self.was_dimmed = False
        """At the latest look, and at the last decision."""

    def follow(self, is_dimmed: bool, look: Measurement, controllers: Sequence[Controller]) -> None:
        """Only grid power counts, so what the rest of the site has to spare comes on top."""
        members_w = sum(self.share(c) * drawn_w for c, drawn_w in zip(controllers, look.drawn_w, strict=True))
        spare_w = max(members_w - look.flows.grid_w, 0.0)
        self.is_dimmed, self.limits = (
            is_dimmed,
            Limits(operator_w=self._limit_w + spare_w if is_dimmed else inf),
        )
