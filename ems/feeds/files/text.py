"""From bytes to text, and the size limits that all formats share."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from ems.errors import InputError

# A CSV table is read in parts. Ten years of minutes are 5,260,000 rows.
MAX_TABLE_BYTES = 512 * 2**20
MAX_ROWS = 6_000_000
MAX_TABLE_CELLS = 60_000_000
# The other formats are held in memory whole.
MAX_BYTES = 32 * 2**20
MAX_HELD_ROWS = 600_000
MAX_CELLS = 4_000_000
BLOCK_CHARS = 2**18

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _check(rows: int, cells: int, most_rows: int, most_cells: int) -> None:
    if rows > most_rows or cells > most_cells:
        raise InputError(
            f"it is past the limit of {most_rows:,} rows or {most_cells:,} cells. "
            "Export a shorter period, a longer step or fewer columns."
        )


def check_size(rows: int, cells: int = 0) -> None:
    """For what is held in memory whole."""
    _check(rows, cells, MAX_HELD_ROWS, MAX_CELLS)


def check_rows(rows: int, cells: int = 0) -> None:
    """For what is read in parts."""
    _check(rows, cells, MAX_ROWS, MAX_TABLE_CELLS)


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
    return _tidied(text), encoding


def _tidied(text: str) -> str:
    # Joined files keep each part's byte-order mark, and a logger that loses power leaves NULs.
    for stray in "\ufeff\0\x1a":
        text = text.replace(stray, "")
    return re.sub(r"\r+\n?", "\n", text.replace("\r\n", "\n")) if "\r" in text else text


def text_blocks(file: BinaryIO) -> Iterator[str]:
    """As `decode`, in blocks of whole lines."""
    encoding = _encoding(file.read(400))
    file.seek(0)
    errors = "ems-cp1252" if encoding == "utf-8" else "strict"
    with io.TextIOWrapper(file, encoding, errors, newline="") as text:
        try:
            while block := text.read(BLOCK_CHARS):
                rest = text.readline(MAX_BYTES)
                if len(rest) == MAX_BYTES:
                    raise InputError(f"a line is past the limit of {MAX_BYTES >> 20} MiB. Export less.")
                yield _tidied(block + rest)
        except UnicodeError:
            raise InputError(f"its {encoding} text is damaged or cut short. Export it again.") from None


def first_text(data: bytes) -> tuple[str, str]:
    """As `decode`, for the start of a file, which may end within a character."""
    if len(data) <= 2 * BLOCK_CHARS:
        return decode(data)
    start, encoding = data[: 2 * BLOCK_CHARS], _encoding(data)
    if encoding == "utf-8":
        return decode(start.rstrip(bytes(range(128, 256))))
    return _tidied(start.decode(encoding, errors="ignore")), encoding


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
