"""One charge point: the answers to its calls, and what is asked of it when it connects."""

import asyncio
import contextlib
from typing import TYPE_CHECKING

from drivers.link import happens
from drivers.ocpp.connection import Connection, Payload, RefusalError
from drivers.ocpp.connector import OWN_CARD, Connector
from drivers.ocpp.memory import Kept
from drivers.ocpp.quirks import Quirks, quirks_of
from drivers.ocpp.settings import ChargerSettings
from drivers.ocpp.values import CURRENT, ENERGY, POWER, stamp, tables, text, whole
from ems.devices import DeviceError

if TYPE_CHECKING:
    from drivers.ocpp.server import Server

HEARTBEAT_S = 60
# A charger that only lost its connection sends no BootNotification.
BOOT_WAIT_S = STATUS_WAIT_S = 1.0
MEASURANDS, INTERVAL, UNITS = (
    "MeterValuesSampledData",
    "MeterValueSampleInterval",
    "ChargingScheduleAllowedChargingRateUnit",
)
ACKNOWLEDGED = ("DiagnosticsStatusNotification", "FirmwareStatusNotification", "SecurityEventNotification")


class Charger:
    def __init__(self, link: "Server", settings: ChargerSettings) -> None:
        self.link, self.id, self.password = link, settings.id, settings.password
        self.kept = Kept(link.context, settings.id)
        self.connectors: dict[int, Connector] = {}
        self.absence = ""
        """Why its last connection was refused or ended, if that is known."""
        self._connection: Connection | None = None
        self._greeting: asyncio.Task[None] | None = None
        self._greeted, self._told_status = asyncio.Event(), asyncio.Event()
        self._is_loaded = False

    def __str__(self) -> str:
        return f"The charger '{self.id}'"

    @property
    def is_online(self) -> bool:
        return self._connection is not None

    @property
    def quirks(self) -> Quirks:
        return quirks_of(self.kept.memory.vendor)

    async def ready(self) -> None:
        await self.link.ready()
        if self._connection and not await happens(self._greeted, 4 * self.link.timeout_s):
            raise DeviceError(f"{self} keeps starting again. Check its power and its firmware.")
        if not self._connection:
            raise self._offline()

    def _offline(self) -> DeviceError:
        return DeviceError(f"{self} is not connected. {self.absence or self.link.advice(self.id)}")

    async def call(self, action: str, payload: Payload) -> Payload:
        if not self._connection:
            raise self._offline()
        return await self._connection.call(action, payload)

    async def write(self, action: str, payload: Payload, setting: str) -> Payload:
        self.link.check_writable()
        self.link.writes.count(self.id, setting)
        return await self.call(action, payload)

    async def trigger(self, message: str, connector: int) -> bool:
        reply = await self.call("TriggerMessage", {"requestedMessage": message, "connectorId": connector})
        return reply.get("status") == "Accepted"

    def new_transaction_id(self) -> int:
        self.kept.memory.last_id = self.link.next_transaction_id(self.kept.memory.last_id)
        return self.kept.memory.last_id

    async def serve(self, connection: Connection) -> None:
        """A new connection replaces the old one, which a charger that rebooted has left half open."""
        if not self._is_loaded:
            self.kept.load()
            self._is_loaded = True
        if self._connection:
            self._connection.drop()
        self._connection, self.absence = connection, ""
        self._greet_anew(BOOT_WAIT_S)
        try:
            await connection.serve(self._answer)
        finally:
            if self._connection is connection:
                self._connection = None
                self._greeted.set()
                if connection.misconduct:
                    self.absence = f"It was cut off, as {connection.misconduct}. Restart it."

    def _greet_anew(self, after_s: float) -> None:
        if self._greeting:
            self._greeting.cancel()
        self._greeted.clear()
        self._greeting = self.link.spawn(self._greet(after_s))

    async def _greet(self, after_s: float) -> None:
        await asyncio.sleep(self.link.real_s(after_s))
        present: dict[str, str] = {}
        with contextlib.suppress(DeviceError):
            present = await self._read_configuration()
        for number in list(self.connectors):
            self._told_status.clear()
            with contextlib.suppress(DeviceError):
                if await self.trigger("StatusNotification", number):
                    await happens(self._told_status, self.link.real_s(STATUS_WAIT_S))
        self._greeted.set()
        for connector in self.connectors.values():
            connector.update_soon()
        with contextlib.suppress(DeviceError):
            await self._configure(present)

    async def _read_configuration(self) -> dict[str, str]:
        reply = await self.call("GetConfiguration", {"key": [MEASURANDS, INTERVAL, UNITS]})
        present = {
            text(entry.get("key")): str(entry.get("value") or "").replace(" ", "")
            for entry in tables(reply.get("configurationKey"))
        }
        self.kept.memory.takes_watts = present.get(UNITS, "").lower() in ("power", "w")
        self.kept.save()
        return present

    async def _configure(self, present: dict[str, str]) -> None:
        memory, wanted = self.kept.memory, {}
        if INTERVAL in present and not 0 < (whole(present[INTERVAL]) or 0) <= self.link.settings.report_s:
            wanted[INTERVAL] = str(self.link.settings.report_s)
        needed = (ENERGY, POWER, CURRENT)
        is_lacking = MEASURANDS in present and not set(needed) <= set(present[MEASURANDS].split(","))
        if is_lacking and not self.quirks.fixed_measurands:
            wanted[MEASURANDS] = ",".join(needed)
        for key, value in wanted.items():
            if memory.configured.get(key) != value:
                self.link.check_writable()
                memory.configured[key] = value
                self.kept.save()
                with contextlib.suppress(RefusalError):
                    await self.write("ChangeConfiguration", {"key": key, "value": value}, key)

    def _answer(self, action: str, payload: Payload) -> Payload | None:
        handlers = {
            "BootNotification": self._boot,
            "Heartbeat": lambda _: {"currentTime": stamp(self.link.clock.now())},
            "Authorize": lambda payload: self._verdict(text(payload.get("idTag"))),
            "StatusNotification": self._status,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
            "MeterValues": self._meter,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            **dict.fromkeys(ACKNOWLEDGED, lambda _: {}),
        }
        if action not in handlers:
            return None
        reply = handlers[action](payload)
        self.kept.save()
        return reply

    def _connector(self, payload: Payload) -> Connector | None:
        return self.connectors.get(whole(payload.get("connectorId")) or 0)

    def _boot(self, payload: Payload) -> Payload:
        memory = self.kept.memory
        memory.vendor = text(payload.get("chargePointVendor")) or memory.vendor
        for connector in self.connectors.values():
            connector.limiter.forget()
        self._greet_anew(0)
        return {"status": "Accepted", "currentTime": stamp(self.link.clock.now()), "interval": HEARTBEAT_S}

    def _verdict(self, card: str) -> Payload:
        cards = self.link.settings.cards
        is_ours = card == OWN_CARD and any(each.settings.auto_start for each in self.connectors.values())
        is_known = cards is None or is_ours or card.casefold() in map(str.casefold, cards)
        return {"idTagInfo": {"status": "Accepted" if is_known else "Invalid"}}

    def _status(self, payload: Payload) -> Payload:
        if connector := self._connector(payload):
            connector.hear_status(payload)
            self._told_status.set()
        return {}

    def _start(self, payload: Payload) -> Payload:
        card, connector = text(payload.get("idTag")), self._connector(payload)
        if connector is None:
            # Nothing would limit a socket that the site does not list.
            return {"transactionId": self.new_transaction_id(), "idTagInfo": {"status": "Blocked"}}
        return {"transactionId": connector.hear_start(payload, card), **self._verdict(card)}

    def _stop(self, payload: Payload) -> Payload:
        for connector in self.connectors.values():
            if connector.transaction_id == whole(payload.get("transactionId")):
                connector.hear_stop(payload)
        return {"idTagInfo": {"status": "Accepted"}}

    def _meter(self, payload: Payload) -> Payload:
        if connector := self._connector(payload):
            connector.hear_meter(payload)
        return {}
