"""What a column's name says that it measures, in the words of meters and portals."""

import re
from typing import Literal

from ems.feeds.files.text import words

Flow = Literal["import", "export", "consumption", "production", "pv", "net", "battery", "other"]
"""A grid operator writes "consumption" and "production" for import and export. An inverter does not."""

# The first that matches a name holds.
_WORDS: tuple[tuple[Flow, str], ...] = (
    (
        "other",
        r"costs?|kosten|price|prix|preis|prijs|compensation|revenue|gas|water|voltage|co2|forecast|limit"
        r"|max|maximum|minimum|(?<!\d )min|reacti\w+|reakti\w+|blind\w*|k?varh?|inducti\w+|capaciti\w+"
        r"|self ?(consum|use)\w*|auto ?consom\w+|autoconsum\w+|eigen\w+|direkt ?verbrauch\w*|gemeinschaft\w+",
    ),
    ("battery", r"batter\w+|akku\w*|(dis)?charged?|stored|powerwall|speicher\w*"),
    (
        "import",
        r"from (the )?grid|grid (consumption|use|usage|in|supply)|(vom|aus dem) netz|(van|uit) het net"
        r"|du reseau|dalla rete|de la red",
    ),
    (
        "export",
        r"to (the )?grid|grid out|export(ed|s|ation|acion|ada|acao)?|return(ed)?|received|sold|sell|surplus"
        r"|feed ?(in|out)|inject\w+|injec\w+|inyec\w+|\w*einspeis\w+|\w*uberschuss\w*|terug\w+|excedentes?"
        r"|vertida|immess[ae]|immissione|oddan[ae]|dodavka|myynti"
        r"|ins netz|eingespeist|(naar|aan) het net|au reseau|in rete|a la red",
    ),
    (
        "import",
        r"import(ed|s|ation|acion|ada|acao)?|delivered|purchased?|bought|buy|off ?take|afname|levering"
        r"|geleverd|prelevement|soutir\w+|\w*bezug|prelevata|prelievo|pobran[ae]|odber|osto|bezogen",
    ),
    ("pv", r"pv\d?|solar|photovolta\w+|yield|\w*ertrag|zonne\w+"),
    ("production", r"produc\w+|produk\w+|produz\w+|prod|genera\w+|erzeugung|opwek\w*|tuotanto"),
    (
        "consumption",
        r"consum\w+|consomm\w+|cons|usage|used|load|\w*verbrauch|verbruik|kulutus|forbru[gk]|forbrukning"
        r"|(?<!returned )active energy",
    ),
    ("net", r"net|netto|grid|netz|mains"),
)
_PATTERNS = [(flow, re.compile(rf"\b({pattern})\b")) for flow, pattern in _WORDS]
# In an OBIS code (IEC 62056-61) 1 is active import and 2 is active export. The last digit is the tariff.
_OBIS = re.compile(r"(?<![\d.])([12])\.(?:7|8|9|29)\.(\d)(?!\.?\d)")
_SIGNED = re.compile(r"(?<![\w+-])(?:[AP]([+-])|([+-])[AP])(?![\w+-])")
_REGISTER = re.compile(
    r"\b((t|tarif+e?|tarief|rate|register|phase|[lfp]) ?\d|\d|phase [abc]|[abc]$"
    r"|day|night|dag|nacht|tag|jour|nuit"
    r"|(super )?(off|on|mid)? ?peak|shoulder|low|high|norma+l|laag|hoog|dal|piek|[hn]t|h[pc]"
    r"|(hoch|nieder)tarif|heures (pleines|creuses)|punta|llano|valle)\b"
)


def name_words(name: str) -> str:
    return words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z]{3})(?=\d)", " ", name[:300]))


def flow_in(name: str) -> Flow | None:
    text = name_words(name)
    named = next((flow for flow, pattern in _PATTERNS if pattern.search(text)), None)
    if named != "other":
        if code := _OBIS.search(name):
            return "import" if code[1] == "1" else "export"
        if sign := _SIGNED.search(name):
            return "import" if "+" in sign[0] else "export"
    return named


def flow_of_title(rows: list[list[str]]) -> Flow | None:
    """From a cell above the header that is a direction and nothing else. "Data export" is none."""
    found: set[Flow | None] = set()
    for cell in (cell for cells in rows for cell in cells):
        text = words(cell.rpartition(": ")[2])
        if _OBIS.search(cell) or any(pattern.fullmatch(text) for _, pattern in _PATTERNS):
            found.add(flow_in(cell.rpartition(": ")[2]))
    found &= {"import", "export", "consumption", "production"}
    return found.pop() if len(found) == 1 else None


def split_register(name: str) -> tuple[str, str]:
    """A name without its tariff or phase, and that tariff or phase, which is empty for a total."""
    code = _OBIS.search(name)
    text = name_words(_OBIS.sub(" ", name))
    parts = [match[0].strip() for match in _REGISTER.finditer(text)]
    if code:
        parts = [] if code[2] == "0" else [code[2]]
    return " ".join(_REGISTER.sub(" ", text).split()), " ".join(parts)


def family(name: str) -> str:
    """What is left of a name without its direction and tariff, which one meter's registers share."""
    text = split_register(name)[0]
    for _, pattern in _PATTERNS[2:]:
        text = pattern.sub(" ", text)
    return " ".join(text.split())
