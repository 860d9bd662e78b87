"""Carries the mode and the overrides over a restart, and tells of any that could not be carried."""

import logging
from dataclasses import replace

from ems.alarms import Alarm, AlarmEvent
from ems.control.orders import Orders, Override
from ems.service.commands import orders_from_json, orders_to_json
from ems.service.commands.targets import fitted
from ems.service.commands.views import override_json
from ems.service.daemon import Daemon
from ems.service.history.saved import Saved
from ems.service.history.writer import Writer

log = logging.getLogger(__name__)

UNREAD_ALARM, LAPSED_ALARM = "history:orders", "override:"
LAPSED_KEY = "orders.lapsed"


class SavedOrders:
    """An override has lapsed when the site file no longer has its target, as after a rename.

    It is kept, with an alarm, until it would have ended or the alarm is acknowledged. If its target comes
    back before then, it applies again.
    """

    def __init__(self, daemon: Daemon, writer: Writer, saved: Saved) -> None:
        self._daemon, self._writer = daemon, writer
        self._lapsed: tuple[Override, ...] = ()
        self._lapsed_before = (self._read(LAPSED_KEY) or Orders()).overrides
        orders = self._read("orders")
        if orders is None:
            self._fall_to_safe("The saved mode and overrides cannot be understood")
        elif saved.state_problem and "orders" not in saved.state:
            self._fall_to_safe(f"{saved.state_problem}. Any saved mode and overrides are lost")
            # A damaged file is replaced, and a second restart must not find `auto` in the new one.
            if saved.damaged:
                writer.save("orders", orders_to_json(daemon.cycle.orders))
        else:
            self._fit(orders)
        daemon.on_orders.append(self.save)
        daemon.on_cycle.append(lambda _: self._keep_lapsed(self._lapsed))
        daemon.alarms.listeners.append(self._forget_acknowledged)

    def _read(self, key: str) -> Orders | None:
        state = self._writer.state
        try:
            return orders_from_json(state[key]) if key in state else Orders()
        except ValueError as error:
            log.warning("The saved %s cannot be used (%r). A copy is kept.", key, error)
            self._writer.save(f"{key}.unread", state[key])
            return None

    def _fall_to_safe(self, cause: str) -> None:
        """Safe is the one mode that cannot go against orders that are not known."""
        self._daemon.cycle.orders = Orders("safe")
        self._daemon.alarms.set(UNREAD_ALARM, f"{cause}, so the mode is safe. Set them again.")

    def save(self, orders: Orders) -> None:
        self._writer.save("orders", orders_to_json(orders))
        self._daemon.alarms.set(UNREAD_ALARM, None)

    def take_over(self, orders: Orders) -> None:
        """After a reload, the orders in the last daemon's memory outrank those on the disk."""
        self._fit(orders)
        if orders.mode != "safe":
            self._daemon.alarms.set(UNREAD_ALARM, None)

    def _fit(self, orders: Orders) -> None:
        daemon = self._daemon
        by_id = {override.id: override for override in (*self._lapsed_before, *orders.overrides)}
        daemon.cycle.orders = kept = fitted(replace(orders, overrides=tuple(by_id.values())), daemon.site)
        if kept != orders:
            self._writer.save("orders", orders_to_json(kept))
        self._keep_lapsed(tuple(override for override in by_id.values() if override not in kept.overrides))

    def _keep_lapsed(self, overrides: tuple[Override, ...]) -> None:
        daemon, now_s = self._daemon, self._daemon.now_s()
        self._lapsed = tuple(override for override in overrides if override.until_s > now_s)
        if self._lapsed or LAPSED_KEY in self._writer.state:
            self._writer.save(LAPSED_KEY, orders_to_json(Orders(overrides=self._lapsed)))
        messages: dict[str, str | None] = {
            alarm_id: None for alarm_id in daemon.alarms.active if alarm_id.startswith(LAPSED_ALARM)
        }
        for override in self._lapsed:
            messages[_alarm_id(override)] = (
                f'"{override_json(override, daemon.site.tz, now_s)["text"]}" no longer applies, because '
                "the site file has changed. If an asset was renamed, give the command again with its new "
                "name. Then acknowledge this."
            )
        for alarm_id, message in messages.items():
            daemon.alarms.set(alarm_id, message)

    def _forget_acknowledged(self, event: AlarmEvent, alarm: Alarm) -> None:
        """The next cycle then clears the alarm."""
        if event == "acknowledged":
            self._lapsed = tuple(override for override in self._lapsed if _alarm_id(override) != alarm.id)


def _alarm_id(override: Override) -> str:
    return LAPSED_ALARM + getattr(override, "target", override.id)
