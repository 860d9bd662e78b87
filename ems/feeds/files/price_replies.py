"""The JSON of the services that publish day-ahead prices."""

from typing import Any
from zoneinfo import ZoneInfo

from ems.feeds.files.contents import Options
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.numbers import json_numbers
from ems.feeds.files.stamps import json_times_s
from ems.feeds.files.text import check_size

MARKET_ZONE = ZoneInfo("Europe/Brussels")


def _slots(service: str, entries: list[Any], start: str, end: str, columns: list[Column]) -> Frame:
    start_s, end_s = (json_times_s(entry[key] for entry in entries) for key in (start, end))
    return Frame(service, start_s, columns, end_s, kind="prices", zone=MARKET_ZONE)


def energy_charts(reply: Any, _: Options) -> Frame:
    times_s = json_times_s(reply["unix_seconds"] or [])
    prices = json_numbers(reply["price"] or [None] * len(times_s))
    if len(prices) != len(times_s):
        raise ValueError(f"{len(times_s)} times but {len(prices)} prices")
    column = Column.of("price", str(reply.get("unit") or "EUR/MWh"), prices)
    frame = Frame("Energy-Charts", times_s, [column], kind="prices", zone=MARKET_ZONE)
    if reply.get("deprecated"):
        frame.notes.warnings.append("Energy-Charts is going to withdraw this address. Upgrade predis-ems.")
    return frame


def awattar(reply: Any, _: Options) -> Frame:
    entries = reply["data"]
    unit, *others = {str(entry.get("unit", "EUR/MWh")) for entry in entries} or {"EUR/MWh"}
    if others:
        raise ValueError("its prices are in several units")
    column = Column.of("marketprice", unit, json_numbers(entry["marketprice"] for entry in entries))
    return _slots("aWATTar", entries, "start_timestamp", "end_timestamp", [column])


def rte(reply: Any, _: Options) -> Frame:
    """Its `value` is the volume traded."""
    entries = [entry for day in reply["france_power_exchanges"] for entry in day["values"]]
    column = Column.of("price", "EUR/MWh", json_numbers(entry.get("price") for entry in entries))
    return _slots("RTE", entries, "start_date", "end_date", [column])


def nord_pool(reply: Any, _: Options) -> Frame:
    entries, unit = reply["multiAreaEntries"], f"{reply['currency']}/MWh"
    areas = list(dict.fromkeys(area for entry in entries for area in entry["entryPerArea"]))
    check_size(len(entries), len(entries) * len(areas))
    columns = [
        Column.of(a, unit, json_numbers(entry["entryPerArea"].get(a) for entry in entries)) for a in areas
    ]
    return _slots("Nord Pool", entries, "deliveryStart", "deliveryEnd", columns)
