"""What known exporters mean but do not write in their tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from itertools import chain, pairwise
from zoneinfo import ZoneInfo

import numpy as np

from ems.feeds.files.contents import Kind, Stamp
from ems.feeds.files.flows import Flow
from ems.feeds.files.frame import Column
from ems.feeds.files.numbers import Decimal
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.text import fold, words
from ems.feeds.files.zones import MARKET_TIME_AU, fixed_zone

PVGIS_ROLES = {"ghi": "G(h)", "poa": "G(i)", "temperature": "T2m", "pv": "P"}
_SMARD = re.compile(
    r"(original|berechnete )auflosung|(original|calculated) resolution|^datum;uhrzeit;[^;]*\[€/mwh]"
)


@dataclass(frozen=True)
class Dialect:
    name: str = ""
    zone: tzinfo | None = None
    stamp: Stamp | None = None
    day_first: bool | None = None
    """Unless the dates say otherwise, as after a spreadsheet has saved them."""
    decimal: Decimal | None = None
    """Only for numbers that could be read either way."""
    kind: Kind | None = None
    roles: Mapping[str, str] = field(default_factory=dict)
    hourly_samples: bool = False
    """Each row is a sample taken some minutes into the hour that it stands for."""
    typical_year: bool = False
    home_zone: tzinfo | None = None
    """The exporter's local time, which the user may overrule."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By a pattern for the words of a column's name."""
    flows: Mapping[str, Flow] = field(default_factory=dict)
    """Likewise. The first pattern that matches holds."""
    on_change: bool = False

    def unit_of(self, name: str) -> str:
        return next((unit for pattern, unit in self.units.items() if re.search(pattern, words(name))), "")

    def flow_of(self, name: str) -> Flow | None:
        return next((flow for pattern, flow in self.flows.items() if re.search(pattern, words(name))), None)


# By patterns for the words of a cell. Each must match the whole of some cell in the header or title.
EXPORTERS = {
    ("(code )?ean( code)?", "regist(er|re)", "volume"): Dialect(
        "Fluvius export", day_first=True, decimal="comma", home_zone=ZoneInfo("Europe/Brussels")
    ),
    ("mprn", "read date and end time"): Dialect(
        "ESB Networks export", day_first=True, home_zone=ZoneInfo("Europe/Dublin")
    ),
    ("identifiant prm", "horodate"): Dialect(
        "Enedis export",
        stamp="end",
        day_first=True,
        home_zone=ZoneInfo("Europe/Paris"),
        units={"^eas ": "Wh"},
        flows={"eas t$": "import", r"eas [fd]\d": "other"},
    ),
    ("messzeitpunkt", ".* kwh"): Dialect("Netz Niederösterreich export", stamp="end", decimal="comma"),
    ("cups", "fecha", "hora"): Dialect(
        "Spanish distributor's export",
        stamp="end",
        day_first=True,
        decimal="comma",
        units={"^consumo$": "kWh"},
        flows={"^(ae|consumo)( kwh)?$": "import", "^as kwh$|vertida": "export", "": "other"},
    ),
    ("giorno", "time", "value"): Dialect(
        "e-distribuzione export", units={"value": "kWh"}, day_first=True, decimal="comma"
    ),
    ("electricity 1 .*tariff", "electricity 1 returned.*"): Dialect(
        "DSMR-reader export",
        units={r"^electricity \d(?!.*cost)": "kWh"},
        flows={
            "cost": "other",
            r"^electricity \d returned": "export",
            r"^electricity \d": "import",
            "": "other",
        },
    ),
    ("entity id", "state", "last changed"): Dialect("Home Assistant history", on_change=True),
    ("time", r"\w+ \w+.* (grid consumption|grid return) k?wh"): Dialect(
        "Home Assistant energy export",
        flows={
            "calculated": "other",
            "grid consumption k?wh$": "import",
            "grid return k?wh$": "export",
            "solar production k?wh$": "pv",
            "battery (in|out) k?wh$": "battery",
            "": "other",
        },
    ),
    ("metering (gridms )?totwh(in|out)",): Dialect(
        "SMA export",
        flows={
            "gridms totwhin$": "import",
            "gridms totwhout$": "export",
            "^metering totwhout$": "pv",
            "": "other",
        },
    ),
    ("settlementdate", "rrp"): Dialect(
        "AEMO export", MARKET_TIME_AU, "end", kind="prices", units={"^rrp$": "AUD/MWh", "^totaldemand$": "MW"}
    ),
    ("energy consumption time period start", "delivered"): Dialect(
        "SCE export", day_first=False, units={"^(delivered|received)$": "kWh"}
    ),
    ("omie( mercado .*)?",): Dialect(
        "OMIE export", ZoneInfo("Europe/Madrid"), day_first=True, decimal="comma", kind="prices"
    ),
}


def with_plane_total(columns: list[Column]) -> list[Column]:
    """PVGIS gives the beam, diffuse and reflected parts in place of G(i) when asked for components."""
    parts = [column for column in columns if fold(column.name) in ("gb(i)", "gd(i)", "gr(i)")]
    if len(parts) < 3:
        return columns
    return [*columns, Column("G(i)", "", lambda notes: np.sum([part.read(notes) for part in parts], axis=0))]


def open_meteo_roles(names: list[str]) -> tuple[dict[str, str], Stamp]:
    """Its radiation is the mean of the interval before the stamp, unless the name ends in "_instant"."""
    sun = {"ghi": "shortwave_radiation", "poa": "global_tilted_irradiance"}
    means = any(name in names for name in sun.values())
    roles = {role: name if means else f"{name}_instant" for role, name in sun.items()}
    return roles | {"temperature": "temperature_2m"}, "end" if means else "start"


def holds_at_its_stamp(column: Column) -> bool:
    """By Open-Meteo's names: its temperatures and "_instant" radiation are samples, and not means."""
    return bool(re.match(r"(temperature_\d+m|\w+_instant)\b", fold(column.name)))


