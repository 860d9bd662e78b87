"""Takes a command, acts on it once, has it stored, and only then replies."""

import asyncio
import json
import logging
import secrets
import time
from typing import Any, Protocol

from ems.control.orders import Orders
from ems.errors import InputError
from ems.series import iso
from ems.service.commands.actions import ACTIONS
from ems.service.commands.call import Call, Reply
from ems.service.commands.parsing import MOST_TEXT, Fields, decode, is_plain
from ems.service.daemon import Daemon

log = logging.getLogger(__name__)

COMMIT_S = 10.0
EXPIRED = "The command had expired when it arrived, and did nothing. Send it again, and check both clocks."
NOT_SAVED = "It is in force, but could not be saved: it will not survive a restart. Check the disk."


class Ledger(Protocol):
    async def commit(
        self, command_id: str, origin: str, command: dict[str, Any], reply: Reply, orders: Orders | None
    ) -> bool:
        """Durably stores who commanded what, and the new orders if any, at once. False if the disk failed."""

    def reply_to(self, command_id: str) -> Reply | None:
        """To a recent command, from memory, even if it came before a restart or its commit failed."""


class CommandDesk:
    """Refusals and questions change nothing, so they are not stored, and their ids can be used again."""

    def __init__(self, daemon: Daemon, ledger: Ledger) -> None:
        self._daemon, self._ledger = daemon, ledger
        self._in_turn = asyncio.Lock()
        self._unsaved: dict[str, asyncio.Task[Reply]] = {}

    async def handle(self, payload: bytes | dict[str, Any], origin: str) -> Reply:
        """The reply, whatever the payload holds."""
        given_id = None
        try:
            command = decode(payload)
            given_id = _checked_id(command)
            return await self._obey(command, given_id, origin)
        except InputError as error:
            log.info("Refused a command from %s: %s", origin, error)
            return {"id": given_id, "ok": False, "error": str(error)}

    async def _obey(self, command: dict[str, Any], given_id: str | float | None, origin: str) -> Reply:
        daemon = self._daemon
        key = secrets.token_hex(4) if given_id in (None, "") else str(given_id)
        fields = Fields(command, daemon.site.tz, daemon.now_s())
        name = fields.choice("command", ACTIONS)
        if key in self._unsaved:
            await asyncio.wait([self._unsaved[key]], timeout=COMMIT_S)
        if earlier := self._ledger.reply_to(key):
            return earlier | {"repeated": True}
        if key in self._unsaved:
            return {"id": given_id, "ok": True, "repeated": True, "warning": NOT_SAVED}
        if (real_s := time.time()) > fields.expires_s():
            log.warning("Ignored a command from %s, which had expired: %s", origin, name)
            return {"id": given_id, "ok": False, "error": EXPIRED, "daemon_time": iso(real_s, daemon.site.tz)}
        before = daemon.cycle.orders
        reply = {"id": given_id, "ok": True} | ACTIONS[name](Call(daemon, fields, key))
        if name == "overrides":
            return reply
        log.info("Command from %s: %s", origin, json.dumps(fields.given, ensure_ascii=False))
        # It acts before it is stored, so that a disk that hangs cannot hold up `mode safe`.
        saving = self._save(key, origin, fields.given, reply, daemon.cycle.orders is not before)
        task = self._unsaved[key] = asyncio.create_task(saving)
        task.add_done_callback(lambda _: self._unsaved.pop(key))
        await asyncio.wait([task], timeout=COMMIT_S)
        return task.result() if task.done() else reply | {"warning": NOT_SAVED}

    async def _save(
        self, key: str, origin: str, command: dict[str, Any], reply: Reply, ordered: bool
    ) -> Reply:
        async with self._in_turn:
            saved = await self._ledger.commit(
                key, origin, command, reply, self._daemon.orders if ordered else None
            )
        return reply if saved or not ordered else reply | {"warning": NOT_SAVED}


def _checked_id(command: dict[str, Any]) -> str | float | None:
    given = command.get("id")
    if given is not None and not is_plain(given):
        raise InputError(f"'id' must be a number, or a text of at most {MOST_TEXT} printable characters.")
    if given == "all":
        raise InputError("id: 'all' is reserved, since `cancel all` ends every override. Choose another id.")
    return given
