from importlib.metadata import EntryPoint, EntryPoints, entry_points

import numpy as np
import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.plant import Commands
from ems.service.hardware import DevicePlant, wiring
from tests.support import make_site


class Wired:
    """A plant on the scripted driver, with each alarm event written down."""

    def __init__(self, text, clock=None, read_only=False):
        self.clock = clock or ManualClock(1.7e9)
        # Only the waits in real time depend on it.
        self.clock.speed = clock.speed if clock else 100.0
        self.alarms, self.events = Alarms(self.clock), []
        self.alarms.listeners.append(lambda event, alarm: self.events.append((event, alarm.id)))
        site = make_site(f'[[link]]\nname = "bus"\ndriver = "scripted"\n{text}')
        self.plant = DevicePlant(site, self.clock, self.alarms, read_only)
        self.driver = self.plant.drivers["bus"]
        self.things, self.writes = self.driver.things, self.driver.writes

    async def cycles(self, count=1, room=None, **power_w):
        outlets = {} if room is None else {"room": np.array(room, dtype=bool)}
        for _ in range(count):
            snapshot = await self.plant.sense()
            await self.plant.act(Commands(outlets, power_w))
            await self.clock.advance(360)
        return snapshot

    def problems(self):
        return {f"{d.owner}.{d.role}": d.problem for d in self.plant.health() if d.problem}


@pytest.fixture
async def wire(monkeypatch):
    scripted = EntryPoint("scripted", "tests.hardware.scripted:Scripted", "ems.drivers")
    installed = EntryPoints([scripted, *entry_points(group="ems.drivers")])
    monkeypatch.setattr(wiring, "entry_points", lambda group: installed)
    made = []

    def make(*arguments, **options):
        made.append(Wired(*arguments, **options))
        return made[-1]

    yield make
    for wired in made:
        await wired.plant.close()
