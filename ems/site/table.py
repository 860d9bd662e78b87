"""What every table of a settings file shares: strict keys, paths, secrets and periods of the day."""

import os
import re
from datetime import time
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from ems.errors import InputError, suggest
from ems.models.schedule import EVERY_DAY, DailyPeriod

DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
SECRETS_FOLDER = "secrets"
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


class UnknownKeyError(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"unknown key. {suggest(key, known)}")
        self.key = key


class Table(BaseModel):
    """A table whose unknown keys are errors. A field's docstring is its entry in the site reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise UnknownKeyError(key, known)
        return given


class VersionedFile(Table):
    """A whole file. One in a newer format is refused as such, and not for the keys that it adds."""

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, given: Any) -> Any:
        version = given.get("version") if isinstance(given, dict) else None
        if isinstance(version, int) and version > cls.model_fields["version"].default:
            raise ValueError(f"version {version} is newer than this program reads. Upgrade predis-ems")
        return given


def _from_folder(path: Path, info: ValidationInfo) -> Path:
    if re.search(r"[\x00-\x1f]", str(path)):
        raise ValueError(f"{str(path)!r} has a control character. Write a path with / and not with \\")
    try:
        return Path((info.context or {}).get("folder", ".")) / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is nobody's home folder. Write the whole path") from None


def _zone_name(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
        if spelt := known.get(name.strip().lower().replace(" ", "_")):
            return spelt
        # The nearest name to "UTC+1" is "Etc/GMT+1", whose sign is the opposite.
        hint = suggest(name, (zone for zone in known.values() if not zone.startswith(("Etc/", "GMT", "UTC"))))
        hint = hint if hint.startswith("Did") else "Use a name such as 'Europe/Paris'."
        raise ValueError(f"'{name}' is not a time zone. {hint}") from None
    return name


def _moderate(number: float) -> float:
    if abs(number) > 1e12:
        raise ValueError(f"{number:g} is too large. Check its unit")
    return number


def _printable(name: str) -> str:
    visible = re.sub("[\u200c\u200d]", "", name)  # Persian and emoji need these joiners
    if not visible.strip() or not visible.isprintable():
        raise ValueError("a name needs visible characters, and no line breaks or control characters")
    return name


def _minute_of_day(given: Any) -> int:
    text = given.strftime("%H:%M") if isinstance(given, time) else str(given).strip()
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", text)
    if not match or int(match[1]) * 60 + int(match[2]) > 1440:
        raise ValueError(f'{given!r} is not a time of day. Write it from "00:00" to "24:00"')
    return int(match[1]) * 60 + int(match[2])


def _name_set(names: tuple[str, ...], noun: str, examples: str, given: Any) -> frozenset[int]:
    """The indices of a list of names and ranges. A range may wrap around, as "fri-mon" does."""

    def index(word: str) -> int:
        word = word.strip().lower()
        for number, name in enumerate(names):
            if len(word) >= 3 and name.startswith(word):
                return number
        raise ValueError(f"'{word}' is not a {noun}. Write {noun}s as {examples}")

    found: set[int] = set()
    for part in given if isinstance(given, list) else str(given).split(","):
        first, _, last = str(part).partition("-")
        start, count = index(first), len(names)
        found.update((start + i) % count for i in range((index(last or first) - start) % count + 1))
    if not found:
        raise ValueError(f"no {noun} is named. Name one, or remove `{noun}s` for every {noun}")
    return frozenset(found)


def _weekdays(given: Any) -> frozenset[int]:
    return _name_set(DAY_NAMES, "day", '"mon-fri" or "sat,sun"', given)


def _months(given: Any) -> frozenset[int]:
    return _name_set(MONTH_NAMES, "month", '"nov-mar" or "jan,jul"', given)


SitePath = Annotated[Path, AfterValidator(_from_folder)]
ZoneName = Annotated[str, AfterValidator(_zone_name)]
Name = Annotated[str, Field(max_length=80), AfterValidator(_printable)]
MinuteOfDay = Annotated[int, BeforeValidator(_minute_of_day), WithJsonSchema({"format": "time of day"})]
Weekdays = Annotated[frozenset[int], BeforeValidator(_weekdays), WithJsonSchema({"format": "days"})]
Months = Annotated[frozenset[int], BeforeValidator(_months), WithJsonSchema({"format": "months"})]
# For a key with its own limits use `Number`: pydantic lets the other types' limits replace the key's.
Number = Annotated[float, Field(strict=True), AfterValidator(_moderate)]
Positive = Annotated[float, Field(strict=True, gt=0, le=1e12)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=1e12)]
Fraction = Annotated[float, Field(strict=True, ge=0, le=1)]
Efficiency = Annotated[float, Field(strict=True, ge=0.1, le=1)]
DwellMinutes = Annotated[float, Field(strict=True, ge=0, le=1440)]
Celsius = Annotated[float, Field(strict=True, ge=-50, le=120)]


class Period(Table):
    from_: MinuteOfDay = Field(alias="from")
    """Local time of day, as "08:00"."""
    to: MinuteOfDay
    """Its end. At or before `from`, it is on the next day."""
    days: Weekdays = EVERY_DAY
    """Days that it starts on, as "mon-fri" or "sat,sun". Default: all."""

    @property
    def daily(self) -> DailyPeriod:
        return DailyPeriod(self.from_, self.to, self.days)


class Secret(Table):
    """Where a secret is kept. It is never written in the site file."""

    env: str | None = None
    """An environment variable."""
    file: SitePath | None = None
    """A file that holds only the secret."""
    credential: str | None = None
    """A file of that name in the folder `secrets` beside the site file, or a systemd credential."""
    _folder: Path = PrivateAttr(Path())

    @model_validator(mode="before")
    @classmethod
    def _one_place(cls, given: Any) -> Any:
        if not isinstance(given, dict | Secret) or (isinstance(given, dict) and len(given) != 1):
            raise ValueError('keep a secret out of this file: write { env = "NAME" } or { file = "path" }')
        return given

    @model_validator(mode="after")
    def _note_folder(self, info: ValidationInfo) -> Self:
        if info.context and "folder" in info.context:
            self._folder = Path(info.context["folder"])
        return self

    def _credential_path(self) -> Path:
        """The service's own copy, which systemd makes as root. A shell reads the original."""
        name = str(self.credential)
        if given := os.environ.get("CREDENTIALS_DIRECTORY"):
            # systemd puts a folder's name before those of its files.
            for path in (Path(given, name), Path(given, f"{SECRETS_FOLDER}_{name}")):
                if os.access(path, os.F_OK):
                    return path
        return self._folder / SECRETS_FOLDER / name

    def reveal(self) -> str:
        if self.env is not None:
            if value := os.environ.get(self.env, "").strip():
                return value
            raise InputError(f"The environment variable {self.env} should hold a secret. Set it.")
        path = self.file or self._credential_path()
        try:
            value = path.read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "not UTF-8"
            raise InputError(f"{path}: cannot read this secret ({reason}). {self._fix(error)}") from None
        if not value:
            raise InputError(f"{path} is empty. Put the secret in it.")
        return value

    def _fix(self, error: Exception) -> str:
        if self.file or not isinstance(error, OSError):
            return "Check the path and rights."
        if "INVOCATION_ID" in os.environ and "STATE_DIRECTORY" in os.environ:
            return "Put it there and restart the service, which is given its secrets when it starts."
        return "Run this as root." if isinstance(error, PermissionError) else "Put it there."
