"""Values in payloads. A LookupError means that the payload is about something else."""

import json
import math

from drivers.mqtt.settings import CurrentSource, NumberSource, Source, StateSource, TripSource

LARGEST_PAYLOAD = 2**16
NO_TRIP = ("", "0", "false", "null", "none", "off", "ok")


def number(payload: bytes, source: NumberSource) -> float:
    found = _found(payload, source.key)
    parts = [found]
    if source.if_list and found and isinstance(found, list):
        parts = found[:1] if source.if_list == "first" else found
    try:
        value = sum(float(_text(part)) for part in parts) * source.scale
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{_text(found)[:40]!r} is not a number. Check `key`, and that the device is online")
    return value


def current(payload: bytes, source: CurrentSource) -> float:
    """A meter that gives only the size of a current shows its direction in that phase's power."""
    current_a = number(payload, source)
    if source.sign_key is None:
        return current_a
    return math.copysign(current_a, number(payload, NumberSource(topic=source.topic, key=source.sign_key)))


def trip(payload: bytes, source: TripSource) -> str | None:
    try:
        found = _found(payload, source.key)
    except LookupError:
        return None
    words = [_text(part) for part in (found if isinstance(found, list) else [found])]
    if source.when is None:
        causes = [word for word in words if word.casefold() not in NO_TRIP]
    else:
        causes = [word for word in words if word.casefold() == source.when.casefold()]
    return (source.cause or ", ".join(causes)[:60]) if causes else None


def state(payload: bytes, source: StateSource) -> bool:
    given = text(payload, source)
    for meaning, word, usual in (
        (True, source.on, ("on", "true", "1")),
        (False, source.off, ("off", "false", "0")),
    ):
        if given.casefold() in (usual if word is None else [word.casefold()]):
            return meaning
    raise ValueError(f"{given[:40]!r} is neither on nor off. Check `key`, `on` and `off`")


def text(payload: bytes, source: Source) -> str:
    return _text(_found(payload, source.key))


def _found(payload: bytes, key: str | None) -> object:
    if len(payload) > LARGEST_PAYLOAD:
        raise LookupError(f"a payload was over {LARGEST_PAYLOAD} bytes. Check `topic`")
    if key is None:
        return payload.decode("utf-8-sig", "replace").strip().strip('"')
    try:
        value = json.loads(payload)
        for step in [key] if isinstance(value, dict) and key in value else key.split("."):
            value = value[int(step)] if isinstance(value, list) else value[step]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise LookupError(f"{payload[:60]!r} is not JSON with '{key}' in it. Check `key`") from None
    return value


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    return "a table" if isinstance(value, dict | list) else json.dumps(value)
