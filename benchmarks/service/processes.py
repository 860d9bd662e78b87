"""Real servers and daemons on loopback, and what each process costs."""

import asyncio
import getpass
import inspect
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any, Self

HOST, PATIENCE_S = "127.0.0.1", 120.0
EMS = str(Path(sys.executable).with_name("ems"))
CLASSROOM = Path(__file__).parents[2] / "config/classroom.toml"

# Below the ports that the kernel gives to outgoing connections.
PORT_BLOCKS = range(20_000, 32_400, 200)


def _own_ports() -> Iterator[int]:
    """A server binds its port seconds after it is chosen, so parallel processes must choose from different
    blocks. Whoever holds a block's first port has the block."""
    for first in islice(cycle(PORT_BLOCKS), os.getpid() % len(PORT_BLOCKS), None):
        with suppress(OSError), socket.socket() as claim:
            claim.bind((HOST, first))
            yield from range(first + 1, first + PORT_BLOCKS.step)


_PORTS = _own_ports()


def free_port() -> int:
    while True:
        with suppress(OSError), socket.create_server((HOST, next(_PORTS))) as probe:
            return int(probe.getsockname()[1])


def memory_mb(pid: int, peak: bool = False) -> float:
    """Resident, in millions of bytes."""
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(fields["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e6


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def until(condition: Callable[[], Any], seconds: float = PATIENCE_S, every_s: float = 0.003) -> Any:
    """The condition's first true result. It may be a coroutine function."""
    async with asyncio.timeout(seconds):
        while True:
            result = condition()
            if result := await result if inspect.iscoroutine(result) else result:
                return result
            await asyncio.sleep(every_s)


def wait_for(condition: Callable[[], Any], what: str, seconds: float = PATIENCE_S) -> Any:
    """As `until`, where no event loop runs."""
    deadline_s = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return result


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Process:
    """With a `port`, starting it waits until it listens there."""

    def __init__(self, command: list[str | Path], log: Path, port: int = 0) -> None:
        self._command, self.log, self.port = command, log, port

    def start(self) -> Self:
        with self.log.open("ab") as log:
            self.running = subprocess.Popen(self._command, stdout=log, stderr=log)
        if self.port:
            with suppress(TimeoutError):
                wait_for(lambda: self.running.poll() is not None or is_listening(self.port), "its port")
            if not is_listening(self.port):
                self.kill()
                raise RuntimeError(f"{self._command[0]} did not start:\n{self.log.read_text()}")
        return self

    def kill(self) -> None:
        self.running.kill()
        self.running.wait()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()


def find_program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def _program(name: str, package: str) -> str:
    if not (found := find_program(name)):
        sys.exit(f"This benchmark needs {name}. On Debian: apt install {package}")
    return found


class MosquittoProcess(Process):
    """`config` lines follow the listener's line, so they can add TLS, passwords or limits to it."""

    def __init__(self, folder: Path, *config: str, port: int | None = None, anonymous: bool = True) -> None:
        port = port or free_port()
        path = folder / f"mosquitto-{port}.conf"
        lines = [
            # Started by root, it would otherwise become a user who cannot read these files.
            f"user {getpass.getuser()}",
            f"allow_anonymous {str(anonymous).lower()}",
            "set_tcp_nodelay true",
            f"listener {port} {HOST}",
            *config,
        ]
        path.write_text("\n".join(lines) + "\n")
        super().__init__([_program("mosquitto", "mosquitto"), "-c", path], path.with_suffix(".log"), port)


def influxdb(folder: Path) -> Process:
    port, config = free_port(), folder / "influxdb.conf"
    config.write_text(
        f'reporting-enabled = false\nbind-address = "{HOST}:{free_port()}"\n[meta]\ndir = "{folder}/meta"\n'
        f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n[monitor]\nstore-enabled = false\n'
        f'[http]\nbind-address = "{HOST}:{port}"\nlog-enabled = false\n'
    )
    return Process([_program("influxd", "influxdb"), "run", "-config", config], folder / "influxdb.log", port)


def classroom_file(folder: Path, name: str, tables: str) -> Path:
    """The example classroom under that name, with more tables."""
    path = folder / f"{name}.toml"
    text = re.sub(r'(?m)^name = "classroom"', f'name = "{name}"', CLASSROOM.read_text())
    path.write_text(f"{text}\n{tables}\n")
    return path
