"""A long table, whose rows belong to several series: which rows are whose, and which are estimates."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Notes
from ems.feeds.files.flows import flow_in
from ems.feeds.files.sheet import Sheet
from ems.feeds.files.text import fold, words
from ems.feeds.files.units import unit_in
from ems.series import Bools, Floats, Ints

MOST_SERIES = 500
MOST_LABELS = 64
UNIT_NAME = re.compile(
    r"units?( of measure(ment)?)?|uom|unite|(mass)?einheit|eenheid|unidade?|unita|enhe[dt]|yksikko\w*"
)
_NAMED = (
    *("area", "zone", "bidding zone", "price area", "pricearea", "mapcode"),
    *("entity id", "statistic id", "series"),
)
_QUALITY_NAME = re.compile(r"stat(us|ut)|qualit|kwalit|laatu|estim|metodo|validat|flag|nature|notes?$")
_ESTIMATED = re.compile(
    r"\b(estim\w+|est|geschat|geschatzt|ersatzwert|arvioitu|stimat[ao]|substitut\w+)\b|^e$"
)
_ABSENT = re.compile(r"missing|no data|geen gegevens|pas de donnees|keine daten|fehlt|puuttuva")


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    """The labels that set it apart from the other groups."""
    about: str
    """Those, and the labels that give every row a direction."""
    unit: str
    rows: Ints | None
    """None for all the rows."""
    header: list[str] | None = None
    """Its own, in a file whose blocks have different headers."""


@dataclass(frozen=True, eq=False)
class _Labels:
    """A column of few distinct texts, as each row's place in that list."""

    texts: list[str]
    codes: Ints
    is_unit: bool = False


def _labels(sheet: Sheet, column: int, most: int) -> _Labels | None:
    cells = sheet.columns[column]
    if (texts := cells.distinct(most)) is None:
        return None
    is_unit = bool(UNIT_NAME.fullmatch(words(sheet.names[column])))
    if len(texts) == 1:
        return _Labels(texts, np.broadcast_to(np.int16(0), len(cells)), is_unit)
    codes = cells.mapped({text: code for code, text in enumerate(texts)}, np.int16)
    return _Labels(texts, codes.astype(np.int16, copy=False), is_unit)


def _block_labels(sheet: Sheet) -> tuple[_Labels, list[list[str]]]:
    kinds = list(dict.fromkeys((tuple(block.names), block.flow) for block in sheet.blocks))
    codes = [kinds.index((tuple(block.names), block.flow)) for block in sheet.blocks]
    lengths = np.diff([block.first_row for block in sheet.blocks], append=len(sheet.lines))
    labels = _Labels([flow or "" for _, flow in kinds], np.repeat(np.array(codes, np.int16), lengths))
    return labels, [list(names) for names, _ in kinds]


def _later_auctions(sheet: Sheet, notes: Notes) -> Bools | None:
    column = next((i for i, name in enumerate(sheet.names) if words(name) == "sequence"), None)
    if column is None or not (labels := _labels(sheet, column, MOST_LABELS)):
        return None
    later = np.array([fold(text).startswith("sequence") and not text.endswith(" 1") for text in labels.texts])
    if later.all() or not later.any():
        return None
    notes.assumed.append("Sequence 1, the coupled day-ahead auction, is read. The others are left out.")
    return later[labels.codes]


def _split(keys: list[_Labels], left_out: Bools | None) -> list[Ints | None]:
    """The rows of each combination of labels, in order of appearance."""
    varying = [labels for labels in keys if len(labels.texts) > 1]
    if not varying:
        return [None if left_out is None else np.flatnonzero(~left_out)]
    parts = [np.arange(len(varying[0].codes)) if left_out is None else np.flatnonzero(~left_out)]
    for labels in varying:
        coded = ((rows, labels.codes[rows]) for rows in parts)
        parts = [rows[codes == code] for rows, codes in coded for code in np.unique(codes)]
        if len(parts) > MOST_SERIES:
            raise InputError(f"it is past the limit of {MOST_SERIES} series. Export fewer.")
    return [*sorted(parts, key=lambda rows: rows[0])]


