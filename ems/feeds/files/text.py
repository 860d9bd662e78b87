"""From bytes to text, and the size limits that all formats share."""

import codecs
import re
import unicodedata
from collections.abc import Iterable

from ems.errors import InputError

MAX_BYTES = 32 * 2**20
MAX_ROWS = 600_000
MAX_CELLS = 4_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(rows: int, cells: int = 0) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"it is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Export a shorter period, a longer step or fewer columns."
        )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("ems-cp1252", _as_cp1252)


def decode(data: bytes) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. What is not UTF-8 is cp1252, even within one file."""
    encoding = _encoding(data)
    if re.search(r"[\x01-\x08\x0e-\x19]", data[:400].decode(encoding, errors="ignore")):
        raise InputError("it is not text. Export it as CSV or xlsx, or unpack it if it is an archive.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"its {encoding} text is damaged or cut short. Export it again.") from None
        text, encoding = data.decode(errors="ems-cp1252"), "cp1252"
    # Joined files keep each part's byte-order mark, and a logger that loses power leaves NULs.
    text = re.sub(r"[\ufeff\0\x1a]+", "", text)
    return re.sub(r"\r+\n?", "\n", text.replace("\r\n", "\n")), encoding


def plain(text: str) -> str:
    """With ordinary digits, brackets and spaces in place of their wide or unbreakable forms."""
    return unicodedata.normalize("NFKC", text)


def fold(name: str) -> str:
    """A name without its case, accents and spare spaces, for comparing."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def words(name: str) -> str:
    """As `fold`, with each run of punctuation turned into one space."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def quoted(text: object, most: int = 70) -> str:
    """A file's own text, made safe and short for a message."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[: most - 3] + "...")


def listed(names: Iterable[str], most: int = 24) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
