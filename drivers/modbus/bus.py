"""A Modbus connection. One request is in flight at a time, and after any doubt it is opened anew."""

import asyncio
import contextlib
import logging
import termios
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator
from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from drivers.link import Link, LinkSettings, PortNumber
from drivers.stream import Baud
from ems.devices import DeviceError, DriverContext
from ems.site.table import NonNegative, Positive, SitePath

TableName = Literal["holding", "input", "coil", "discrete"]
Request = Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, BUSY = 1, 2, 3, 6
BUSY_TRIES = 4
# Enough for a Huawei, which ignores requests for 1.5 s after it takes a connection.
TRIAL_PAUSE_S = 2.0
_NO_DEVICE = "the gateway gets no answer from it. Check `unit`, its wiring, and that it is awake"
_REFUSALS = {
    ILLEGAL_FUNCTION: "it does not offer that function. Check `table`, and that Modbus control is enabled",
    ILLEGAL_ADDRESS: "no such address. Check `profile`. Addresses count from 0, and a manual's from 1",
    ILLEGAL_VALUE: "it does not take that value. Check `scale` and `type`",
    BUSY: "it is busy. Let no other client use it",
    10: _NO_DEVICE,
    11: _NO_DEVICE,
}
_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}

# It logs each failed attempt, all night for a sleeping inverter. A DeviceError says the same, once.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)


class BusSettings(LinkSettings):
    host: str | None = Field(None, min_length=1)
    port: PortNumber = 502
    framing: Literal["tcp", "rtu"] = "tcp"
    serial: SitePath | None = None
    baud: Baud = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Literal[1, 2] = 1
    timeout_s: Positive = 3
    connect_pause_s: NonNegative | None = Field(None, le=60)

    @model_validator(mode="after")
    def _one_medium(self) -> Self:
        if (self.host is None) == (self.serial is None):
            raise ValueError("give either `host`, for Modbus TCP, or `serial`, for Modbus RTU")
        return self


class RefusalError(DeviceError):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

    @property
    def is_lasting(self) -> bool:
        """Whether it is about the request, so that asking again would not help."""
        return self.code in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE)


