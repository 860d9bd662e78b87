"""A made-up controller on bacpypes3's own server. tests/peers has an independent one."""

import asyncio
import contextlib

from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.analog import AnalogInputObject, AnalogOutputObject, AnalogValueObject
from bacpypes3.local.binary import BinaryOutputObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.multistate import MultiStateOutputObject
from bacpypes3.pdu import IPv4Address

from tests.support import free_port

OBJECTS = {
    "grid": (AnalogInputObject, "analog-input,1", 12.5, {"units": "kilowatts"}),
    "room": (AnalogInputObject, "analog-input,2", 68.0, {"units": "degrees-fahrenheit"}),
    "duct": (AnalogInputObject, "analog-input,3", 90.0, {"units": "pascals"}),
    "heater": (AnalogOutputObject, "analog-output,1", 20.0, {"units": "percent"}),
    "heating": (AnalogOutputObject, "analog-output,2", 20.0, {"units": "degrees-celsius"}),
    "cooling": (AnalogValueObject, "analog-value,1", 25.0, {"units": "degrees-celsius"}),
    "pump": (BinaryOutputObject, "binary-output,1", "active", {}),
    "fan": (MultiStateOutputObject, "multi-state-output,1", 2, {"numberOfStates": 3}),
}


@contextlib.asynccontextmanager
async def controller():
    """Its link's settings, and its objects by name."""
    port = free_port()
    device = DeviceObject(objectIdentifier=("device", 7), objectName="plant room")
    app, objects = NormalApplication(device, IPv4Address(f"127.0.0.1/32:{port}")), {}
    for name, (kind, identifier, value, more) in OBJECTS.items():
        default = {"relinquishDefault": value} if "output" in identifier else {}
        objects[name] = kind(
            objectIdentifier=identifier,
            objectName=name,
            presentValue=value,
            outOfService=False,
            **more,
            **default,
        )
        app.add_object(objects[name])
    await asyncio.sleep(0.02)
    try:
        yield {"host": "127.0.0.1", "port": port}, objects
    finally:
        app.close()
