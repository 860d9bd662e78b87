"""A link over a stream of bytes: a serial port, or `socket://HOST:PORT`."""

import asyncio
import errno
import socket
import termios
from abc import abstractmethod
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo
from serial_asyncio_fast import open_serial_connection

from drivers.link import Link, LinkSettings, reason
from ems.devices import DeviceError, DriverContext

_HINTS = {
    errno.ENOENT: "Plug it in, and look for its name in /dev/serial/by-id.",
    errno.EACCES: "Add this user to the group that owns the port, usually 'dialout'.",
    errno.EAGAIN: "Another program has the port open. Stop it.",
    errno.EBUSY: "Another program has the port open. Stop it.",
}


def _port_name(port: str, info: ValidationInfo) -> str:
    if "://" not in port:
        return str((info.context or {})["folder"] / port)
    url = urlsplit(port)
    if url.scheme != "socket" or not url.hostname or not url.port:
        raise ValueError(f'\'{port}\' is not a port. Write "/dev/ttyUSB0" or "socket://HOST:PORT"')
    return port


PortName = Annotated[str, Field(min_length=1), AfterValidator(_port_name)]
Baud = Annotated[int, Field(ge=300, le=4_000_000)]


class StreamLink(Link):
    """Opens the port, passes its bytes to `_receive`, and runs `_converse` beside that."""

    def __init__(self, settings: LinkSettings, context: DriverContext, port: str, baud: int) -> None:
        super().__init__(settings, context)
        self.port, self._baud = port, baud
        self._writer: asyncio.StreamWriter | None = None

    @abstractmethod
    async def _converse(self) -> None:
        """Greet the device, call `_mark_up`, and raise `DeviceError` when the port should be opened anew."""

    @abstractmethod
    def _receive(self, data: bytes) -> None: ...

    @abstractmethod
    def _fall_quiet(self) -> None:
        """No more bytes are coming for now, so a half-received frame will never be finished."""

    def write(self, data: bytes) -> None:
        if self._writer is None:
            raise DeviceError(f"{self.port} has just been lost. Check its cable and power.")
        self._writer.write(data)

    async def _serve(self) -> None:
        reader, writer = await self._open()
        self._writer = writer
        tasks = [asyncio.create_task(self._listen(reader)), asyncio.create_task(self._converse())]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            self._writer = None
            if not writer.is_closing():
                writer.transport.abort()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, writer.wait_closed(), return_exceptions=True)
            self._fall_quiet()

    async def _open(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if is_socket(self.port):
            return await self._open_socket()
        try:
            return await open_serial_connection(url=self.port, exclusive=True, baudrate=self._baud)
        except (OSError, ValueError, termios.error) as error:
            hint = _HINTS.get(getattr(error, "errno", 0), "Check that it is a serial port, and its speed.")
            raise DeviceError(f"{self.port} cannot be opened ({reason(error)}). {hint}") from None

    async def _open_socket(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        url = urlsplit(self.port)
        try:
            async with asyncio.timeout(max(self.timeout_s, 2)):
                reader, writer = await asyncio.open_connection(url.hostname, url.port)
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"{url.netloc} cannot be reached ({reason(error)}). Check its address, power and network."
            ) from None
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return reader, writer

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        quiet_s = None
        while True:
            try:
                async with asyncio.timeout(quiet_s) as wait:
                    data = await reader.read(4096)
            except OSError as error:
                if not wait.expired():
                    raise DeviceError(
                        f"{self.port} was lost ({reason(error)}). Check its cable and power."
                    ) from None
                self._fall_quiet()
                quiet_s = None
                continue
            if not data:
                raise DeviceError(f"{self.port} hung up. It may be restarting, or serve one client only.")
            self._receive(data)
            quiet_s = self.timeout_s / 4


def is_socket(port: str) -> bool:
    return port.startswith("socket://")
