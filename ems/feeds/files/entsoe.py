"""ENTSO-E's day-ahead price document (A44), and the acknowledgement that it sends in its place."""

import math
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError
from zoneinfo import ZoneInfo

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ems.errors import InputError
from ems.feeds.files.contents import NoDataYetError, Notes, RateLimitedError, ServiceError
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.stamps import duration_s, instant_s
from ems.feeds.files.text import check_size, quoted
from ems.series import HOUR_S, Floats

MAX_TAGS = 1_000_000
QUARTER_HOURS_FROM_S = 1759269600.0  # The coupled auction left hourly prices on 1 October 2025.


class _Period(NamedTuple):
    area: str
    unit: str
    sequence: int
    start_s: float
    end_s: float
    step_s: float
    prices: Floats


def _text(element: Element, *path: str) -> str:
    """Namespaces vary between versions, so only local names count."""
    return (element.findtext("/".join(f"{{*}}{name}" for name in path)) or "").strip()


def _root(text: str) -> Element:
    if text.count("<") > MAX_TAGS:
        raise InputError(f"it is past the limit of {MAX_TAGS:,} XML tags. Export a shorter period.")
    try:
        # The text is decoded already, so a declared encoding would only mislead.
        return fromstring(re.sub(r"^<\?xml[^>]*>", "", text), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("XML with a DTD or entities is refused. Export it again, without them.") from None
    except ParseError as error:
        raise InputError(f"it is not valid XML ({error}). Fetch or export it again.") from None


def _refusal(root: Element) -> ServiceError:
    reason = _text(root, "Reason", "text")
    start = f"this is an error reply from ENTSO-E (code {quoted(_text(root, 'Reason', 'code'))})"
    message = f"{start}: {quoted(reason.rstrip('.'), 300)}."
    if reason.lower().startswith("no matching data"):
        return NoDataYetError(
            f"{message} There is no data yet: check the zone and dates, or ask again later."
        )
    if re.search(r"too many requests|max(imum)? allowed requests", reason, re.I):
        return RateLimitedError(f"{message} Ask again in ten minutes.")
    return ServiceError(f"{message} Correct the request.")


def _prices(period: Element, slots: int, repeats_left_out: bool) -> Floats:
    prices, given = np.full(slots, np.nan), np.zeros(slots, dtype=bool)
    for point in period.iterfind("{*}Point"):
        position, amount = _text(point, "position"), _text(point, "price.amount")
        try:
            slot, price = range(1, slots + 1).index(int(position)), float(amount) if amount else math.nan
        except ValueError:
            raise InputError(
                f"position {quoted(position)} with price {quoted(amount)} does not fit a period "
                f"of {slots} slots. Fetch it again."
            ) from None
        if given[slot] and prices[slot] != price:
            raise InputError(f"position {slot + 1} has two prices that conflict. Fetch it again.")
        prices[slot], given[slot] = price, True
    return prices[np.maximum.accumulate(np.where(given, np.arange(slots), 0))] if repeats_left_out else prices


def _periods(root: Element) -> list[_Period]:
    found, total = [], 0
    for series in root.iterfind("{*}TimeSeries"):
        if _text(series, "contract_MarketAgreement.type") not in ("", "A01"):
            continue
        sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
        energy = _text(series, "price_Measure_Unit.name").replace("MWH", "MWh") or "MWh"
        unit = f"{_text(series, 'currency_Unit.name') or 'EUR'}/{energy}"
        market = (
            _text(series, "in_Domain.mRID") or "price",
            unit,
            int(sequence) if sequence.isdecimal() else 1,
        )
        for period in series.iterfind("{*}Period"):
            start_s, end_s = (instant_s(_text(period, "timeInterval", end)) for end in ("start", "end"))
            step_s = duration_s(_text(period, "resolution"))
            slots = max(round((end_s - start_s) / step_s), 0)
            check_size(total := total + slots)
            prices = _prices(period, slots, repeats_left_out=_text(series, "curveType") == "A03")
            found.append(_Period(*market, start_s, end_s, step_s, prices))
    return found


def _coupled(periods: list[_Period], notes: Notes) -> list[_Period]:
    """Where a day comes twice, the coupled auction's: sequence 1, at the step that it had on that day."""

    def misfit(period: _Period) -> bool:
        return (period.step_s >= HOUR_S) == (period.start_s >= QUARTER_HOURS_FROM_S)

    first = [period for period in periods if period.sequence == 1]
    fitting = {(period.area, period.start_s, period.end_s) for period in first if not misfit(period)}
    kept = [p for p in first if not misfit(p) or (p.area, p.start_s, p.end_s) not in fitting]
    if len(kept) < len(periods):
        notes.assumed.append("The coupled day-ahead auction (sequence 1) is read. The other is left out.")
    return kept


def entsoe_frame(text: str) -> Frame:
    root = _root(text)
    name = root.tag.rpartition("}")[2]
    if name == "Acknowledgement_MarketDocument":
        raise _refusal(root)
    if name != "Publication_MarketDocument" or _text(root, "type") not in ("A44", ""):
        raise InputError(
            f"this XML ({quoted(name)}) is not a document of day-ahead prices. Ask ENTSO-E for A44."
        )
    notes = Notes()
    if not (periods := _coupled(_periods(root), notes)):
        raise NoDataYetError("it has no data from the coupled day-ahead auction. Ask again later.")
    start_s = np.concatenate([p.start_s + p.step_s * np.arange(len(p.prices)) for p in periods])
    step_s = np.concatenate([np.full(len(p.prices), p.step_s) for p in periods])
    markets = dict.fromkeys((period.area, period.unit) for period in periods)
    check_size(len(start_s), len(start_s) * len(markets))
    columns = [
        Column.of(*market, np.concatenate([p.prices * (1 if p[:2] == market else np.nan) for p in periods]))
        for market in markets
    ]
    zone = ZoneInfo("Europe/Brussels")
    return Frame("ENTSO-E A44", start_s, columns, start_s + step_s, kind="prices", zone=zone, notes=notes)
