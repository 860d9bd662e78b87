"""Europe's bidding zones, by the names that Energy-Charts uses."""

import re
from typing import NamedTuple

from ems.errors import suggest


class BiddingZone(NamedTuple):
    eic: str
    """ENTSO-E's code."""
    timezone: str


ZONES = {
    "AT": BiddingZone("10YAT-APG------L", "Europe/Vienna"),
    "BE": BiddingZone("10YBE----------2", "Europe/Brussels"),
    "BG": BiddingZone("10YCA-BULGARIA-R", "Europe/Sofia"),
    "CH": BiddingZone("10YCH-SWISSGRIDZ", "Europe/Zurich"),
    "CZ": BiddingZone("10YCZ-CEPS-----N", "Europe/Prague"),
    "DE-LU": BiddingZone("10Y1001A1001A82H", "Europe/Berlin"),
    "DK1": BiddingZone("10YDK-1--------W", "Europe/Copenhagen"),
    "DK2": BiddingZone("10YDK-2--------M", "Europe/Copenhagen"),
    "EE": BiddingZone("10Y1001A1001A39I", "Europe/Tallinn"),
    "ES": BiddingZone("10YES-REE------0", "Europe/Madrid"),
    "FI": BiddingZone("10YFI-1--------U", "Europe/Helsinki"),
    "FR": BiddingZone("10YFR-RTE------C", "Europe/Paris"),
    "GR": BiddingZone("10YGR-HTSO-----Y", "Europe/Athens"),
    "HR": BiddingZone("10YHR-HEP------M", "Europe/Zagreb"),
    "HU": BiddingZone("10YHU-MAVIR----U", "Europe/Budapest"),
    "IT-Calabria": BiddingZone("10Y1001C--00096J", "Europe/Rome"),
    "IT-Centre-North": BiddingZone("10Y1001A1001A70O", "Europe/Rome"),
    "IT-Centre-South": BiddingZone("10Y1001A1001A71M", "Europe/Rome"),
    "IT-North": BiddingZone("10Y1001A1001A73I", "Europe/Rome"),
    "IT-Sardinia": BiddingZone("10Y1001A1001A74G", "Europe/Rome"),
    "IT-Sicily": BiddingZone("10Y1001A1001A75E", "Europe/Rome"),
    "IT-South": BiddingZone("10Y1001A1001A788", "Europe/Rome"),
    "LT": BiddingZone("10YLT-1001A0008Q", "Europe/Vilnius"),
    "LV": BiddingZone("10YLV-1001A00074", "Europe/Riga"),
    "ME": BiddingZone("10YCS-CG-TSO---S", "Europe/Podgorica"),
    "NL": BiddingZone("10YNL----------L", "Europe/Amsterdam"),
    "NO1": BiddingZone("10YNO-1--------2", "Europe/Oslo"),
    "NO2": BiddingZone("10YNO-2--------T", "Europe/Oslo"),
    "NO3": BiddingZone("10YNO-3--------J", "Europe/Oslo"),
    "NO4": BiddingZone("10YNO-4--------9", "Europe/Oslo"),
    "NO5": BiddingZone("10Y1001A1001A48H", "Europe/Oslo"),
    "PL": BiddingZone("10YPL-AREA-----S", "Europe/Warsaw"),
    "PT": BiddingZone("10YPT-REN------W", "Europe/Lisbon"),
    "RO": BiddingZone("10YRO-TEL------P", "Europe/Bucharest"),
    "RS": BiddingZone("10YCS-SERBIATSOV", "Europe/Belgrade"),
    "SE1": BiddingZone("10Y1001A1001A44P", "Europe/Stockholm"),
    "SE2": BiddingZone("10Y1001A1001A45N", "Europe/Stockholm"),
    "SE3": BiddingZone("10Y1001A1001A46L", "Europe/Stockholm"),
    "SE4": BiddingZone("10Y1001A1001A47J", "Europe/Stockholm"),
    "SI": BiddingZone("10YSI-ELES-----O", "Europe/Ljubljana"),
    "SK": BiddingZone("10YSK-SEPS-----K", "Europe/Bratislava"),
}
_SPELLINGS = {name.lower().replace("-", ""): name for name in ZONES} | {"de": "DE-LU", "lu": "DE-LU"}


def zone_name(given: str) -> str:
    """The usual spelling. The ENTSO-E code of a zone that is not listed stays as it is."""
    if re.fullmatch(r"\d\dY[A-Z\d-]{13}", given):
        return next((name for name, zone in ZONES.items() if zone.eic == given), given)
    if name := _SPELLINGS.get(re.sub(r"[-_ ]", "", given.lower())):
        return name
    within = [name for name in ZONES if name.startswith(given.upper())]
    raise ValueError(f"{given!r} is not a bidding zone. {suggest('', within or ZONES)}")
