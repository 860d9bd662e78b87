"""The GoodWe and Huawei maps, as the `goodwe` and `huawei-solar` clients read the same registers by name."""

import asyncio
import json
from pathlib import Path

import pytest

from tests.drivers.wire import eventually
from tests.peers.installed import peer_python
from tests.rig.test_devices import NOON_S
from tests.rig.test_inverters import bench, site_text
from tests.support import make_site


async def peer_reads(maker, site, *options):
    script, port = Path(__file__).with_name("inverter_clients.py"), site.link[0].settings["port"]
    command = peer_python("inverters"), script, maker, str(port), *options
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    assert process.returncode == 0
    return json.loads(output)


async def ours(it):
    seen = await it.plant.sense()
    return (
        seen.grid_w,
        seen.assets["roof"].power_w,
        seen.assets["bank"].power_w,
        100 * seen.assets["bank"].soc,
    )


async def test_goodwe(tmp_path):
    site = make_site(site_text("goodwe"), tmp_path)
    async with bench(site, NOON_S) as it:
        for power_w, mode in ((4500, "CHARGE_BATTERY"), (-2000, "DISCHARGE_BATTERY")):
            await it.tell("bank", power_w)
            read, theirs = await ours(it), await peer_reads("goodwe", site)
            # In that library, export and discharge are positive.
            powers_w = (
                -theirs["meter_active_power_total"],
                theirs["ppv1"] + theirs["ppv2"],
                -theirs["pbattery1"],
            )
            assert read == pytest.approx((*powers_w, theirs["battery_soc"]))
            assert (theirs["mode"], theirs["watts"]) == (mode, abs(power_w))
        await it.plant.release()
        assert (await peer_reads("goodwe", site, "charge"))["mode"] == "AUTO"
        assert it.true_w("bank") == 2500


async def test_huawei(tmp_path):
    site = make_site(site_text("huawei"), tmp_path)
    async with bench(site, NOON_S) as it:
        battery = it.plant.endpoints[-1].device
        await it.tell("bank", 4500)
        read, theirs = await ours(it), await peer_reads("huawei", site)
        assert read == pytest.approx(
            (
                -theirs.pop("power_meter_active_power"),
                theirs.pop("input_power"),
                theirs.pop("storage_charge_discharge_power"),
                theirs.pop("storage_state_of_capacity"),
            )
        )
        assert theirs == {
            "storage_maximum_discharging_power": 4950,
            "storage_maximum_discharge_power": 5000,
            "storage_charge_from_grid_function": True,
            "storage_forcible_charge_discharge_setting_mode": "TIME",
            "storage_forced_charging_and_discharging_period": 5,
            "storage_forcible_charge_power": 4500,
            "storage_forcible_discharge_power": 0,
            "forcible_charge_discharge_write": "CHARGE",
        }
        # The peer has taken the one connection, so ours must time out and be opened again.
        await eventually(lambda: battery.set_mode("discharge", 2000))
        theirs = await peer_reads("huawei", site)
        assert theirs["storage_forcible_discharge_power"] == 2000
        assert theirs["forcible_charge_discharge_write"] == "DISCHARGE"
        await eventually(lambda: battery.set_mode("hold"))
        assert (await peer_reads("huawei", site, "charge"))["storage_maximum_discharging_power"] == 0
        assert it.true_w("bank") == 2500
