"""From a payload to checked fields. Every fault is an `InputError` that says what to write."""

import json
import math
import re
from collections.abc import Collection, Iterable
from datetime import datetime, time, timedelta
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo

from ems.errors import InputError
from ems.series import DAY_S, HOUR_S, iso, parse_time

MOST_BYTES = 64 * 1024
MOST_TEXT, MOST_CHOICES_SHOWN = 200, 12
LONGEST_DAYS = 31
EXAMPLE = 'Send a JSON object such as {"command": "replan"}.'
UNITS_S = {"d": DAY_S, "h": HOUR_S, "m": 60.0, "min": 60.0, "s": 1.0}
DURATION_PART = re.compile(r"(\d+(?:\.\d+)?) ?(d|h|min|m|s) ?")


def decode(payload: bytes | dict[str, Any]) -> dict[str, Any]:
    if isinstance(payload, dict):
        return payload
    if len(payload) > MOST_BYTES:
        raise InputError(f"The command is over {MOST_BYTES // 1024} KiB. {EXAMPLE}")
    try:
        command = json.loads(payload)
    except (ValueError, RecursionError):
        raise InputError(f"The command is not valid JSON. {EXAMPLE}") from None
    if not isinstance(command, dict):
        raise InputError(f"The command is not an object. {EXAMPLE}")
    return command


def is_plain(value: Any) -> bool:
    """Whether it is a short text or an ordinary number. No command needs more, so nothing else is kept."""
    if isinstance(value, str):
        return len(value) <= MOST_TEXT and value.isprintable()
    return isinstance(value, int | float) and abs(value) < 1e30


def nearest(word: str, known: Iterable[str]) -> str:
    """Like `suggest`, for names that have capitals, and of which there may be thousands."""
    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6):
        return f"Did you mean '{by_lower[close[0]]}'?"
    shown = ", ".join(list(by_lower.values())[:MOST_CHOICES_SHOWN])
    more = ", ..." if len(by_lower) > MOST_CHOICES_SHOWN else "."
    return f"Use one of: {shown}{more}" if shown else "There is none."


def duration_s(text: str) -> float | None:
    """Of "90s", "30m", "1h30m" or "2d". None if it is no such thing."""
    text = text.strip().lower()
    if not text or DURATION_PART.sub("", text):
        return None
    return sum(float(number) * UNITS_S[unit] for number, unit in DURATION_PART.findall(text))


class Fields:
    """One command's fields. A null is the same as leaving the field out."""

    def __init__(self, command: dict[str, Any], zone: ZoneInfo, now_s: float) -> None:
        self.given = {key: value for key, value in command.items() if value is not None}
        self._zone, self.now_s = zone, now_s
        self.longest_days = LONGEST_DAYS

    def allow(self, *keys: str) -> None:
        """Any command may name its `user`, for the history: a broker does not tell who published."""
        if "user" in self.given:
            self._value("user", "Give the sender's name.")
        for key in self.given:
            if key not in ("id", "command", "user", "expires", *keys):
                hint = nearest(key[:MOST_TEXT], keys) if keys else "This command takes none."
                raise InputError(f"{key[:40]!a} is not a field of this command. {hint}")

    def expires_s(self) -> float:
        """In real time, whatever the building's clock says. A command with none never expires."""
        if "expires" not in self.given:
            return math.inf
        text = str(self._value("expires", 'Write "2026-01-09T08:30:15Z".'))
        return parse_time(text, self._zone, "expires")

    def _value(self, key: str, fix: str) -> str | float:
        if key not in self.given:
            raise InputError(f"'{key}' is missing. {fix}")
        if not is_plain(self.given[key]):
            raise InputError(f"'{key}' must be a short text or a finite number. {fix}")
        return self.given[key]

    def choice(self, key: str, known: Collection[str], what: str = "known") -> str:
        word = str(self._value(key, nearest("", known)))
        if word not in known:
            raise InputError(f"{key}: '{word}' is not {what}. {nearest(word, known)}")
        return word

    def number(self, key: str, low: float, high: float) -> float:
        fix = f"Give a number from {low:g} to {high:g}." + " It is a fraction: 80 % is 0.8." * (high <= 1)
        value = self._value(key, fix)
        if isinstance(value, str | bool) or not low <= value <= high:
            raise InputError(f"{key}: {value!r} is out of range. {fix}")
        return float(value)

    def time_s(self, key: str, after_s: float) -> float:
        """A date and time, the next such time of day, or a duration. The last two count from `after_s`."""
        fix = 'Write "2026-01-09T08:30", "08:30", or a duration such as "30m" or "2h".'
        text = str(self._value(key, fix)).strip()
        if (length_s := duration_s(text)) is not None:
            time_s = after_s + length_s
        elif match := re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)", text):
            time_s = self._next(time(int(match[1]) % 24, int(match[2])), after_s)
        elif re.match(r"\d{4}-?\d\d-?\d\d(\D|$)", text):
            time_s = parse_time(text, self._zone, key)
        else:
            raise InputError(f"{key}: '{text}' is not a time or a duration. {fix}")
        if not math.isfinite(time_s) or time_s > self.now_s + self.longest_days * DAY_S:
            raise InputError(
                f"{key}: '{text}' is over {self.longest_days} days from {iso(self.now_s, self._zone)}. "
                "For a lasting change, edit the site file."
            )
        return time_s

    def is_duration(self, key: str) -> bool:
        return duration_s(str(self.given.get(key, ""))[:MOST_TEXT]) is not None

    def _next(self, of_day: time, after_s: float) -> float:
        today = datetime.combine(datetime.fromtimestamp(after_s, self._zone), of_day, self._zone)
        return (today if today.timestamp() > after_s else today + timedelta(days=1)).timestamp()

    def end_s(self, key: str, start_s: float) -> float:
        end_s = self.time_s(key, start_s)
        if end_s <= start_s:
            raise InputError(
                f"{key}: {iso(end_s, self._zone)} is not after {iso(start_s, self._zone)}. Give a later time."
            )
        return end_s

    def period_s(self, default_s: float) -> tuple[float, float]:
        """From `from`, and either `until` or `for`."""
        start_s = max(self.time_s("from", self.now_s), self.now_s) if "from" in self.given else self.now_s
        ends = [key for key in ("until", "for") if key in self.given]
        if len(ends) > 1:
            raise InputError("Give 'until' or 'for', not both.")
        if ends == ["for"] and duration_s(str(self._value("for", 'Write "30m" or "2h".'))) is None:
            raise InputError(f"""for: '{self.given["for"]}' is not a duration. Write "30m", "2h" or "1d".""")
        return start_s, self.end_s(ends[0], start_s) if ends else start_s + default_s
