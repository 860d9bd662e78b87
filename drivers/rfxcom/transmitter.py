"""The two RFXCOM dialects. Each sends one command at a time, and pauses after it."""

import asyncio
import itertools
from abc import abstractmethod
from collections.abc import Callable
from typing import Literal

from drivers.link import LinkSettings
from drivers.rfxcom import packets
from drivers.rfxcom.packets import Address
from drivers.stream import Baud, PortName, StreamLink, is_socket
from ems.devices import DeviceError, DriverContext
from ems.site.table import NonNegative, Positive

MOST_SILENCES = 3
"""Commands in a row with no acknowledgement, before the transmitter is started again."""
GREETING_SENDS = 4


class TransmitterSettings(LinkSettings):
    port: PortName
    dialect: Literal["rfxtrx", "lan"] = "rfxtrx"
    baud: Baud | None = None
    gap_s: NonNegative = 1.5
    boot_s: NonNegative | None = None
    receiver: bool = False
    timeout_s: Positive = 8


class Transmitter(StreamLink):
    default_baud: int

    def __init__(self, settings: TransmitterSettings, context: DriverContext) -> None:
        super().__init__(settings, context, settings.port, settings.baud or self.default_baud)
        self._settings = settings
        has_bootloader = settings.dialect == "rfxtrx" and not is_socket(settings.port)
        self._boot_s = 5.5 * has_bootloader if settings.boot_s is None else settings.boot_s
        self._turn, self._lost = asyncio.Lock(), asyncio.Event()
        self._awaited: tuple[Callable[[bytes], bool], asyncio.Future[bytes]] | None = None
        self._silences = 0

    @abstractmethod
    async def _greet(self) -> None: ...

    @abstractmethod
    async def _transmit(self, address: Address, on: bool) -> bool:
        """Whether the transmitter acknowledged it."""

    @property
    def _first_attempt_s(self) -> float:
        return self._boot_s / self.clock.speed + max(self.timeout_s + 1, 5)

    async def send(self, address: Address, on: bool) -> None:
        self.check_writable()
        await self._turn.acquire()
        try:
            await self.ready()
        except BaseException:
            self._turn.release()
            raise
        try:
            self._silences = 0 if await self._transmit(address, on) else self._silences + 1
        finally:
            pause = self.spawn(self.clock.sleep(self._settings.gap_s))
            pause.add_done_callback(lambda _: self._turn.release())
        if self._silences >= MOST_SILENCES:
            self._lost.set()
        if self._silences:
            raise DeviceError(f"The RFXCOM on {self.port} did not acknowledge a command. Check its cable.")

    async def _converse(self) -> None:
        self._lost.clear()
        self._silences = 0
        await asyncio.sleep(self._boot_s / self.clock.speed)
        await self._greet()
        self._mark_up()
        await self._lost.wait()
        raise DeviceError(f"the RFXCOM on {self.port} has stopped answering. Check its cable and power.")

    async def _ask(self, data: bytes, is_reply: Callable[[bytes], bool], sends: int = 1) -> bytes | None:
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._awaited = (is_reply, reply)
        for _ in range(sends):
            self.write(data)
            await asyncio.wait([reply], timeout=self.timeout_s / sends)
            if reply.done():
                return reply.result()
        return None

    async def _expect(self, data: bytes, is_reply: Callable[[bytes], bool]) -> bytes:
        if reply := await self._ask(data, is_reply, GREETING_SENDS):
            return reply
        raise DeviceError(
            f"no RFXCOM answers on {self.port} in the dialect '{self._settings.dialect}'. Check `dialect` "
            "(an RFXtrx is 'rfxtrx', an older transmitter 'lan') and `baud`."
        )

    def _offer(self, replies: list[bytes]) -> None:
        if self._awaited:
            is_reply, awaited = self._awaited
            if not awaited.done() and (reply := next(filter(is_reply, replies), None)):
                awaited.set_result(reply)


class Rfxtrx(Transmitter):
    default_baud = 38400

    def __init__(self, settings: TransmitterSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._splitter, self._sequences = packets.Splitter(), itertools.cycle(range(256))

    async def _greet(self) -> None:
        self.write(packets.RESET)
        await asyncio.sleep(max(0.4 / self.clock.speed, 0.05))
        self._splitter.flush()
        status = await self._expect(
            packets.GET_STATUS, lambda reply: len(reply) >= 14 and reply[1:3] == bytes([packets.INTERFACE, 0])
        )
        if status[5] == 0x52:
            raise DeviceError(f"the RFXCOM on {self.port} can only receive. Use a transceiver.")
        # Old firmware does not know this command, and transmits without it.
        await self._ask(packets.START_RECEIVER, lambda reply: reply[1] == packets.INTERFACE, GREETING_SENDS)

    async def _transmit(self, address: Address, on: bool) -> bool:
        sequence = next(self._sequences)
        response = bytes([packets.TRANSMITTER, 0x01, sequence])
        reply = await self._ask(
            packets.rfxtrx_command(address, on, sequence), lambda got: got[1:4] == response
        )
        if reply and reply[4] > 1:
            raise DeviceError(
                f"The RFXCOM on {self.port} refused to transmit (code {reply[4]}). If it lasts, replug it."
            )
        return reply is not None

    def _receive(self, data: bytes) -> None:
        self._offer(self._splitter.feed(data))

    def _fall_quiet(self) -> None:
        self._offer(self._splitter.flush())


class LanTransmitter(Transmitter):
    default_baud = 4800

    @property
    def _mode(self) -> bytes:
        """The command that sets the mode, which is also every acknowledgement."""
        return b"\x33" if self._settings.receiver else b"\x37"

    async def _greet(self) -> None:
        await self._expect(b"\xf0\x30" * 2, lambda _version: True)
        await self._expect((b"\xf0" + self._mode) * 2, self._mode.__eq__)

    async def _transmit(self, address: Address, on: bool) -> bool:
        return await self._ask(packets.lan_command(address, on), self._mode.__eq__) is not None

    def _receive(self, data: bytes) -> None:
        self._offer([bytes([byte]) for byte in data])

    def _fall_quiet(self) -> None:
        """Its replies are single bytes, so none is ever half received."""
