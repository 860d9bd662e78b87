"""Finding a column by the name that the user gave, or by what it holds."""

import re
from collections.abc import Callable

from ems.errors import InputError
from ems.feeds.files.contents import setting
from ems.feeds.files.frame import Column, Frame
from ems.feeds.files.text import fold, listed, quoted, words
from ems.feeds.files.units import Quantity, parse_unit

# SMARD names its zones in German or in English, and OMIE in Spanish.
_ZONES = (
    ("fr", "france", "frankreich"),
    ("de lu", "de", "germany", "deutschland", "germany luxembourg", "deutschland luxemburg"),
    ("at", "austria", "osterreich"),
    ("be", "belgium", "belgien"),
    ("ch", "switzerland", "schweiz"),
    ("nl", "netherlands", "niederlande"),
    ("pl", "poland", "polen"),
    ("cz", "czech republic", "tschechien"),
    ("hu", "hungary", "ungarn"),
    ("si", "slovenia", "slowenien"),
    ("dk1", "denmark 1", "danemark 1"),
    ("dk2", "denmark 2", "danemark 2"),
    ("no2", "norway 2", "norwegen 2"),
    ("es", "spain", "espana", "precio marginal en el sistema espanol"),
    ("pt", "portugal", "precio marginal en el sistema portugues"),
    ("se4", "sweden 4", "schweden 4"),
)
_ROLES = {
    "poa": r"\b(poa|gti)\b|tilted|plane of array|inclined",
    "ghi": r"\bghi\b|global ?(horiz|rad|irr|solar|strahl)|(ray|rayonnement) global|shortwave radiation"
    r"|^(solar )?(irradiance|irradiation|radiation)\b",
    "temperature": r"air ?temp|temp\w* (air|ext|out|2m)|out(door|side)|ambient|dry ?bulb|(aussen|luft)temp"
    r"|^(t2m|t ?ext|t ?out|t ?amb|t ?air|air)\b|^(temp|temperature?)( c| deg ?c| f| k)?$",
    "price": r"price|prix|preis|precio|prezzo|prijs|\bspot\b|tarif",
    "pv": r"\b(pv|solar|photovolta\w*)\b",
}
_QUANTITIES = {"poa": "irradiance", "ghi": "irradiance", "temperature": "temperature", "pv": "power"}
_NOT_THE_MEAN = re.compile(r"\b(max|min|std|tot|clear ?sky|diffuse?|direct)\b")


def _stem(name: str) -> str:
    return words(re.split(r"[(\[]", name)[0])


def short_names(columns: list[Column]) -> str:
    columns = [column for column in columns if not column.minor] or columns
    stems, names = [re.split(r" ?\[", column.name)[0] for column in columns], [c.name for c in columns]
    if len(set(stems)) == len(stems):
        return listed(stems)
    return listed(f"#{c.position}" if c.position and names.count(c.name) > 1 else c.name for c in columns)


def ambiguous(columns: list[Column], key: str = setting("column")) -> InputError:
    return InputError(f"the column is ambiguous. Set {key} to one of: {short_names(columns)}.")


def find_column(columns: list[Column], wanted: str) -> Column | None:
    """By its whole name, else without case or unit, else by some of its words or its bidding zone."""
    if re.fullmatch(r"#\d{1,4}", wanted) and all(column.name != wanted for column in columns):
        # Formats that are no table count their series.
        placed = [c for place, c in enumerate(columns, 1) if (c.position or place) == int(wanted[1:])]
        if len(placed) > 1:
            raise ambiguous(placed)
        return placed[0] if placed else None
    aliases = next((names for names in _ZONES if words(wanted) in names), ())
    tests: tuple[Callable[[str], bool], ...] = (
        lambda name: name == wanted,
        lambda name: fold(name) == fold(wanted),
        lambda name: _stem(name) == words(wanted),
        lambda name: _stem(name).removeprefix("bzn ") in aliases,
        lambda name: f" {words(wanted)} " in f" {words(name)} ",
    )
    for test in tests:
        if len(found := [column for column in columns if test(column.name)]) == 1:
            return found[0]
        if found:
            raise ambiguous(found)
    return None


def named_column(columns: list[Column], wanted: str) -> Column:
    if column := find_column(columns, wanted):
        return column
    raise InputError(f"no column of numbers is called {quoted(wanted)}. Use one of: {short_names(columns)}.")


def quantity_of(column: Column) -> Quantity | None:
    return unit.quantity if (unit := parse_unit(column.unit)) else None


def has_role(frame: Frame, column: Column, role: str) -> bool:
    """Whether it holds "ghi", "poa", "temperature", "pv" or a "price"."""
    if frame.roles:
        return fold(column.name) == fold(frame.roles.get(role, ""))
    name, quantity = words(column.name), quantity_of(column)
    if quantity and role == "price":
        return quantity == "price"
    if (quantity and quantity != _QUANTITIES[role]) or _NOT_THE_MEAN.search(name):
        return False
    if role == "ghi" and re.search(_ROLES["poa"], name):
        return False
    # The only column in W/m² needs no name. One in °C might be indoors, unless it is all that there is.
    if quantity and role == "ghi" and sum(quantity_of(other) == quantity for other in frame.columns) == 1:
        return True
    alone = quantity == "temperature" and len(frame.columns) == 1
    return alone or bool(re.search(_ROLES[role], name))
