"""One socket of a charger: its status, its transaction and its meter."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from drivers.abilities import Abilities
from drivers.link import happens
from drivers.ocpp.connection import Payload, RefusalError
from drivers.ocpp.limiter import Limiter
from drivers.ocpp.memory import ConnectorMemory, Transaction
from drivers.ocpp.profiles import Rate
from drivers.ocpp.settings import ChargerSettings
from drivers.ocpp.values import DRAWING_A, Measured, number, text, whole
from ems.devices import ChargerStatus, DeviceError, Reading

if TYPE_CHECKING:
    from drivers.ocpp.charger import Charger

CHARGING = "Charging"
ACTIVE = (CHARGING, "SuspendedEV", "SuspendedEVSE")
PLUGGED = (*ACTIVE, "Preparing", "Finishing")
STATUSES = (*PLUGGED, "Available", "Reserved", "Unavailable", "Faulted")
OWN_CARD = "predis-ems"
METER_WAIT_S = 2.0

T = TypeVar("T")


class Connector:
    def __init__(self, charger: "Charger", settings: ChargerSettings) -> None:
        self.charger, self.settings, self._link = charger, settings, charger.link
        self.limiter = Limiter(self)
        self._power: Reading[float] | None = None
        self._currents: Reading[tuple[float, ...]] | None = None
        self._energy_wh: float | None = None
        self._car_phases = 0
        self._measured = asyncio.Event()
        self._asked_s = -float("inf")
        self._updating: asyncio.Task[None] | None = None
        self._is_outdated = False
        self.device = Abilities(
            read_charger=self._read_charger,
            read_power_w=self._read_power_w,
            read_currents_a=self._read_currents_a if settings.currents else None,
            set_current_a=self.limiter.set_current_a,
            set_fallback_a=self.limiter.set_fallback_a,
            release=self.limiter.release,
            revert_s=self._link.settings.revert_s,
        )

    def __str__(self) -> str:
        number = self.settings.connector
        return f"{self.charger}" if number == 1 else f"{self.charger}, connector {number},"

    @property
    def memory(self) -> ConnectorMemory:
        return self.charger.kept.memory.connectors.setdefault(self.settings.connector, ConnectorMemory())

    @property
    def transaction(self) -> Transaction | None:
        """The one that is running."""
        latest = self.memory.transaction
        return None if latest is None or latest.is_over else latest

    @property
    def transaction_id(self) -> int | None:
        return self.transaction.id if self.transaction else None

    @property
    def is_active(self) -> bool:
        """Whether a car may draw. Some chargers let one without telling of a transaction."""
        return bool(self.transaction) or self.memory.status in ACTIVE

    def rate(self, of_car: bool = True) -> Rate:
        own = self.settings
        if (own.rate_unit or ("W" if self.charger.kept.memory.takes_watts else "A")) == "A":
            return Rate("A", own.voltage_v, own.phases)
        return Rate("W", own.voltage_v, (of_car and self._car_phases) or own.phases)

    def hear_status(self, payload: Payload) -> None:
        memory, status = self.memory, text(payload.get("status"))
        if status not in STATUSES:
            return
        before, memory.status, memory.fault = memory.status, status, text(payload.get("errorCode"))
        if status != CHARGING:
            self._power = self._currents = None
        if status == "Available":
            # The StopTransaction may have been lost.
            self._end_session()
        if status == "Preparing" != before and self.settings.auto_start and not self.transaction:
            self._link.spawn(self._start_remotely())
        self.update_soon()

    def hear_start(self, payload: Payload, card: str) -> int:
        request = " ".join(text(payload.get(key)) for key in ("timestamp", "meterStart", "idTag"))
        if (running := self.transaction) and running.request == request:  # our answer was lost
            return running.id
        self._end_session()
        self.memory.transaction = Transaction(
            id=self.charger.new_transaction_id(),
            started_s=self._link.clock.now(),
            start_wh=number(payload.get("meterStart")),
            card=card if card != OWN_CARD else None,
            request=request,
        )
        self.update_soon()
        if self.settings.wake_s:
            self._link.spawn(self._end_waking())
        return self.memory.transaction.id

    def hear_stop(self, payload: Payload) -> None:
        if running := self.transaction:
            running.is_over, running.stop_wh = True, number(payload.get("meterStop"))
            self._power = self._currents = None

    def hear_meter(self, payload: Payload) -> None:
        memory, now_s = self.memory, self._link.clock.now()
        named_id, known = whole(payload.get("transactionId")), memory.transaction
        if named_id and named_id > 0 and named_id != self.transaction_id:
            if named_id in (memory.ended_id, known and known.id) or memory.status not in ("", *ACTIVE):
                return  # stored while it was offline, of a car that has left
            # It began under another server, or ours has lost its state folder.
            self._end_session()
            memory.transaction = Transaction(id=named_id, started_s=now_s)
            self.update_soon()
        measured = Measured.of(payload.get("meterValue"), self.settings.voltage_v)
        if measured.energy_wh is not None and (running := self.transaction):
            self._energy_wh = measured.energy_wh
            # Some meters count from 0 in each session, whatever they gave as its start.
            if running.start_wh is None or measured.energy_wh < running.start_wh - 1000:
                running.start_wh = measured.energy_wh if running.start_wh is None else 0.0
        if measured.power_w is not None:
            self._power = Reading(measured.power_w, now_s)
            self._measured.set()
        if measured.currents_a is not None:
            self._currents = Reading(measured.currents_a, now_s)
            if (phases := sum(current_a > DRAWING_A for current_a in measured.currents_a)) not in (
                0,
                self._car_phases,
            ):
                self._car_phases = phases
                self.update_soon()

    def _end_session(self) -> None:
        memory = self.memory
        if memory.transaction:
            memory.ended_id = memory.transaction.id
        memory.transaction, self._energy_wh, self._car_phases = None, None, 0

    def update_soon(self) -> None:
        """One update at a time, however many messages call for one."""
        self._is_outdated = True
        if not self._link.context.read_only and (self._updating is None or self._updating.done()):
            self._updating = self._link.spawn(self._update())

    async def _update(self) -> None:
        while self._is_outdated:
            self._is_outdated = False
            # The daemon's next command meets the same failure, and reports it.
            with contextlib.suppress(DeviceError):
                await self.limiter.update()

    async def _end_waking(self) -> None:
        await self._link.clock.sleep(self.settings.wake_s)
        self.update_soon()

    async def _start_remotely(self) -> None:
        request = {"connectorId": self.settings.connector, "idTag": OWN_CARD}
        with contextlib.suppress(DeviceError):
            await self.charger.ready()
            await self.charger.write("RemoteStartTransaction", request, "start")

    async def _status(self) -> str:
        await self.charger.ready()
        if not self.memory.status and not self.transaction:
            raise DeviceError(f"{self} has not told its status. Check `connector`, or restart the charger.")
        return self.memory.status or CHARGING

    async def _read_charger(self) -> Reading[ChargerStatus]:
        status, now_s = await self._status(), self._link.clock.now()
        if status == "Faulted":
            raise DeviceError(f"{self} reports the fault {self.memory.fault!r}. See its manual.")
        if (session := self.memory.transaction) is None:
            return Reading(ChargerStatus(status in PLUGGED), now_s)
        end_wh = self._energy_wh if session.stop_wh is None else session.stop_wh
        start_wh = session.start_wh
        session_kwh = None if end_wh is None or start_wh is None else max(end_wh - start_wh, 0.0) / 1000
        is_plugged = status in PLUGGED or not session.is_over
        return Reading(ChargerStatus(is_plugged, session_kwh, session.card or None, str(session.id)), now_s)

    async def _read_power_w(self) -> Reading[float]:
        return await self._read_meter(0.0, lambda: self._power, "Have it send Power.Active.Import")

    async def _read_currents_a(self) -> Reading[tuple[float, ...]]:
        idle: tuple[float, ...] = (0.0,) * self.settings.phases
        return await self._read_meter(
            idle, lambda: self._currents, "Have it send Current.Import, or write `currents = false`"
        )

    async def _read_meter(self, idle: T, latest: Callable[[], Reading[T] | None], fix: str) -> Reading[T]:
        """A charger that is idle sends no zero, so its status decides."""
        if await self._status() == CHARGING:
            await self._ask_meter(latest())
        if await self._status() != CHARGING:
            return Reading(idle, self._link.clock.now())
        if (reading := latest()) is None:
            raise DeviceError(f"{self} is charging, and has sent no meter value for this. {fix}.")
        return reading

    async def _ask_meter(self, reading: Reading[Any] | None) -> None:
        now_s, report_s = self._link.clock.now(), self._link.settings.report_s
        if reading and abs(now_s - reading.time_s) <= 2 * report_s:
            return
        if abs(now_s - self._asked_s) >= report_s:
            self._asked_s = now_s
            self._measured.clear()
            with contextlib.suppress(RefusalError):
                await self.charger.trigger("MeterValues", self.settings.connector)
        await happens(self._measured, self._link.real_s(METER_WAIT_S))
