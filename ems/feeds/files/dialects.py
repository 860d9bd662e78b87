"""What known exporters mean but do not write in their tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ems.feeds.files.contents import Kind, Stamp
from ems.feeds.files.numbers import Decimal
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.text import fold

PVGIS_ROLES = {"ghi": "G(h)", "poa": "G(i)", "temperature": "T2m", "pv": "P"}


@dataclass(frozen=True)
class Dialect:
    name: str = ""
    zone: str | None = None
    stamp: Stamp | None = None
    day_first: bool | None = None
    decimal: Decimal | None = None
    """Only for numbers that could be read either way."""
    kind: Kind | None = None
    roles: Mapping[str, str] = field(default_factory=dict)
    hourly_samples: bool = False
    """Each row is a sample taken some minutes into the hour that it stands for."""
    typical_year: bool = False


def dialect_of(sheet: Sheet) -> Dialect:
    names = [fold(name) for name in sheet.names]
    if names[0].startswith("mtu"):
        return Dialect("ENTSO-E export", day_first=True)
    if any(re.search(r"(original|berechnete )auflosung|(original|calculated) resolution", n) for n in names):
        german = names[0].startswith("datum")
        return Dialect("SMARD export", zone="Europe/Berlin", decimal="comma" if german else "point")
    if any(cells[0].upper() == "TOA5" for cells in sheet.title):
        return Dialect("Campbell TOA5 logger table", stamp="end")
    if "t2m" in names and re.fullmatch(r"\d{8}:\d{4}", sheet.columns[0][0]):
        typical = "utc" in names[0]
        name = "PVGIS typical year" if typical else "PVGIS hourly series"
        return Dialect(
            name, zone="UTC", kind="weather", roles=PVGIS_ROLES, hourly_samples=True, typical_year=typical
        )
    return Dialect()
