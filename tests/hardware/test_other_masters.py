"""Devices that a building's own system, or a person, commands too."""

import pytest

from ems.devices import DeviceError
from tests.hardware import scripted
from tests.hardware.scripted import battery, device


class Shared(scripted.Relay):
    async def relinquish(self):
        await self.thing.order("relinquish")


class Watched(scripted.Inverter):
    recheck_s = 60.0


@pytest.fixture(autouse=True)
def kinds(monkeypatch):
    monkeypatch.setattr(scripted, "KINDS", scripted.KINDS | {"shared": Shared, "watched": Watched})


@pytest.mark.parametrize(
    ("safe_state", "last"), [("", "relinquish"), ("release", "relinquish"), ("on", True), ("off", False)]
)
async def test_a_stop_relinquishes_a_switch_unless_its_state_is_given(wire, safe_state, last):
    keys = 'power_w = 40\nrun_minutes = 60\nwindows = [{ from = "00:00", to = "24:00" }]\n'
    keys += safe_state and f'safe_state = "{safe_state}"'
    wired = wire(f'[[shiftable]]\nname = "pump"\n{keys}\noutlet = {device("shared", "pump")}')
    await wired.cycles(pump=0.0)
    assert await wired.plant.make_safe() == []
    assert wired.writes == [("pump", False), ("pump", last)]


async def test_an_override_after_the_write_is_noticed(wire):
    wired = wire(battery("watched"))
    await wired.cycles(bank=500.0)
    wired.things["bank"].error = DeviceError("It is held by priority 8.")
    await wired.clock.advance(61)
    assert wired.problems() == {"bank.control": "It is held by priority 8."}
