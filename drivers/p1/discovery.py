"""What the meter on a P1 port tells."""

from drivers.discovery import address_keys
from drivers.p1 import P1Driver
from ems.devices import DeviceError
from ems.service.discovery import Found, Query


async def discover(link: P1Driver, query: Query) -> list[Found]:
    address_keys(query)
    telegram = (await link.telegram()).value
    label = f"A smart meter: {telegram.power_w():.0f} W"
    try:
        phases = ", ".join(f"{current_a:.1f} A" for current_a in telegram.currents_a())
    except DeviceError:
        return [Found(label, {"meter": {"currents": False}})]
    return [Found(f"{label}, {phases}", {"meter": {}})]
