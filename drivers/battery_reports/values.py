"""The numbers, units and words in a report, as any Windows locale or language file spells them."""

import re
import unicodedata

LONGEST_VALUE = 48
UNKNOWN_FROM = 2**31 - 1
"""Windows gives 0xFFFFFFFF or 0x80000000 for a value that it does not know."""

# A separator is any mark before a group of digits: it is never a decimal point, and may be garbled.
_WHOLE = re.compile(r"([-+]?) ?(\d+|\d{1,3}(?:\D{1,3}\d{2,3})*\D{1,3}\d{3})(-?) ?([^\d%]*)")
_PERCENT = re.compile(r"(%?) ?(\d{1,3})(?:[.,\u066b](\d+))?[ ?]?([%\u066a]?)")
_AMPERES = re.compile("m[ .]?a|mill?i[ -]?amp|ма|毫安")
_WATT_HOURS = re.compile(r"mw\W?h|mill?i[ -]?watt\W?h|мвт\W?ч|毫瓦[时時]")

# In this order, as the word for discharging usually contains the word for charging.
_STATES = {
    "discharging": "discharg|decharg|entlad|descarg|descarreg|scaric|ontla|rozladow|разря|放电|放電|방전",
    "mains": r"\bac\b|\bca\b|secteur|netz|\bred\b|\brete\b|netstroom|sieci|сет[иь]|交流|ac电源|ac電源",
    "charging": "charging|charge|laden|ladung|cargando|carregando|in carica|ladowanie|заря|充电|充電|충전",
}


def plain(text: str) -> str:
    """Without case or accents."""
    letters = unicodedata.normalize("NFD", text.casefold().replace("ł", "l"))
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


def fraction(text: str) -> float | None:
    match = _PERCENT.fullmatch(text[:LONGEST_VALUE])
    return float(f"{match[2]}.{match[3] or 0}") / 100 if match and (match[1] or match[4]) else None


def whole(text: str) -> tuple[int, str] | None:
    """A whole number and its unit, which may be empty."""
    match = _WHOLE.fullmatch(text[:LONGEST_VALUE].replace("\u2212", "-").replace("\u2013", "-"))
    if not match or (number := int(re.sub(r"\D", "", match[2]))) >= UNKNOWN_FROM:
        return None
    return -number if "-" in (match[1], match[3]) else number, match[4].casefold()


def thousandths(text: str, voltage_v: float | None = None, needs_unit: bool = True) -> float | None:
    """Volts, watts or watt-hours. A number with no unit is relative, or was cut short."""
    number, unit = whole(text) or (None, "")
    if number is None or (needs_unit and sum(map(str.isalpha, unit)) < 2):
        return None
    if _AMPERES.match(unit):
        return number / 1000 * voltage_v if voltage_v else None
    return number / 1000


def energy_wh(text: str, voltage_v: float | None) -> float | None:
    _, unit = whole(text) or (None, "")
    energy = thousandths(text, voltage_v) if _WATT_HOURS.match(unit) or _AMPERES.match(unit) else None
    return energy if energy and energy > 0 else None


def states(text: str) -> set[str]:
    """Which of "mains", "charging" and "discharging" a power state names."""
    found = (
        next((state for state, words in _STATES.items() if re.search(words, part)), None)
        for part in re.split("[,;]", plain(text[:200]))
    )
    return {state for state in found if state}
