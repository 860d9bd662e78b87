"""Every link of a site, served at once from one building, with a scenario's faults."""

import asyncio
import random
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from ems.alarms import Alarms
from ems.clock import Clock
from ems.errors import InputError
from ems.series import DAY_S
from ems.service.hardware import DevicePlant
from ems.site import Site
from simulators.faults import Fault
from simulators.rig.clock import LeadingClock
from simulators.rig.laptops import FakeLaptops
from simulators.rig.link import Bench, FakeLink, Line
from simulators.rig.modbus import FakeModbus
from simulators.rig.mqtt import FakeMqtt
from simulators.rig.ocpp import FakeOcpp
from simulators.rig.radio import FakeXBee
from simulators.rig.scenario import Scenario
from simulators.rig.transmitter import FakeRfxcom
from simulators.rig.truth import State, Truth
from simulators.terminals import Terminals

FAKES: dict[str, type[FakeLink]] = {
    "xbee": FakeXBee,
    "rfxcom": FakeRfxcom,
    "battery-reports": FakeLaptops,
    "modbus": FakeModbus,
    "mqtt": FakeMqtt,
    "ocpp": FakeOcpp,
}


class Rig:
    """The constructor validates, and opens nothing."""

    def __init__(self, site: Site, clock: Clock, scenario: Scenario) -> None:
        if not site.link:
            raise InputError(
                "The site has no [[link]], so there is nothing to serve. Start from config/rig.toml."
            )
        DevicePlant(site, clock, Alarms(clock), read_only=True)  # a fake takes its keys as already checked
        self._site, self._clock, self._faults = site, clock, scenario.fault
        self.terminals = Terminals(site, clock)
        self.start_s = self.terminals.building.time_s
        self._truth = Truth(self.terminals)
        self._bench = bench = Bench(site, self.terminals)
        for quirk in scenario.quirk:
            for name in quirk.names:
                bench.quirks.setdefault(name, set()).add(quirk.kind)
        if isinstance(clock, LeadingClock):
            bench.on_contact = clock.on_contact
        self.links: dict[str, FakeLink] = {}
        for link in site.link:
            if link.driver not in FAKES:
                raise InputError(
                    f"link[{link.name}]: the rig cannot fake '{link.driver}'. It serves {', '.join(FAKES)}."
                )
            devices = [wired for wired in site.devices() if wired.device.link == link.name]
            for wired in devices if link.driver != "ocpp" else ():
                if wired.owner in self.terminals.building.bays:
                    raise InputError(f"{wired.owner}.{wired.role}: the rig fakes chargers on OCPP only.")
            line = Line(random.Random(f"{scenario.seed} {link.name}"))
            self.links[link.name] = FAKES[link.driver](link, devices, bench, line)
        self._active: list[Fault] = []
        self._unplugged: set[str] = set()

    def state(self) -> State:
        return self._truth.state() | {
            "faults": [fault.label for fault in self._active],
            "trips": dict(self.terminals.building.trips),
            "links": {
                name: {"frames": link.line.frames, "lost": link.line.lost, "writes": link.writes()}
                for name, link in self.links.items()
            },
        }

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as opened:
            opened.push_async_callback(self._bench.tasks.cancel)
            for link in self.links.values():
                opened.push_async_callback(link.close)
                await link.plug_in()
            changes = sorted(
                (at_s, end, i) for i, f in enumerate(self._faults) for end, at_s in enumerate(f.window_s)
            )
            while changes and changes[0][0] == 0:
                await self.strike(self._faults[changes.pop(0)[2]])
            try:
                async with asyncio.TaskGroup() as group:
                    work = [
                        self._play(changes),
                        self._count_steps(),
                        *(link.run() for link in self.links.values()),
                    ]
                    if isinstance(self._clock, LeadingClock):
                        work.append(self._clock.lead(self._deliver))
                    tasks = [group.create_task(job) for job in work]
                    yield
                    for task in tasks:
                        task.cancel()
            except BaseExceptionGroup as errors:
                raise errors.exceptions[0] from None

    async def until(self, time_s: float) -> None:
        while (left_s := time_s - self._clock.now()) > 0:
            await self._clock.sleep(min(left_s, DAY_S))

    async def _deliver(self) -> None:
        for link in self.links.values():
            await link.deliver()

    async def _count_steps(self) -> None:
        step_s = self._site.step_s
        while True:
            await self.until((self._clock.now() // step_s + 1) * step_s)
            self._truth.end_step()

    async def _play(self, changes: list[tuple[float, int, int]]) -> None:
        for at_s, ends, index in changes:
            await self.until(self.start_s + at_s)
            await (self.lift if ends else self.strike)(self._faults[index])

    async def strike(self, fault: Fault) -> None:
        self._active.append(fault)
        self.terminals.strike(fault)
        await self._apply(fault)

    async def lift(self, fault: Fault) -> None:
        self._active.remove(fault)
        self.terminals.lift(fault)
        await self._apply(fault)

    async def _apply(self, changed: Fault) -> None:
        """Faults may overlap, so each link's state is worked out from all that are active."""
        for name, link in self.links.items():
            await self._apply_to_link(link, [fault for fault in self._active if fault.link in (None, name)])
            if changed.kind == "restart" and changed.link in (None, name) and changed in self._active:
                link.forget()

    async def _apply_to_link(self, link: FakeLink, faults: list[Fault]) -> None:
        line = link.line
        line.loss, line.noise, line.late = (
            max((fault.share for fault in faults if fault.kind == kind), default=0.0)
            for kind in ("loss", "noise", "late")
        )
        line.late_real_s = (
            max((f.delay_s for f in faults if f.kind == "late"), default=0.0) / self._clock.speed
        )
        away = any(fault.kind in ("unplug", "restart") for fault in faults)
        if away != (link.name in self._unplugged):
            self._unplugged ^= {link.name}
            await (link.unplug() if away else link.plug_in())
