"""A pymodbus server, and SunSpec registers that are laid out from pysunspec2's model files."""

import contextlib
import struct

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import get_model_def

BLANKS = {"int16": 0x8000, "sunssf": 0x8000, "string": 0, "acc32": 0, "pad": 0x8000}


def words(code, value):
    packed = struct.pack(">" + code, value)
    return list(struct.unpack(f">{len(packed) // 2}H", packed))


def layout(number):
    """Each point's offset and definition, by name."""
    points, offset = {}, 0
    for point in get_model_def(number)["group"]["points"]:
        points[point["name"]] = (offset, point)
        offset += point["size"]
    return points


def sunspec(models):
    """Raw values by model and point. The rest are not implemented."""
    registers = [0x5375, 0x6E53]
    for number, values in {1: {}, **models}.items():
        points = [point for _, point in layout(number).values()]
        values = {"ID": number, "L": sum(point["size"] for point in points) - 2, **values}
        for point in points:
            value = values.get(point["name"])
            if value is None:
                registers += [BLANKS.get(point["type"], 0xFFFF)] * point["size"]
            else:
                registers += words("f", value) if point["type"] == "float32" else [value & 0xFFFF]
    return [*registers, 0xFFFF, 0]


def unit(registers, base=0, number=1, action=None):
    return SimDevice(number, [SimData(base, values=registers, datatype=DataType.REGISTERS)], action=action)


@contextlib.asynccontextmanager
async def serving(port, *units, **options):
    server = ModbusTcpServer(list(units), address=("127.0.0.1", port), **options)
    await server.serve_forever(background=True)
    try:
        yield server
    finally:
        await server.shutdown()
