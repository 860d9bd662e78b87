"""A grid operator's contact that dims the controllable devices, as under Germany's section 14a."""

from collections.abc import Sequence

from ems.errors import suggest
from ems.site.asset import Asset
from ems.site.table import Name, NonNegative, Table
from ems.site.wiring import Device

DIMMING = "dimming"
"""What owns the contact, among the site's devices."""


class Dimming(Table):
    contact: Device
    """What reads on while the operator dims."""
    limit_w: NonNegative = 4200.0
    """What its members may then take from the grid, together. Spare PV comes on top."""
    members: tuple[Name, ...] = ()
    """The assets that it dims. Default: car parks, batteries and zones."""

    def dimmed(self, assets: Sequence[Asset]) -> tuple[str, ...]:
        usual = (
            a.name for a in assets if (its := a.traits).takes_currents or its.bidirectional or its.comfort
        )
        return self.members or tuple(usual)

    def check(self, assets: Sequence[Asset]) -> None:
        able = [a.name for a in assets if a.traits.shed_rank is not None or a.traits.bidirectional]
        for member in self.members:
            if member not in able:
                raise ValueError(
                    f"dimming.members: '{member}' is nothing that can be cut. {suggest(member, able)}"
                )