class Bus(Link):
    def __init__(self, settings: BusSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._settings = settings
        self.where = str(settings.serial or f"{settings.host}:{settings.port}")
        self._client: ModbusBaseClient | None = None
        self._turn, self._lost = asyncio.Lock(), asyncio.Event()
        self._silent_at_s: dict[int, float] = {}
        self._pause_s, self._connected_at_s = settings.connect_pause_s or 0.0, 0.0
        self._has_answered = False
        self.single_writes: set[tuple[int, int]] = set()
        """The units and addresses that take function 6, and refuse 16."""

    def pause_after_connecting(self, seconds: float) -> None:
        """At least this long, unless the link's own setting says otherwise."""
        if self._settings.connect_pause_s is None:
            self._pause_s = max(self._pause_s, min(seconds, 60))

    async def ask(
        self, unit: int, request: Request, fits: Callable[[ModbusPDU], bool], is_write: bool
    ) -> ModbusPDU:
        """The reply, or the device's refusal. `fits` tells whether a reply belongs to this request."""
        await self._outwait_late_reply(unit)
        queued_s = time.monotonic()
        async with self._turn:
            await self.ready()
            # One time-out answers all the reads that were waiting for that unit, so others get their turn.
            if self._silent_at_s.get(unit, 0) > queued_s and not is_write:
                raise self._silence(unit)
            await self._outwait_late_reply(unit)
            reply = await self._exchange(unit, request)
            if reply.isError() or fits(reply):
                return reply
            self._disconnect()
            raise DeviceError(
                f"Unit {unit} on {self.where} answered an earlier request, so the connection is opened anew. "
                "If it lasts, raise `timeout_s`, and let no other client use the bus."
            )

    async def _outwait_late_reply(self, unit: int) -> None:
        """A serial reply names no request, and reopening the port does not stop one that is on its way."""
        wait_s = self._silent_at_s.get(unit, 0) + self.timeout_s - time.monotonic()
        if wait_s > 0 and (self._settings.serial or self._settings.framing == "rtu"):
            await asyncio.sleep(wait_s)

    async def _exchange(self, unit: int, request: Request) -> ModbusPDU:
        client = await self._connected_client()
        if self._settings.serial:
            # RTU frames are told apart by a silence of 3.5 characters.
            await asyncio.sleep(max(3.5 * 11 / self._settings.baud, 0.002))
        if (wait_s := self._connected_at_s + self.real_s(self._pause_s) - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        try:
            async with asyncio.timeout(self.timeout_s):
                reply = await request(client)
        except (ModbusException, OSError):
            if not self._has_answered and self._settings.host and self._settings.framing == "tcp":
                self.pause_after_connecting(min(TRIAL_PAUSE_S, 2 * self._settings.timeout_s))
            self._silent_at_s[unit] = time.monotonic()
            self._disconnect()
            raise self._silence(unit) from None
        except asyncio.CancelledError:
            self._silent_at_s[unit] = time.monotonic()
            self._disconnect()
            raise
        self._has_answered = True
        return reply

    def _silence(self, unit: int) -> DeviceError:
        wiring = "`baud`, `parity`, the A and B wires" if self._settings.serial else "`framing`"
        return DeviceError(
            f"Unit {unit} on {self.where} does not answer. Check `unit`, {wiring}, and that it is awake."
        )

    async def _connected_client(self) -> ModbusBaseClient:
        if self._client and self._client.connected:
            return self._client
        self._disconnect()
        own = self._settings
        patience_s = max(self.timeout_s, 2)
        if own.serial:
            hint = "cannot be opened. Check that it is plugged in and free, `parity`, and this user's rights"
            self._client = AsyncModbusSerialClient(
                str(own.serial),
                baudrate=own.baud,
                parity=own.parity,
                stopbits=own.stop_bits,
                timeout=patience_s,
                retries=0,
                reconnect_delay=0,
            )
        else:
            hint = (
                "cannot be reached. Check `host` and `port`, that Modbus TCP is enabled, and that it is awake"
            )
            framer = FramerType.RTU if own.framing == "rtu" else FramerType.SOCKET
            self._client = AsyncModbusTcpClient(
                str(own.host), port=own.port, framer=framer, timeout=patience_s, retries=0, reconnect_delay=0
            )
        client = self._client
        with contextlib.suppress(ValueError, termios.error):
            if await client.connect():
                self._connected_at_s = time.monotonic()
                return client
        self._lost.set()
        raise DeviceError(f"{self.where} {hint}.")

    def _disconnect(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _serve(self) -> None:
        try:
            # Requests reconnect for themselves. When one cannot, back-off takes over here.
            while True:
                await self._connected_client()
                self._lost.clear()
                self._mark_up()
                await self._lost.wait()
                self._problem = f"{self.where} has been lost. Check its cable and power."
        finally:
            self._disconnect()


@dataclass(frozen=True)
class Unit:
    """One device on a bus."""

    bus: Bus
    number: int

    def __str__(self) -> str:
        return f"Unit {self.number} on {self.bus.where}"

    @property
    def label(self) -> str:
        return f"unit {self.number}"

    async def read(self, table: TableName, address: int, count: int) -> list[int]:
        in_bits = table in ("coil", "discrete")
        reply = await self._ask(
            f"to read {table} {address}",
            lambda client: getattr(client, _READERS[table])(address, count=count, device_id=self.number),
            lambda reply: len(reply.bits) >= count if in_bits else len(reply.registers) == count,
        )
        return [int(bit) for bit in reply.bits[:count]] if in_bits else list(reply.registers)

    async def write(self, table: TableName, address: int, words: Sequence[int], name: str = "") -> None:
        """One value, or with a `name`, SunSpec points of one register each."""
        self.bus.check_writable()
        self.bus.writes.count(self.label, name or f"{table} {address}")
        if table == "coil":
            await self._send("write_coil", table, address, bool(words[0]))
            return
        if (self.number, address) not in self.bus.single_writes:
            try:
                await self._send("write_registers", table, address, list(words))
                return
            except RefusalError as refusal:
                # Some refuse function 16 as unknown, and a Kostal as a wrong address.
                if refusal.code not in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS) or (len(words) > 1 and not name):
                    raise
        for offset, word in enumerate(words):
            await self._send("write_register", table, address + offset, word)
        self.bus.single_writes.add((self.number, address))

    async def _send(self, method: str, table: TableName, address: int, value: object) -> None:
        await self._ask(
            f"to write {table} {address}",
            lambda client: getattr(client, method)(address, value, device_id=self.number),
            lambda reply: reply.address == address,
            is_write=True,
        )

    async def _ask(
        self, purpose: str, request: Request, fits: Callable[[ModbusPDU], bool], is_write: bool = False
    ) -> ModbusPDU:
        for attempt in range(BUSY_TRIES):
            if attempt:
                await asyncio.sleep(attempt * self.bus.timeout_s / 20)
            reply = await self.bus.ask(self.number, request, fits, is_write)
            if not reply.isError():
                return reply
            if reply.exception_code != BUSY:
                break
        code = reply.exception_code
        why = _REFUSALS.get(code, "it reports a failure. Check `unit`")
        raise RefusalError(f"{self} refuses {purpose} (exception {code}): {why}.", code)
