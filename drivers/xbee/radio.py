"""The coordinator on its port. A request is a future, keyed by the number that its reply will carry."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Literal

from drivers.link import LinkSettings
from drivers.stream import Baud, PortName, StreamLink
from drivers.xbee import frames, zcl
from drivers.xbee.frames import AtReply, Delivery, Message, ModemStatus
from ems.devices import DeviceError, DriverContext
from ems.site.table import Positive

OWN_ENDPOINT = 1
MOST_AT_ONCE = 4
"""The radio's serial buffer holds only a few frames."""
_OUT_OF_REACH = "Check that it has power, is in range, and has joined this network (`ems pair --join`)."
_UNDELIVERED = {
    0x02: "the radio channel is busy. Move the radio away from Wi-Fi equipment.",
    0x15: "it has no such endpoint. Check `endpoint`.",
    0x22: "the radio has no network. Check that it is the coordinator (CE=1).",
    0x24: f"its address is not on the network. Check `address`. {_OUT_OF_REACH}",
}


class RadioSettings(LinkSettings):
    port: PortName
    baud: Baud = 9600
    api_mode: Literal[1, 2] = 2
    timeout_s: Positive = 6


class Radio(StreamLink):
    def __init__(self, settings: RadioSettings, context: DriverContext) -> None:
        super().__init__(settings, context, settings.port, settings.baud)
        self.listeners: defaultdict[int, list[Callable[[Message], None]]] = defaultdict(list)
        """Who hears a device's reports, samples and announcements, by its address."""
        self._api_mode = settings.api_mode
        self._deframer = frames.Deframer(escaped=settings.api_mode == 2)
        self._address, self._passes_zigbee = 0, False
        self._frame_ids, self._sequences = itertools.cycle(range(1, 256)), itertools.cycle(range(256))
        self._pending: dict[Hashable, asyncio.Future[Any]] = {}
        self._short_addresses: dict[int, int] = {}
        self._window = asyncio.Semaphore(MOST_AT_ONCE)
        self._in_doubt = asyncio.Event()
        self._frames_heard = 0
        self._announced: list[int] | None = None

    async def remote_at(self, address: int, command: bytes, value: bytes = b"") -> bytes:
        await self.ready()
        frame_id = next(self._frame_ids)
        data = frames.remote_at(frame_id, address, command, value)
        reply = await self._exchange(data, (frame_id, command), address)
        if reply is None or reply.status == 4:
            raise DeviceError(f"{show(address)} does not answer. {_OUT_OF_REACH}")
        if reply.status:
            raise DeviceError(f"{show(address)} refuses {command.decode()}. Is it a Digi Smart Plug?")
        return bytes(reply.value)

    async def request(self, address: int, endpoint: int, cluster: int, frame: zcl.Frame) -> zcl.Frame:
        sequence = next(self._sequences)
        payload = replace(frame, sequence=sequence).encode()
        message = Message(address, endpoint, cluster, zcl.HOME_AUTOMATION, payload)
        return await self._ask(message, cluster, sequence)

    async def bind(self, address: int, endpoint: int, cluster: int) -> None:
        """Ask a device to send a cluster's reports here."""
        sequence = next(self._sequences)
        payload = bytes([sequence]) + zcl.bind(address, endpoint, cluster, self._address, OWN_ENDPOINT)
        await self._ask(Message(address, 0, zcl.BIND, zcl.ZDO, payload), zcl.BIND | zcl.ZDO_REPLY, sequence)

    async def permit_join(self, seconds: float) -> list[str]:
        """Open the network for a while. Returns the addresses that announced themselves."""
        self.check_writable()
        await self.ready()
        announced = self._announced = []
        try:
            while seconds > 0:
                # 255 would leave it open for ever. Any less, and the radio closes it even if we die.
                await self._set_joining(round(min(seconds + 1, 254)))
                await self.clock.sleep(min(seconds, 250))
                seconds -= 250
        finally:
            self._announced = None
            await self._set_joining(0)
        return [show(address) for address in dict.fromkeys(announced)]

    async def _set_joining(self, seconds: int) -> None:
        await self._at(b"NJ", bytes([seconds]))
        await self._at(b"AC")

    async def _at(self, command: bytes, value: bytes = b"") -> int:
        if value:
            self.writes.count("coordinator", command.decode())
        frame_id = next(self._frame_ids)
        reply = await self._exchange(frames.at(frame_id, command, value), (frame_id, command), sends=4)
        if reply is None:
            raise DeviceError(
                f"no XBee answers on {self.port}. Check `baud`, and that it is in API mode "
                f"(AP={self._api_mode}, as `api_mode` says)."
            )
        if reply.status:
            raise DeviceError(f"the XBee refuses {command.decode()}. It needs Zigbee coordinator firmware.")
        return int.from_bytes(reply.value)

    async def _ask(self, message: Message, reply_cluster: int, sequence: int) -> Any:
        await self.ready()
        if not self._passes_zigbee:
            raise DeviceError("The XBee hides Zigbee replies. Set AO=1 on it: a dry run or a probe does not.")
        key = (message.address, message.profile, reply_cluster, sequence)
        reply = await self._exchange(self._frame_for(message, next(self._frame_ids)), key, message.address)
        if reply is not None and not isinstance(reply, Delivery):
            return reply
        self._short_addresses.pop(message.address, None)
        if reply is None:
            raise DeviceError(
                f"{show(message.address)} does not answer. {_OUT_OF_REACH} Then try another `cluster`."
            )
        why = _UNDELIVERED.get(
            reply.status, f"delivery failed with status {reply.status:02X}. {_OUT_OF_REACH}"
        )
        raise DeviceError(f"{show(message.address)} cannot be reached: {why}")

    def _frame_for(self, message: Message, frame_id: int) -> bytes:
        # With the short address, the radio need not broadcast to find the device.
        short = self._short_addresses.get(message.address, frames.UNKNOWN_SHORT_ADDRESS)
        own_endpoint = OWN_ENDPOINT if message.endpoint else 0
        return frames.transmit(frame_id, replace(message, short_address=short), own_endpoint)

    async def _exchange(self, data: bytes, key: Hashable, address: int | None = None, sends: int = 2) -> Any:
        """The reply, a failed `Delivery`, or None. Every request is safe to repeat, so it is sent again."""
        future = asyncio.get_running_loop().create_future()
        keys = (key, data[1])
        heard, wait_s = self._frames_heard, self.timeout_s / sends
        try:
            for _ in range(sends):
                # A silent device gives up its place early, so that it holds nobody up.
                async with self._window:
                    self._pending.update(dict.fromkeys(keys, future))
                    self._send(data)
                    await asyncio.wait([future], timeout=wait_s / 8)
                await asyncio.wait([future], timeout=wait_s * 7 / 8)
                if future.done():
                    return future.result()
        finally:
            for stale in keys:
                if self._pending.get(stale) is future:
                    del self._pending[stale]
        if address is not None and heard == self._frames_heard:
            self._in_doubt.set()
        return None

    def _send(self, data: bytes) -> None:
        self.write(frames.encode(data, escaped=self._api_mode == 2))

    async def _converse(self) -> None:
        while True:
            self._in_doubt.clear()
            await self._greet()
            self._mark_up()
            await self._in_doubt.wait()

    async def _greet(self) -> None:
        if (mode := await self._at(b"AP")) != self._api_mode:
            raise DeviceError(f"the XBee on {self.port} is in API mode {mode}. Write `api_mode = {mode}`.")
        if status := await self._at(b"AI"):
            raise DeviceError(
                f"the XBee on {self.port} has no network (AI={status:02X}). Make it the coordinator (CE=1)."
            )
        self._address = await self._at(b"SH") << 32 | await self._at(b"SL")
        self._passes_zigbee = bool(await self._at(b"AO"))
        if not self._passes_zigbee and not self.context.read_only:
            await self._at(b"AO", b"\x01")
            self._passes_zigbee = True
        # From the factory it is always open, and the usual link key is public.
        if self._announced is None and not self.context.read_only and await self._at(b"NJ"):
            await self._set_joining(0)

    def _receive(self, data: bytes) -> None:
        self._dispatch(self._deframer.feed(data))

    def _fall_quiet(self) -> None:
        self._dispatch(self._deframer.flush())

    def _dispatch(self, found: list[bytes]) -> None:
        self._frames_heard += len(found)
        for frame in map(frames.parse, found):
            match frame:
                case AtReply():
                    self._resolve((frame.frame_id, frame.command), frame)
                case Delivery() if frame.status:
                    self._resolve(frame.frame_id, frame)
                case ModemStatus():
                    # After a reset it has forgotten AO.
                    self._in_doubt.set()
                case Message():
                    self._on_message(frame)

    def _resolve(self, key: Hashable, reply: object) -> None:
        if (future := self._pending.get(key)) and not future.done():
            future.set_result(reply)

    def _on_message(self, message: Message) -> None:
        key = (message.address, message.profile, message.cluster)
        if message.address in self.listeners:
            self._short_addresses[message.address] = message.short_address
        if message.profile == zcl.ZDO and message.cluster == zcl.ANNOUNCE and len(message.payload) >= 11:
            message = replace(message, address=int.from_bytes(message.payload[3:11], "little"))
            if self._announced is not None:
                self._announced.append(message.address)
        elif message.profile == zcl.ZDO and message.payload:
            self._resolve((*key, message.payload[0]), message.payload)
        elif message.profile == zcl.HOME_AUTOMATION and (frame := zcl.parse(message.payload)):
            if frame.command != zcl.REPORT:
                self._resolve((*key, frame.sequence), frame)
            elif frame.wants_response and self._writer:
                self._send(self._frame_for(replace(message, payload=zcl.acknowledge(frame).encode()), 0))
        for listener in self.listeners.get(message.address, ()):
            listener(message)


def show(address: int) -> str:
    return address.to_bytes(8).hex(":").upper()
