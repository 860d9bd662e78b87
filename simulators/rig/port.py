"""A link that serves a byte stream: on a loopback socket, or on a pty that stands in for a serial port."""

import asyncio
import os
import tty
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import cast
from urllib.parse import urlsplit

from ems.errors import InputError
from simulators.rig.link import FakeLink, Send, loopback

Feed = Callable[[bytes], None]
MOST_UNSENT_BYTES = 2**16


def buffered(take: Callable[[bytes, Send], int], send: Send) -> Feed:
    """`take` answers the first packet, and returns how many bytes it used: 0 while that is not whole."""
    unread = bytearray()

    def feed(data: bytes) -> None:
        unread.extend(data)
        while unread and (used := take(bytes(unread), send)):
            del unread[:used]

    return feed


class SocketPort:
    def __init__(self, host: str, port: int, where: str) -> None:
        self._host, self._port, self._where = loopback(host, where), port, where
        self.place = f"{self._host}:{port}"
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Transport] = set()

    async def open(self, connect: Callable[[Send], Feed]) -> None:
        loop = asyncio.get_running_loop()
        try:
            self._server = await loop.create_server(
                lambda: _Client(connect, self._clients), self._host, self._port
            )
        except OSError as error:
            raise InputError(
                f"{self._where}: cannot listen on {self.place} ({os.strerror(error.errno or 0)}). "
                "Stop whatever uses that port, or choose another."
            ) from None

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in list(self._clients):
            client.abort()


class _Client(asyncio.Protocol):
    def __init__(self, connect: Callable[[Send], Feed], clients: set[asyncio.Transport]) -> None:
        self._connect, self._clients = connect, clients

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._clients.add(self._transport)
        self._feed = self._connect(self._send)

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        self._feed(data)

    def _send(self, data: bytes) -> None:
        if not self._transport.is_closing() and self._transport.get_write_buffer_size() < MOST_UNSENT_BYTES:
            self._transport.write(data)


class PtyPort:
    """`path` becomes a link to the pty, and goes away when it is unplugged, as under /dev/serial."""

    def __init__(self, path: Path, where: str) -> None:
        self._path, self._where, self.place = path, where, str(path)
        self._ends: tuple[int, int] | None = None
        left_by_a_rig = path.is_symlink() and str(path.readlink()).startswith(("/dev/pts/", "/dev/ttys"))
        if path.parent.resolve().is_relative_to("/dev") or (os.path.lexists(path) and not left_by_a_rig):
            raise InputError(
                f"{where}: the rig will not take the place of {path}. In a copy of the site, name a path "
                'that is free, such as "radio.tty", or "socket://127.0.0.1:PORT".'
            )

    async def open(self, connect: Callable[[Send], Feed]) -> None:
        self._ends = ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.unlink(missing_ok=True)
            self._path.symlink_to(os.ttyname(theirs))
        except OSError as error:
            raise InputError(
                f"{self._where}: cannot make {self._path} ({error.strerror}). Choose another path."
            ) from None
        feed = connect(self._send)
        asyncio.get_running_loop().add_reader(ours, lambda: feed(os.read(ours, 4096)))

    def _send(self, data: bytes) -> None:
        if self._ends:
            with suppress(BlockingIOError):  # nobody is reading
                os.write(self._ends[0], data)

    def close(self) -> None:
        if self._ends:
            asyncio.get_running_loop().remove_reader(self._ends[0])
            with suppress(OSError):
                self._path.unlink()
            for end in self._ends:
                os.close(end)
            self._ends = None


class StreamLink(FakeLink):
    listens = True
    port: SocketPort | PtyPort

    def serve_on(self, address: str) -> None:
        """A serial port's path, or `socket://HOST:PORT`."""
        if "://" not in address:
            self.port = PtyPort(self.bench.site.folder / address, self.where)
        elif (url := urlsplit(address)).scheme == "socket" and url.hostname and url.port:
            self.port = SocketPort(url.hostname, url.port, self.where)
        else:
            raise InputError(
                f"{self.where}: the rig cannot serve '{address}'. Write socket://127.0.0.1:PORT."
            )
        self.place = self.port.place

    @abstractmethod
    def session(self, send: Send) -> Feed:
        """For one client: what takes its bytes."""

    async def plug_in(self) -> None:
        await self.port.open(self._connect)

    async def unplug(self) -> None:
        self.port.close()

    def _connect(self, send: Send) -> Feed:
        feed = self.session(send)

        def hear(data: bytes) -> None:
            self.bench.on_contact()
            feed(data)

        return hear
