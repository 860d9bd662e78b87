"""The far end of a link, on a real pty or socket, and a way to run a driver against it."""

import asyncio
import contextlib
import itertools
import os
import tty
from pathlib import Path

from hypothesis import strategies as st

from ems import devices
from ems.clock import SystemClock
from ems.devices import DeviceError, DriverContext
from tests.support import free_port, until

PROTOCOLS = (
    "PowerMeter BatterySensor Thermometer Switch SwitchSensor TimedSwitch PowerControl Reverting Releasable"
)
cut_points = st.lists(st.integers(0, 700), max_size=12)


def offers(device):
    return {name for name in PROTOCOLS.split() if isinstance(device, getattr(devices, name))}


def chunks(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[a:b] for a, b in itertools.pairwise(edges)]


def build(driver, clock=None, site_folder=Path(), read_only=False, **settings):
    context = DriverContext("test", clock or SystemClock(), site_folder, read_only)
    return driver({"reconnect_s": 0.05, **settings}, context)


@contextlib.asynccontextmanager
async def running(driver, **options):
    link = build(driver, **options)
    await link.start()
    try:
        yield link
    finally:
        await link.close()


async def eventually(call, wanted=lambda result: True):
    """The first result that is wanted, once the device has stopped failing."""

    async def attempt():
        with contextlib.suppress(DeviceError):
            return wanted(result := await call()) and [result]

    return (await until(attempt, 30))[0]


async def failure(call, words):
    """Wait until a call fails with these words."""
    async with asyncio.timeout(30):
        while True:
            try:
                await call()
            except DeviceError as error:
                if words in str(error):
                    return
            await asyncio.sleep(0.005)


class Pty:
    """A serial device that can be unplugged. `peer.hear` gets its bytes, and `peer.send` writes."""

    def __init__(self, peer, folder, name="tty"):
        self.peer, self.path, self._ends = peer, folder / name, ()
        self.port = str(self.path)
        peer.send = lambda data: self._ends and os.write(self._ends[0], data)

    async def __aenter__(self):
        master, slave = self._ends = os.openpty()
        tty.setraw(slave)
        self.path.symlink_to(os.ttyname(slave))
        asyncio.get_running_loop().add_reader(master, lambda: self.peer.hear(os.read(master, 4096)))
        return self

    async def __aexit__(self, *_):
        asyncio.get_running_loop().remove_reader(self._ends[0])
        self.path.unlink()
        for end in self._ends:
            os.close(end)
        self._ends = ()


class Tcp:
    """The same on a socket."""

    def __init__(self, peer, folder=None):
        self.peer, self.number, self.clients = peer, free_port(), []
        self.port = f"socket://127.0.0.1:{self.number}"
        peer.send = lambda data: self.clients[-1].write(data)

    async def _serve(self, reader, writer):
        self.clients.append(writer)
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(4096):
                self.peer.hear(data)

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.number)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for client in self.clients:
            client.close()
