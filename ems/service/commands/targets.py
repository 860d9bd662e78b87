"""What each command can be aimed at, from the assets' declarations."""

from dataclasses import replace

from ems.control.orders import ChargeBy, GiveEnergy, Orders, Override, SetObjective
from ems.service.commands.stored import command_of
from ems.site import Site


def chargers(site: Site) -> list[str]:
    return [
        name for asset in site.assets if (traits := asset.traits).takes_currents for name in traits.members
    ]


def targets(site: Site) -> dict[str, list[str]]:
    """By command: the names that it takes as its `target`."""
    assets = {asset.name: asset.traits for asset in site.assets}
    switchable = [name for name, traits in assets.items() if traits.switchable]
    return {
        "force": switchable + [member for name in switchable for member in assets[name].members],
        "charge": [
            name for name, traits in assets.items() if traits.storage and traits.storage.takes_deadline
        ]
        + chargers(site),
        "reserve": [name for name, traits in assets.items() if traits.storage],
        "comfort": [name for name, traits in assets.items() if traits.comfort],
        "deadline": [name for name, traits in assets.items() if traits.window_need_wh],
        "battery": [name for name, traits in assets.items() if traits.storage and traits.bidirectional],
    }


def fitted(orders: Orders, site: Site) -> Orders:
    """Without the overrides that were made for an earlier site file, and make no sense for this one."""
    names = targets(site)

    def fits(override: Override) -> bool:
        if isinstance(override, SetObjective):
            return override.objective != "co2" or site.grid.co2 is not None
        if isinstance(override, ChargeBy | GiveEnergy) and (override.target in chargers(site)) != isinstance(
            override, GiveEnergy
        ):
            return False
        target = getattr(override, "target", None)
        return target is None or target in names[command_of(override)]

    return replace(orders, overrides=tuple(filter(fits, orders.overrides)))
