"""Values in payloads. A LookupError means that the payload is about something else."""

import json
import math

from drivers.mqtt.settings import NumberSource, StateSource

LARGEST_PAYLOAD = 2**16


def number(payload: bytes, source: NumberSource) -> float:
    text = _text(payload, source.key)
    try:
        value = float(text) * source.scale
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text[:40]!r} is not a number. Check `key`, and that the device is online")
    return value


def state(payload: bytes, source: StateSource) -> bool:
    text = _text(payload, source.key)
    for meaning, word, usual in (
        (True, source.on, ("on", "true", "1")),
        (False, source.off, ("off", "false", "0")),
    ):
        if text.casefold() in (usual if word is None else [word.casefold()]):
            return meaning
    raise ValueError(f"{text[:40]!r} is neither on nor off. Check `key`, `on` and `off`")


def _text(payload: bytes, key: str | None) -> str:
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
    return (
        value.strip()
        if isinstance(value, str)
        else "a table"
        if isinstance(value, dict | list)
        else json.dumps(value)
    )
