"""The operator's end: send one command, or read the state."""

import asyncio
import json
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import aiomqtt

from ems.service.mqtt.broker import BrokerAccess
from ems.service.mqtt.topics import Topics

NODE_PATIENCE_S = 5.0
STATE_LEAVES = ("status", "state", "alarms")


class NoAnswerError(Exception):
    """The message says what to check."""


@dataclass
class Outgoing:
    command: dict[str, Any]
    expires_s: float | None
    """On the daemon's real clock, as far as that is known."""
    corrected: bool = False

    def payload(self) -> str:
        expiry = self.expires_s and {"expires": datetime.fromtimestamp(self.expires_s, UTC).isoformat()}
        return json.dumps(self.command | (expiry or {}))

    def correct(self, refusal: dict[str, Any]) -> bool:
        """True if only the expiry was at fault, and the command is worth sending once more."""
        if self.corrected or not self.expires_s:
            return False
        if "daemon_time" in refusal:
            # We are still waiting, so its clock is ahead of ours. That must not lock an operator out.
            self.expires_s += datetime.fromisoformat(refusal["daemon_time"]).timestamp() - time.time()
        elif str(refusal.get("error")).startswith("'expires' is not a field"):  # an older daemon
            self.expires_s = None
        else:
            return False
        self.corrected = True
        return True


async def ask(
    broker: BrokerAccess, topics: Topics, command: dict[str, Any] | None, wait_s: float
) -> dict[str, Any]:
    """The reply to the command. With none: the retained state and alarms, in the form of a reply.

    The command expires when the wait ends, so a daemon that was frozen does not obey it later.
    """
    outgoing = command and Outgoing({"id": secrets.token_hex(4), **command}, time.time() + wait_s)
    try:
        async with asyncio.timeout(wait_s):
            return await _ask_each_node(broker, topics, outgoing or None)
    except TimeoutError:
        raise NoAnswerError(
            f"No answer under {topics.root}/ on {broker} within {wait_s:g} s. Check that the daemon runs, "
            "the site's name, and that the broker lets this user in there."
            + " If the command has not acted yet, it never will."
            * bool(command)
        ) from None


async def _ask_each_node(broker: BrokerAccess, topics: Topics, outgoing: Outgoing | None) -> dict[str, Any]:
    """An id acts once, so the command can be sent through every node."""
    failures: list[NoAnswerError] = []
    while len(failures) < broker.node_count:
        try:
            async with (
                asyncio.timeout(NODE_PATIENCE_S if broker.node_count > 1 else None),
                broker.client(broker.settings.version or "3.1.1") as client,
            ):
                leaves = ("reply", "status") if outgoing else STATE_LEAVES
                await client.subscribe([(topics[leaf], broker.subscription_qos) for leaf in leaves])
                return await (_send(client, topics, outgoing) if outgoing else _read_state(client, topics))
        except TimeoutError:
            failures.clear()
        except aiomqtt.MqttError as error:
            failures.append(NoAnswerError(broker.explain(error)))
        except NoAnswerError as offline:
            failures.insert(0, offline)
        broker.next_node()
    raise failures[0]


def _object(payload: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(payload), dict):
            return parsed
    return {}


def _require_online(message: aiomqtt.Message, topics: Topics) -> None:
    if message.topic.value == topics["status"] and message.payload == b"offline":
        raise NoAnswerError(f"The daemon of '{topics.site_name}' is offline. Start it with `ems run`.")


async def _send(client: aiomqtt.Client, topics: Topics, outgoing: Outgoing) -> dict[str, Any]:
    await client.publish(topics["command"], outgoing.payload(), qos=1)
    while True:
        message = await anext(client.messages)
        _require_online(message, topics)
        if (reply := _object(message.payload)).get("id") != outgoing.command["id"]:
            continue
        if not outgoing.correct(reply):
            return reply
        await client.publish(topics["command"], outgoing.payload(), qos=1)


async def _read_state(client: aiomqtt.Client, topics: Topics) -> dict[str, Any]:
    wanted = [topics[leaf] for leaf in STATE_LEAVES]
    found: dict[str, dict[str, Any]] = {}
    while not found.keys() >= set(wanted):  # the demo's broker also sends topics that were not asked for
        message = await anext(client.messages)
        _require_online(message, topics)
        found[message.topic.value] = _object(message.payload)
    return {"ok": True} | found[topics["state"]] | found[topics["alarms"]]
