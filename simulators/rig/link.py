"""What every fake link shares: the building behind it, its timers, and the faults on its line."""

import asyncio
import ipaddress
import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ems.errors import InputError
from ems.service.hardware.contact import Tasks
from ems.site import Site
from ems.site.wiring import LinkTable, Wired
from simulators.terminals import Terminals, contact_name

if TYPE_CHECKING:
    from simulators.rig.thermostats import FakeThermostat

STANDSTILL_REAL_S = 1.0
VOLTS = 230.0

Send = Callable[[bytes], None]


def loopback(host: str, where: str) -> str:
    """The address to use for that host. The rig never listens on, or connects to, another machine."""
    if host.lower() == "localhost":
        return "127.0.0.1"
    try:
        if ipaddress.ip_address(host).is_loopback:
            return host
    except ValueError:
        pass
    raise InputError(
        f"{where}: the rig stays on this machine, and '{host}' is not a loopback address. "
        "In a copy of the site, write 127.0.0.1."
    )


def relay_of(wired: Wired) -> str | None:
    """The name of the relay that a device switches, if its role is to switch one."""
    if wired.role in ("block", "boost"):
        return contact_name(wired.owner, wired.role)
    return wired.owner if wired.role == "outlet" else None


@dataclass
class Bench:
    site: Site
    terminals: Terminals
    on_contact: Callable[[], None] = lambda: None
    """Called whenever a client speaks."""
    _timers: dict[str, asyncio.Task[None]] = field(default_factory=dict)
    tasks: Tasks = field(default_factory=Tasks)
    quirks: dict[str, set[str]] = field(default_factory=dict)
    """The makers' quirks that each asset's or laptop's devices show."""
    thermostats: dict[str, "FakeThermostat"] = field(default_factory=dict)

    @property
    def speed(self) -> float:
        return self.terminals.clock.speed

    def now(self) -> float:
        return self.terminals.clock.now()

    async def pause(self, seconds: float, shortest_real_s: float) -> None:
        """Until the next round of reports. One falls on each step, so its cycle has news at any speed.

        Rounds go on while the clock stands, as a client may be waiting for one.
        """
        step_s = self.site.step_s
        period_s = step_s / max(step_s // max(seconds, shortest_real_s * self.speed), 1)
        due_s = ((self.now() + 1e-3) // period_s + 1) * period_s
        with suppress(TimeoutError):
            async with asyncio.timeout(period_s / self.speed + STANDSTILL_REAL_S):
                await self.terminals.clock.sleep(due_s - self.now())

    def later(self, seconds: float, action: Callable[[], None]) -> asyncio.Task[None]:
        due_s = self.now() + seconds

        async def act() -> None:
            await self.terminals.clock.sleep(due_s - self.now())
            action()

        return self.tasks.spawn(act())

    def switch(self, name: str, on: bool, for_s: float = 0.0) -> None:
        """With `for_s`, the device's own timer switches it back."""
        self.terminals.switch(name, on)
        self._set_timer(name, for_s, lambda: self.switch(name, not on))

    def shows(self, quirk: str, *roles: Wired) -> bool:
        return any(quirk in self.quirks.get(wired.owner, ()) for wired in roles)

    def set_power_w(self, name: str, power_w: float | None, for_s: float = 0.0) -> None:
        """With `for_s`, the device then goes back to its own control."""
        self.terminals.set_power_w(name, power_w)
        self._set_timer(name, for_s, lambda: self.terminals.set_power_w(name, None))

    def _set_timer(self, name: str, seconds: float, action: Callable[[], None]) -> None:
        if running := self._timers.pop(name, None):
            running.cancel()
        if seconds:
            self._timers[name] = self.later(seconds, action)

    def pv_w(self) -> float:
        return sum(self.terminals.true_power_w(name) for name in self.terminals.building.panels)

    def currents_a(self, wired: Wired, phases: int = 3) -> list[float]:
        """As that meter sees them, signed like its power, and as wrong as that is."""
        building, read_w = self.terminals.building, self.measure("power", wired) or 0.0
        if phases == 1 or not (true_w := building.true(wired.owner)):
            return [read_w / VOLTS / phases] * phases
        return (building.currents_a(wired.owner) * read_w / true_w).tolist()

    def measure(self, quantity: str, wired: Wired) -> float | None:
        """ "power", "soc", "temperature" or "state", as that device sees it. None if it has no such thing."""
        terminals, name = self.terminals, wired.owner
        if quantity == "power":
            power_w = terminals.power_w(name)
            return power_w and power_w * (-1 if wired.device.settings.get("invert") else 1)
        if quantity == "temperature":
            return terminals.temperature_c(name) if name in terminals.building.rooms else None
        if quantity == "state":
            return None if name == "grid" else terminals.is_on(relay_of(wired) or name)
        stores = name in terminals.seats or name in terminals.building.batteries
        report = terminals.battery(name) if stores else None
        return report.soc if report else None


@dataclass
class Line:
    """Shares are of the frames in each direction."""

    random: random.Random
    loss: float = 0.0
    noise: float = 0.0
    late: float = 0.0
    late_real_s: float = 0.0
    frames: int = 0
    lost: int = 0

    def drops(self) -> bool:
        self.frames += 1
        dropped = self.random.random() < self.loss
        self.lost += dropped
        return dropped

    def send(self, send: Send, frame: bytes, framed: bool = True) -> None:
        """Noise is stray bytes before a frame. Where TCP does the framing, it garbles the message instead."""
        if self.drops():
            return
        if self.random.random() < self.noise:
            stray = self.random.randbytes(self.random.randint(1, 12))
            frame = stray + frame if framed else frame[: len(frame) // 3] + stray
        if self.random.random() < self.late:
            asyncio.get_running_loop().call_later(self.late_real_s, send, frame)
        else:
            send(frame)


class FakeLink(ABC):
    """The constructor opens nothing."""

    listens = False
    """Whether the daemon connects to it, and so makes itself known."""

    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        self.name, self.devices, self.bench, self.line = link.name, devices, bench, line
        self.settings: dict[str, Any] = link.settings
        self.where = f"link[{link.name}]"
        self.place = ""
        """Its address, for people."""

    @abstractmethod
    async def plug_in(self) -> None: ...

    @abstractmethod
    async def unplug(self) -> None: ...

    async def close(self) -> None:
        await self.unplug()

    async def run(self) -> None:
        """What its devices do unasked."""
        await asyncio.Event().wait()

    async def deliver(self) -> None:  # noqa: B027 (bytes written to a port have arrived)
        """Returns once what it has sent, or has been sent, has arrived."""

    def writes(self) -> dict[str, int]:
        """How often each of its devices' registers was written."""
        return {}

    def forget(self) -> None:
        """Lose what a restart loses."""
        for wired in self.devices:
            if wired.role == "control":
                self.bench.set_power_w(wired.owner, None)
