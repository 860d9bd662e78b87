"""A controller on rusty-bacnet, in its own Python: PORT. It binds every address, so it needs a namespace.

Each line of input is JSON. `[object]` gives its value and the priorities that command it, and
`[object, value, priority]` first writes as an operator would.
"""

import asyncio
import json
import sys

from rusty_bacnet import BACnetServer, ObjectIdentifier, ObjectType, PropertyIdentifier, PropertyValue

KILOWATTS, WATTS, CELSIUS, FAHRENHEIT, PERCENT, PASCALS = 48, 47, 62, 64, 98, 53
OBJECTS = {
    "pump": ObjectIdentifier(ObjectType.BINARY_OUTPUT, 1),
    "battery": ObjectIdentifier(ObjectType.ANALOG_OUTPUT, 1),
    "heating": ObjectIdentifier(ObjectType.ANALOG_VALUE, 1),
}


async def answer(server, name, *write):
    target = OBJECTS[name]
    if write:
        value, priority = write
        kind = PropertyValue.enumerated if name == "pump" else PropertyValue.real
        coded = PropertyValue.null() if value is None else kind(value)
        await server.write_property_local(
            target, PropertyIdentifier.PRESENT_VALUE, coded, priority, source_object=None
        )
    slots = {
        at: await server.read_property(target, PropertyIdentifier.PRIORITY_ARRAY, at) for at in range(1, 17)
    }
    present = await server.read_property(target, PropertyIdentifier.PRESENT_VALUE)
    return present.value, [at for at, slot in slots.items() if slot.value is not None]


async def main(port):
    server = BACnetServer(1234, "plant room", interface="127.0.0.1", port=port, broadcast_address="127.0.0.1")
    server.add_analog_input(1, "grid", KILOWATTS, 2.5)
    server.add_analog_input(2, "charge", PERCENT, 60.0)
    server.add_analog_input(3, "duct", PASCALS, 90.0)
    server.add_analog_input(4, "pump power", WATTS, 400.0)
    for number in range(100, 500):  # too many for one reply
        server.add_analog_input(number, f"room {number}", FAHRENHEIT, 68.0)
    server.add_binary_output(1, "pump")
    server.add_analog_output(1, "battery", KILOWATTS)
    server.add_analog_value(1, "heating", FAHRENHEIT)
    await server.start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(json.dumps(await answer(server, *json.loads(line))), flush=True)
    await server.stop()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
