"""The keys of a device behind an XBee."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ems.site.table import Efficiency, Positive, Table


def _address(given: Any) -> int:
    digits = re.sub(r"^0x|[-: ]", "", given.lower()) if isinstance(given, str) else ""
    if not re.fullmatch(r"[0-9a-f]{16}", digits):
        raise ValueError(f'{given!r} is not an address. Write its 16 hex digits, as "0013A20040A1B2C3"')
    if int(digits, 16) in (0, 0xFFFF):
        raise ValueError(f"{given!r} stands for the coordinator or for every device. Use the plug's label")
    return int(digits, 16)


class PlugSettings(Table):
    address: Annotated[int, BeforeValidator(_address)]
    profile: Literal["zigbee", "digi-smart-plug"] = "zigbee"
    relay: bool = True
    invert: bool = False
    endpoint: int = Field(1, ge=1, le=254)
    cluster: Literal["auto", "electrical", "metering"] = "auto"
    scale: Positive | None = None
    report_s: int = Field(30, ge=0, le=3600)
    start_on: bool = True
    voltage_v: Positive = 230
    power_factor: Efficiency = 1
