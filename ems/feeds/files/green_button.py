"""Green Button: a meter's intervals in the XML of NAESB's Energy Services Provider Interface (ESPI)."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.flows import Flow
from ems.feeds.files.frame import Frame, Track, frame_of_tracks
from ems.feeds.files.text import check_rows, quoted
from ems.series import DAY_S

# ESPI's codes for `uom`, `flowDirection` and `commodity`.
_UNITS = {"72": "Wh", "38": "W"}
_FLOWS: dict[str, Flow] = {"": "import", "0": "import", "1": "import", "19": "export", "4": "net"}
_ELECTRICITY = ("", "0", "1", "2")
_LAST_S = 7.3e9


@dataclass
class _Entry:
    """One entry of the Atom feed. Its links tie blocks to a meter reading, and that to its reading type."""

    own: str = ""
    related: list[str] = field(default_factory=list)
    up: str = ""
    reading_type: dict[str, str] | None = None
    readings: "array[float]" = field(default_factory=lambda: array("d"))
    """Start, duration and value of each in turn."""


def _elements(blocks: Iterable[str]) -> Iterator[tuple[str, Element]]:
    """Each element as it closes, with its local name."""
    parser: XMLPullParser[Element] = XMLPullParser()
    try:
        for number, block in enumerate(blocks):
            if "<!DOCTYPE" in block or "<!ENTITY" in block:
                raise InputError("XML with a DTD or entities is refused. Export it again, without them.")
            if number == 0 and (block := block.lstrip()).startswith("<?xml "):
                # The text is decoded already, so a declared encoding would only mislead.
                block = block.partition("?>")[2]
            parser.feed(block)
            for event in parser.read_events():
                if isinstance(element := event[-1], Element):
                    yield element.tag.rpartition("}")[2], element
        parser.close()
    except ParseError as error:
        raise InputError(f"it is not valid XML ({error}). Export it again.") from None


def _reading(element: Element) -> list[float]:
    paths = ("{*}timePeriod/{*}start", "{*}timePeriod/{*}duration", "{*}value")
    texts = [(element.findtext(path) or "").strip() for path in paths]
    try:
        start_s, length_s, value = float(texts[0]), float(texts[1]), float(texts[2] or "nan")
    except ValueError:
        start_s = length_s = value = np.nan
    if not (0 < start_s < _LAST_S and 0 <= length_s < 400 * DAY_S):
        raise InputError(
            f"the reading {quoted(' '.join(texts))} has no valid time or value. Export it again."
        )
    return [start_s, length_s, value if abs(value) < 1e15 else np.nan]


def _entries(blocks: Iterable[str]) -> list[_Entry]:
    entries, count = [_Entry()], 0
    for name, element in _elements(blocks):
        entry = entries[-1]
        if name == "IntervalReading":
            entry.readings.extend(_reading(element))
            check_rows(count := count + 1)
            element.clear()
        elif name == "ReadingType":
            entry.reading_type = {part.tag.rpartition("}")[2]: (part.text or "").strip() for part in element}
        elif name == "entry":
            for link in element.iterfind("{*}link"):
                address = link.get("href", "").rstrip("/")
                entry.own = address if link.get("rel") == "self" else entry.own
                entry.up = address if link.get("rel") == "up" else entry.up
                entry.related += [address] if link.get("rel") == "related" else []
            element.clear()
            entries.append(_Entry())
    return entries


def _by_reading_type(entries: list[_Entry]) -> dict[tuple[str, int], list[_Entry]]:
    """The blocks of each meter reading and reading type. Without links, a type holds for what follows it."""
    types = {e.own: index for index, e in enumerate(entries) if e.reading_type is not None and e.own}
    linked: dict[str, tuple[str, int]] = {}
    for entry in entries:
        for index in [types[address] for address in entry.related if address in types]:
            for address in (*entry.related, f"{entry.own}/IntervalBlock"):
                linked[address] = entry.own, index
    typed = [index for index, entry in enumerate(entries) if entry.reading_type is not None]
    if not typed:
        raise InputError("it has no ReadingType, which gives the unit and direction. Export it again.")
    found: dict[tuple[str, int], list[_Entry]] = {}
    for index, entry in enumerate(entries):
        if entry.readings:
            key = linked.get(entry.up) or linked.get(entry.own.rpartition("/")[0]) or linked.get(entry.own)
            latest = max((at for at in typed if at <= index), default=typed[0])
            found.setdefault(key or ("", latest), []).append(entry)
    return found


def green_button_frame(blocks: Iterable[str]) -> Frame:
    entries = _entries(blocks)
    # One series may come in several parts, and a second meter's would overlap the first's.
    parts: dict[tuple[str, Flow, str], list[np.ndarray]] = {}
    for (meter, index), found in _by_reading_type(entries).items():
        kind = entries[index].reading_type or {}
        unit, flow = _UNITS.get(kind.get("uom", "")), _FLOWS.get(kind.get("flowDirection", ""))
        if unit and flow and kind.get("commodity", "") in _ELECTRICITY:
            power = kind.get("powerOfTenMultiplier") or "0"
            if power not in map(str, range(-12, 13)):
                raise InputError(f"{quoted(power)} is not a power of ten. Export it again.")
            rows = np.concatenate([np.array(entry.readings).reshape(-1, 3) for entry in found])
            rows[:, 2] *= 10.0 ** int(power)
            parts.setdefault((meter.partition("/MeterReading")[0], flow, unit), []).append(rows)
    if not parts:
        raise InputError("it has no intervals of electricity in Wh or W. Export the electric meter's usage.")
    meters = list(dict.fromkeys(meter for meter, _, _ in parts))
    tracks = []
    for (meter, flow, unit), arrays in parts.items():
        # Daily and monthly sums may stand beside the intervals.
        finest_s = min(np.median(rows[:, 1]) for rows in arrays)
        kept = [rows for rows in arrays if np.median(rows[:, 1]) < max(DAY_S / 2, 2 * finest_s)]
        start_s, length_s, values = np.concatenate(kept).T
        name = f"meter {meters.index(meter) + 1} {flow}" if len(meters) > 1 else flow
        tracks.append(Track(f"{name} ({unit})", unit, start_s, start_s + length_s, values))
    return frame_of_tracks("Green Button", tracks, UTC, Notes())
