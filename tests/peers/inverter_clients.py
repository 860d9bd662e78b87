"""Run in the peers' environment: what a maker's client library reads, before and after it forces a charge.

It takes the maker and a port on loopback, and prints JSON. With `charge`, it then orders 2500 W.
"""

import asyncio
import json
import sys


async def goodwe(port, charges):
    from goodwe.et import ET
    from goodwe.inverter import EMSMode

    inverter = ET("127.0.0.1", port, timeout=10)
    names = ("meter_active_power_total", "ppv1", "ppv2", "pbattery1", "battery_soc")
    found = {name: await inverter.read_sensor(name) for name in names}
    found |= {
        "mode": (await inverter.get_ems_mode()).name,
        "watts": await inverter.read_setting("ems_power_limit"),
    }
    if charges:
        await inverter.set_ems_mode(EMSMode.CHARGE_BATTERY, 2500)
    return found


async def huawei(port, charges):
    from huawei_solar import AsyncHuaweiSolar

    inverter = await AsyncHuaweiSolar.create("127.0.0.1", port, slave_id=1)
    names = (
        "power_meter_active_power input_power storage_charge_discharge_power storage_state_of_capacity "
        "storage_maximum_discharging_power storage_maximum_discharge_power storage_charge_from_grid_function "
        "storage_forcible_charge_discharge_setting_mode storage_forced_charging_and_discharging_period "
        "storage_forcible_charge_power storage_forcible_discharge_power forcible_charge_discharge_write"
    )
    values = {name: (await inverter.get(name)).value for name in names.split()}
    if charges:
        await inverter.set("storage_forcible_charge_power", 2500)
        await inverter.set("storage_forced_charging_and_discharging_period", 10)
        await inverter.set("forcible_charge_discharge_write", 1)
    await inverter.stop()
    return {name: getattr(value, "name", value) for name, value in values.items()}


if __name__ == "__main__":
    client = {"goodwe": goodwe, "huawei": huawei}[sys.argv[1]]
    print(json.dumps(asyncio.run(client(int(sys.argv[2]), "charge" in sys.argv))))
