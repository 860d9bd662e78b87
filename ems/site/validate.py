"""Reading a TOML file into validated tables, with errors that name the key and the fix."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ems.errors import InputError, suggest
from ems.site.table import UnknownKeyError

MAX_TOML_BYTES = 4 * 2**20
MOST_PROBLEMS = 10
TYPE_FIXES = {
    "float_type": "a number, with no quotes and no unit",
    "int_type": "a whole number, with no quotes and no decimal point",
    "bool_parsing": "true or false",
    "string_type": "text, in quotes",
    "path_type": "a path, in quotes",
}

_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"?|'[^']*'?|[^#"'])*""")
_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽž"
# Western words have an accent here and there. Another alphabet gives runs of them, and symbols.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_ACCENTED}€£°²³ºª·«»\xa0\u2013\u2014\u2018\u2019\u201c\u201d]"
    rf"|[{_ACCENTED}]{{3}}|(?<![A-Za-z])[^\0-\x7f\xa0]{{2}}(?![A-Za-z])"
    r"|[A-Za-z][£²³][A-Za-z]|£[A-Za-zÀ-ÿ]|[\u2013\u2014\u2018\u2019\u201c\u201d][@\[-`{-~]|Ã[^\0-\x7f]"
)

M = TypeVar("M", bound=BaseModel)


def read_toml(path: Path, if_missing: str = "Check the path.") -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TOML_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. {if_missing}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable TOML file.") from None
    if len(raw) > MAX_TOML_BYTES:
        raise InputError(f"{path}: larger than {MAX_TOML_BYTES >> 20} MiB. Is it the right file?")
    try:
        text, guessed = _decode(raw)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} has a damaged character. Retype it, and save as UTF-8."
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if guessed and (foreign := _foreign_line(text)):
        raise InputError(
            f"{path}: line {foreign} is not UTF-8, and its letters would be garbled. "
            "It may be in a code page such as Windows-1251 or Shift JIS. Save the file as UTF-8."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_syntax_fix(str(error), text)}") from None


def _syntax_fix(problem: str, text: str) -> str:
    at = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(at[1]) - 1] if at else ""
    if "\N{NO-BREAK SPACE}" in line:
        return "That line has a no-break space. Retype its spaces."
    if line.startswith("```"):
        return "Remove the ``` lines."
    if re.search(r"hex value|Unescaped '\\'", problem):
        return "Write a path with / and not with \\."
    if re.search("twice|overwrite", problem):
        return "Give each table and key once."
    return "Text needs straight quotes, and numbers a decimal point."


def _decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is only a guess."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16"), False
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le"), False
    try:
        return raw.decode("utf-8-sig"), False
    except UnicodeDecodeError:
        # A code page would garble a file that is mostly UTF-8. Other files hit on a valid pair by chance.
        valid = len(re.sub(r"[\0-\x7f]", "", raw.decode("utf-8", "ignore")))
        if valid and valid >= raw.decode("utf-8", "replace").count("\ufffd"):
            raise
        return raw.decode("cp1252", "replace"), True


def _foreign_line(text: str) -> int | None:
    """The first line, comments apart, that makes no sense as Western European text."""
    for number, line in enumerate(text.split("\n"), 1):
        setting = "" if line.isascii() else _BEFORE_COMMENT.findall(line[:2000])[0]
        if _NOT_WESTERN.search(setting):
            return number
    return None


def validate(model: type[M], given: Mapping[str, Any], where: str, folder: Path) -> M:
    """`where` starts each message, and relative paths start from `folder`."""
    try:
        return model.model_validate(dict(given), context={"folder": folder})
    except ValidationError as error:
        lines = dict.fromkeys(f"{where}: {_explain(problem, given)}" for problem in error.errors())
        raise InputError("\n".join(list(lines)[:MOST_PROBLEMS])) from None


def _key_path(problem: ErrorDetails, given: Any) -> str:
    """Follows the user's own data, which leaves out the labels that pydantic gives to union branches."""
    path, is_missing = "", problem["type"] == "missing"
    for part in problem["loc"]:
        if isinstance(part, int) and isinstance(given, list):
            given = given[part]
            name = given.get("name") if isinstance(given, dict) else None
            path += f"[{name}]" if isinstance(name, str) and name.isprintable() else f"[{part + 1}]"
        elif isinstance(given, Mapping) and (part in given or (is_missing and isinstance(part, str))):
            given = given.get(part)
            path += f".{part}"
    cause = problem.get("ctx", {}).get("error")
    return (path + (f".{cause.key}" if isinstance(cause, UnknownKeyError) else "")).lstrip(".")


def _explain(problem: ErrorDetails, given: Mapping[str, Any]) -> str:
    kind, value, context = problem["type"], problem["input"], problem.get("ctx", {})
    path = _key_path(problem, given)
    if kind == "value_error":
        text = str(context["error"])
    elif kind == "missing":
        text = "this key is required. Add it"
    elif kind in ("tuple_type", "list_type"):
        table = re.sub(r"\[.*?\]", "", path)
        text = f"should be a list. Put it in [ ], or give a repeated table double brackets: [[{table}]]"
    elif kind == "too_short":
        text = "this list is empty. Add an entry"
    elif kind in TYPE_FIXES:
        text = f"{repr(value)[:60]} should be {TYPE_FIXES[kind]}"
    elif kind == "model_type":
        text = "should be one table, written [name] or { key = value }"
    elif kind == "literal_error" and isinstance(value, str):
        text = f"{value!r} is not known. {suggest(value, context['expected'].split(chr(39))[1::2])}"
    else:
        text = f"{repr(value)[:60]} {problem['msg'].removeprefix('Input ')}"
        if kind == "less_than_equal" and 0.5 <= context["le"] <= 1 < value:
            text += ". It is a fraction: write 20 % as 0.2"
    return f"{path + ': ' if path else ''}{text}{'' if text.endswith(('.', '?')) else '.'}"