def _repeats(parts: list[Ints | None], times_of: Callable[[Ints | None], Floats]) -> int:
    return sum(int((np.diff(np.sort(times_of(rows))) == 0).sum()) for rows in parts)


def _names_flows(labels: _Labels) -> bool:
    flows = [flow_in(text) for text in labels.texts if text]
    named = [flow for flow in flows if flow in ("import", "export", "consumption", "production")]
    return bool(named) and 2 * len(named) >= len(flows)


def find_groups(
    sheet: Sheet, columns: list[int], times_of: Callable[[Ints | None], Floats], notes: Notes
) -> list[Group]:
    """`columns` hold neither times nor values. `times_of` gives the instants of some rows, or of all."""
    keys, spare, named = [], [], False
    for column in columns:
        name = words(sheet.names[column])
        is_named = name in _NAMED and not named
        labels = _labels(sheet, column, MOST_SERIES if is_named else MOST_LABELS)
        if labels is None and is_named:
            raise InputError(f"it is past the limit of {MOST_SERIES} series. Export fewer.")
        if labels is None or _QUALITY_NAME.search(name):
            continue
        named |= is_named
        if labels.is_unit and len(units := set(map(fold, labels.texts)) - {""}) == 1:
            # A row that has no value often has no unit either.
            unit = next(text for text in labels.texts if fold(text) in units)
            keys.append(_Labels([unit], np.broadcast_to(np.int16(0), len(sheet.lines)), True))
        elif is_named or labels.is_unit or _names_flows(labels):
            keys.append(labels)
        elif len(labels.texts) > 1:
            spare.append(labels)
    blocks, headers = _block_labels(sheet) if len(sheet.blocks) > 1 else (None, [])
    keys += [blocks] if blocks else []
    left_out = _later_auctions(sheet, notes)
    parts = _split(keys, left_out)
    # Any other label, such as a meter's number, counts only if it tells apart rows that share a time.
    repeats = _repeats(parts, times_of) if spare else 0
    for labels in spare:
        if repeats > len(sheet.lines) / 20:
            finer = _split([*keys, labels], left_out)
            if (fewer := _repeats(finer, times_of)) < 0.8 * repeats:
                keys, parts, repeats = [*keys, labels], finer, fewer
    groups = []
    for rows in parts:
        row = 0 if rows is None else rows[0]
        texts = [(labels, labels.texts[labels.codes[row]]) for labels in keys]
        about = " ".join(text for labels, text in texts if text and not labels.is_unit)
        name = " ".join(text for labels, text in texts if text and len(labels.texts) > 1)
        unit = next((text for labels, text in texts if labels.is_unit), "") or unit_in(about)
        header = headers[blocks.codes[row]] if blocks and any(h != headers[0] for h in headers) else None
        groups.append(Group(name, about, unit, rows, header))
    return groups


def doubtful_rows(sheet: Sheet, columns: list[int]) -> tuple[Bools, Bools]:
    """The rows that a column of quality marks as estimated, and those that it marks as having no data."""
    estimated, absent = np.zeros(len(sheet.lines), dtype=bool), np.zeros(len(sheet.lines), dtype=bool)
    quality = [column for column in columns if _QUALITY_NAME.search(words(sheet.names[column]))]
    # With one such column for each value, nothing says which is whose.
    if len(quality) == 1 and (labels := _labels(sheet, quality[0], MOST_LABELS)):
        estimated = np.array([bool(_ESTIMATED.search(words(text))) for text in labels.texts])[labels.codes]
        absent = np.array([bool(_ABSENT.fullmatch(words(text))) for text in labels.texts])[labels.codes]
    return estimated, absent
