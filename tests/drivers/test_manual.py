"""The examples in the drivers' pages work, and the pages name every key."""

import re
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from drivers.battery_reports import LaptopSettings, ReportSettings
from drivers.modbus import BusSettings, UnitSettings, registers
from drivers.mqtt import BrokerSettings, TopicSettings
from drivers.rfxcom import OutletSettings, TransmitterSettings
from drivers.xbee import PlugSettings, RadioSettings
from ems.clock import ManualClock
from ems.devices import DeviceError, DriverContext, Reading
from tests.drivers.wire import Tcp, offers
from tests.support import ROOT

CONTEXT = DriverContext("test", ManualClock(7), Path())
NEEDS = {"meter": "PowerMeter", "sensor": "BatterySensor", "outlet": "Switch", "control": "PowerControl"}
MANUAL = (ROOT / "docs/drivers.md").read_text()
CHARGERS = (ROOT / "docs/chargers.md").read_text()
THERMOSTATS = (ROOT / "docs/thermostats.md").read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


def test_each_example_site_builds_through_its_entry_point():
    links, checked = {}, 0
    for example in map(tomllib.loads, blocks(MANUAL, "toml")):
        for link in example.get("link", ()):
            driver = entry_points(group="ems.drivers")[link["driver"]].load()
            links[link["name"]] = driver(without(link, "name", "driver"), CONTEXT)
        for asset in [
            *example.get("load", ()),
            example.get("grid", {}),
            example.get("battery", {}),
        ]:
            for role in asset.keys() & NEEDS:
                assert NEEDS[role] in offers(links[asset[role]["link"]].device(without(asset[role], "link")))
                checked += 1
    assert (len(links), checked) == (2, 4)


@pytest.mark.parametrize(
    "table",
    [
        RadioSettings,
        PlugSettings,
        TransmitterSettings,
        OutletSettings,
        ReportSettings,
        LaptopSettings,
        BusSettings,
        UnitSettings,
        registers.Write,
        registers.Measure,
        registers.ModeRegister,
        registers.Relay,
        registers.Setpoint,
        BrokerSettings,
        TopicSettings,
    ],
)
def test_every_key_is_documented(table):
    assert [key for key in table.model_fields if f"`{key}`" not in MANUAL + CHARGERS + THERMOSTATS] == []


class Board:
    power = b"0"

    def hear(self, line):
        self.heard = line
        self.send((self.power if line.startswith(b"POWER") else b"OK") + b"\n")


async def test_the_worked_example():
    page, module = (ROOT / "docs/adding-a-driver.md").read_text(), {"__name__": "board"}
    exec(blocks(page, "python")[0], module)
    package, site = map(tomllib.loads, blocks(page, "toml"))
    driver = module[
        package["project"]["entry-points"]["ems.drivers"][site["link"][0]["driver"]].split(":")[1]
    ]
    board = Board()
    async with Tcp(board) as wire:
        link = driver({"host": "127.0.0.1", "port": wire.number, "timeout_s": 30}, CONTEXT)
        channel = link.device(without(site["load"][0]["meter"], "link"))
        await link.start()
        assert (offers(channel), await channel.read_power_w()) == ({"PowerMeter", "Switch"}, Reading(0, 7))
        await channel.switch(True)
        assert board.heard == b"SET 2 1\n"
        board.power = b"nan"
        with pytest.raises(DeviceError, match="'nan'"):
            await channel.read_power_w()
    with pytest.raises(DeviceError, match="No board answers"):
        await channel.switch(False)
    await link.close()
