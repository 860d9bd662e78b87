"""Version 1 of the JSON API. docs/api.md describes it."""

import json
import math
from typing import Any

from aiohttp import web

from ems.errors import InputError
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.web import extensions, past
from ems.service.web.plan import plan_json
from ems.service.web.status import status_json

# Enough for times in seconds, and for the prices and sums of any currency.
DECIMALS = 5


def finite(value: Any) -> Any:
    """A browser refuses the whole object for one NaN."""
    if isinstance(value, float):
        return round(value, DECIMALS) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    return [finite(item) for item in value] if isinstance(value, list) else value


def json_response(body: Any, status: int = 200) -> web.Response:
    return web.json_response(text=json.dumps(body, separators=(",", ":")), status=status)


def _whole(request: web.Request, key: str, default: int, lowest: int, highest: int) -> int:
    text = request.query.get(key, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and lowest <= int(text) <= highest):
        raise InputError(
            f"{key}: {text[:40]!a} is out of range. Give a whole number from {lowest} to {highest}."
        )
    return int(text)


async def answer(
    daemon: Daemon, history: History, request: web.Request, unlocked: bool
) -> web.StreamResponse:
    path = request.match_info["path"]
    try:
        if path in extensions.ROUTES:
            return await extensions.ROUTES[path](daemon, history, request)
        body = await _body(daemon, history, request, unlocked)
    except InputError as error:
        return json_response({"ok": False, "error": str(error)}, 400)
    except past.UnreadableError as error:
        return json_response({"ok": False, "error": str(error)}, 503)
    if body is None:
        known = ", ".join(["status", "plan", "history/PERIOD", "alarms", "commands", *extensions.ROUTES])
        return json_response({"ok": False, "error": f"There is no such route. Use one of: {known}."}, 404)
    response = json_response(finite(body))
    response.enable_compression()
    return response


async def _body(
    daemon: Daemon, history: History, request: web.Request, unlocked: bool
) -> dict[str, Any] | None:
    match request.match_info["path"].split("/"):
        case ["status"]:
            return status_json(daemon, history) | {"unlocked": unlocked}
        case ["plan"]:
            return plan_json(daemon, history, _whole(request, "slot_minutes", 60, 5, 1440))
        case ["history", period]:
            return await past.history_json(daemon, history, period)
        case ["alarms" | "commands" as listed]:
            read = past.past_alarms_json if listed == "alarms" else past.past_commands_json
            before = _whole(request, "before", past.NEWEST, 1, past.NEWEST)
            return await read(daemon, history, request.query.get("period", "all"), before)
    return None
