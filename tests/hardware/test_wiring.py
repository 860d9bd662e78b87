import numpy as np
import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.plant import Commands
from ems.errors import InputError
from ems.service.hardware import DevicePlant
from tests.hardware.scripted import battery, device, laptops
from tests.support import make_site

X10 = '[[link]]\nname = "x10"\ndriver = "rfxcom"\nport = "nowhere.tty"\n'
ZONE = '[[zone]]\nname = "tank"\ntank = { volume_l = 100 }\nheat_w = 2000\n'


def two_outlets(first, second):
    load = '[[load]]\nname = "{}"\ngenerated = {{ profile = "home", mean_w = 9 }}\n'
    load += 'outlet = {{ link = "x10", {} }}\n'
    return X10 + load.format("fan", first) + load.format("lamp", second)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[link]]\nname = "radio"\ndriver = "xbe"', r"link\[radio\].driver.*Did you mean 'xbee'"),
        (X10 + "dialekt = 1", "Did you mean 'dialect'"),
        (two_outlets('address = "A3"', 'address = "Z99"'), "lamp.outlet.*address"),
        (two_outlets('address = "A3"', 'address = "a3"'), "lamp.outlet and fan.outlet are the same device"),
        (two_outlets('address = "A3"', 'address = "A3", protocol = "x10"'), "are the same device"),
        (
            X10 + '[grid]\nmeter = { link = "x10", address = "A1" }',
            "grid.meter.*cannot measure power, only switch",
        ),
        (laptops(2).replace('"report", id = "pc1"', '"report", id = "pc0"'), "pc1.sensor and pc0.sensor"),
        (ZONE + f"sensor = {device('report', 'x')}", "tank.sensor.*cannot measure a temperature"),
        (ZONE + f"control = {device('dimmer', 'x')}", "cannot be handed back"),
        (battery("dimmer"), "does not report the charge"),
    ],
)
async def test_bad_wiring_is_named(wire, text, message):
    with pytest.raises(InputError, match=message):
        wire(text)


async def test_a_site_with_no_link_runs_on_the_simulated_building_and_its_faults():
    site = make_site(
        '[prices]\nsource = "energy-charts"\nzone = "FR"\n[weather]\nsource = "open-meteo"\n'
        '[[pv]]\nname = "roof"\npeak_w = 1000\n[[battery]]\nname = "bank"\ncapacity_wh = 4000\n'
        '[[fleet]]\nname = "room"\ncount = 3\n' + ZONE
    )
    clock = ManualClock(1750500000.0)  # noon in June
    alarms = Alarms(clock)
    plant = DevicePlant(site, clock, alarms)
    await plant.start()
    driver = plant.drivers["simulated"]
    driver.loss = 0.1
    driver.building.stuck.add("room-03")
    for _ in range(5):
        await plant.act(Commands({"room": np.array([True, False, False])}, {"bank": 1000.0, "tank": 0.0}))
        await clock.advance(360)
    driver.loss = 0.0
    await clock.advance(130)
    snapshot = await plant.sense()
    await plant.close()
    assert plant.simulated
    assert snapshot.assets["roof"].power_w > 0
    assert snapshot.assets["bank"].soc == pytest.approx(0.5 + 1000 * 0.95 * 1930 / 3600 / 4000, abs=0.003)
    assert snapshot.fleets["room"].on_mains.tolist() == [1, 0, 1]
    assert list(alarms.active) == ["stuck:room-03.outlet"]