def _open_meteo(sheet: Sheet) -> Dialect | None:
    for keys, values in pairwise(sheet.title):
        offset = dict(zip(map(fold, keys), values, strict=False)).get("utc_offset_seconds", "")
        if re.fullmatch(r"-?[0-4]?\d{1,4}", offset):
            full = {fold(name).partition(" (")[0]: name for name in sheet.names}
            roles, stamp = open_meteo_roles(list(full))
            roles = {role: full.get(name, "") for role, name in roles.items()}
            return Dialect("Open-Meteo export", fixed_zone(int(offset)), stamp, kind="weather", roles=roles)
    return None


def dialect_of(sheet: Sheet) -> Dialect:
    names, title = [fold(name) for name in sheet.names], {fold(cells[0]) for cells in sheet.title}
    time_name = names[sheet.date_column]
    if time_name.startswith("mtu"):
        return Dialect("ENTSO-E export", day_first=True)
    if _SMARD.search(";".join(names)):
        german = time_name.startswith("datum")
        return Dialect("SMARD export", ZoneInfo("Europe/Berlin"), decimal="comma" if german else "point")
    if "toa5" in title or sheet.units[sheet.date_column].upper() == "TS":
        return Dialect("Campbell TOA5 logger table", stamp="end")
    if "t2m" in names and re.fullmatch(r"\d{8}:\d{4}", sheet.columns[sheet.date_column][0]):
        typical = "utc" in time_name
        name = "PVGIS typical year" if typical else "PVGIS hourly series"
        return Dialect(
            name, UTC, kind="weather", roles=PVGIS_ROLES, hourly_samples=True, typical_year=typical
        )
    cells = {words(cell[:200]) for cell in chain(sheet.names, *(row[:20] for row in sheet.title))}
    known = (
        dialect
        for patterns, dialect in EXPORTERS.items()
        if all(any(re.fullmatch(pattern, cell) for cell in cells) for pattern in patterns)
    )
    return _open_meteo(sheet) or next(known, Dialect())
