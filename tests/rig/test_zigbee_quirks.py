"""The rig plays the quirks of Zigbee plugs and radios."""

import pytest

from simulators.rig.scenario import Quirk
from tests.rig.test_devices import ADDRESS, NOON_S, XBEE, fan_site
from tests.rig.test_inverters import bench
from tests.support import free_port, until


def fan(folder, *kinds):
    site = fan_site(folder, XBEE, free_port(), meter=ADDRESS, outlet=ADDRESS)
    return bench(site, NOON_S, *(Quirk(kind=kind, names=("fan",)) for kind in kinds))


async def test_an_inspelning_is_followed_across_1000_w(tmp_path):
    async with fan(tmp_path, "inspelning") as it:
        meter, (fake,) = it.plant.endpoints[0].device, it.rig.links["it"].plugs.values()
        assert (await meter.read_power_w()).value == 460
        await until(lambda: fake._subscriptions)
        it.rig.terminals.building.equipment["fan"].surge_w = 1380
        await it.clock.advance(2)
        await until(lambda: meter._report)
        assert (await meter.read_power_w()).value == pytest.approx(1840)


async def test_a_ts011f_comes_on_after_a_cut_and_an_open_network_is_closed(tmp_path):
    async with fan(tmp_path, "ts011f", "open-network") as it:
        radio = it.rig.links["it"]
        assert radio.is_open_to_joining
        await it.plant.endpoints[1].device.switch(True)
        await until(lambda: [plug.start_up for plug in radio.plugs.values()] == [{0x8002: 1}])
        assert not radio.is_open_to_joining


async def test_a_plug_with_no_start_up_attribute_gets_advice(tmp_path):
    async with fan(tmp_path, "no-start-up") as it:
        assert "mains cut" in await it.plant.endpoints[1].device.read_advice()
