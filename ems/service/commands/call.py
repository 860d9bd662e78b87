"""One command on its way to its action, and how it changes the overrides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ems.control.orders import ChargeBy, LimitImport, Override
from ems.errors import InputError
from ems.service.commands.parsing import Fields
from ems.service.commands.targets import targets
from ems.service.commands.views import override_json
from ems.service.daemon import Daemon
from ems.site.asset import Asset

MOST_OVERRIDES = 200
PERIOD = ("from", "until", "for")
Reply = dict[str, Any]


@dataclass(frozen=True)
class Call:
    daemon: Daemon
    fields: Fields
    id: str
    """It becomes the id of the override that the command makes."""

    def period(self, default_s: float) -> dict[str, Any]:
        from_s, until_s = self.fields.period_s(default_s)
        return {"id": self.id, "from_s": from_s, "until_s": until_s}

    def target(self, command: str, what: str) -> str:
        """It may be left out where there is only one."""
        names = targets(self.daemon.site)[command]
        if len(names) == 1 and "target" not in self.fields.given:
            return names[0]
        return self.fields.choice("target", names, what)

    def asset(self, command: str, what: str) -> Asset:
        name = self.target(command, what)
        return next(asset for asset in self.daemon.site.assets if asset.name == name)

    def add(self, new: Override) -> Reply:
        daemon, now_s = self.daemon, self.fields.now_s
        kept = [old for old in daemon.orders.overrides if old.id != new.id and not _hides(new, old, now_s)]
        if len(kept) >= MOST_OVERRIDES:
            raise InputError(f"There are {MOST_OVERRIDES} overrides already. Cancel some first.")
        daemon.set_orders(replace(daemon.orders, overrides=(*kept, new)))
        reply: Reply = {"override": override_json(new, daemon.site.tz, now_s)}
        if daemon.orders.mode == "safe":
            reply["warning"] = "The mode is safe, so this waits until it is auto again."
        return reply

    def remove(self, unwanted: Callable[[Override], bool]) -> Reply:
        orders = self.daemon.orders
        self.daemon.set_orders(
            replace(orders, overrides=tuple(o for o in orders.overrides if not unwanted(o)))
        )
        return {"cancelled": [override.id for override in orders.overrides if unwanted(override)]}


def _hides(new: Override, old: Override, now_s: float) -> bool:
    """Whether the old one would never apply again. Limits and charges by a time add up, and so hide none."""
    return (
        type(new) is type(old)
        and not isinstance(new, LimitImport | ChargeBy)
        and getattr(new, "target", None) == getattr(old, "target", None)
        and new.from_s <= max(old.from_s, now_s)
        and new.until_s >= old.until_s
    )
