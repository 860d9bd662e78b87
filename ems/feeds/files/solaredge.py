"""The JSON of SolarEdge's monitoring service: a site's energy or power, alone or by meter."""

import re
from dataclasses import replace
from datetime import UTC, tzinfo
from typing import Any

import numpy as np

from ems.feeds.files.cells import Cells
from ems.feeds.files.contents import Notes, Options
from ems.feeds.files.flows import Flow
from ems.feeds.files.frame import Frame, Track, frame_of_tracks
from ems.feeds.files.numbers import json_numbers
from ems.feeds.files.stamps import read_clocks
from ems.feeds.files.text import check_size
from ems.feeds.files.zones import choose_zone, instants_s
from ems.series import HOUR_S, Floats

KEYS = ("energy", "power", "energyDetails", "powerDetails", "meterEnergyDetails")
_FLOWS: dict[str, Flow] = {
    "production": "pv",
    "purchased": "import",
    "feedin": "export",
    "consumption": "consumption",
}
_STEPS_S = {"QUARTER_OF_AN_HOUR": 900.0, "HOUR": HOUR_S}
LONGEST_NIGHT_S = 20 * HOUR_S
DUSK_SHARE = 0.1
"""Of the highest value. An inverter that falls silent above this has a fault, and is not asleep."""


def _with_nights(values: Floats, step_s: float) -> Floats:
    """A sleeping inverter gives null, which is no gap."""
    if np.isnan(values).all():
        return values
    dusk, filled = DUSK_SHARE * np.nanmax(values), values.copy()
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        beside = values[max(first - 1, 0) : last + 1]
        if (last - first) * step_s <= LONGEST_NIGHT_S and np.nanmax(beside) <= dusk:
            filled[first:last] = 0.0
    return filled


def solaredge(reply: Any, options: Options) -> Frame:
    body = next(reply[key] for key in KEYS if key in reply)
    step_s, notes = _STEPS_S.get(body.get("timeUnit")), Notes()
    zone: tzinfo = UTC
    tracks = []
    for meter in body.get("meters") or [body]:
        name, entries = str(meter.get("type") or meter.get("meterType") or "Production"), meter["values"]
        check_size(len(entries))
        if not entries:
            continue
        # Some tools add the zone as "CET+0100", where the offset alone says all.
        texts = Cells(re.sub(r" [A-Z]{2,5}(?=[+-]\d{4}$)", "", str(entry["date"])) for entry in entries)
        clocks = read_clocks([texts], range(1, len(texts) + 1), None, notes)[0]
        if np.isnan(clocks.offset_s).any():
            zone = choose_zone(None, None, options, notes)
        times_s, values = instants_s(clocks, zone), json_numbers(entry.get("value") for entry in entries)
        flow = _FLOWS.get(name.lower(), "other")
        if flow == "pv" and step_s and "meterEnergyDetails" not in reply:
            values = _with_nights(values, step_s)
            notes.assumed.append("Production that is null from dusk to dawn is zero.")
        ends_s = times_s + step_s if step_s and "meterEnergyDetails" not in reply else None
        tracks.append(Track(name, str(body["unit"]), times_s, ends_s, values, flow))
    frame = frame_of_tracks("SolarEdge", tracks, zone, notes)
    return replace(frame, kind="pv") if [track.flow for track in tracks] == ["pv"] else frame
