"""The operator's end: send one command, or read the state."""

import asyncio
import json
import secrets
from contextlib import suppress
from typing import Any

import aiomqtt

from ems.service.mqtt.broker import BrokerAccess
from ems.service.mqtt.topics import Topics


class NoAnswerError(Exception):
    """The message says what to check."""


async def ask(
    broker: BrokerAccess, topics: Topics, command: dict[str, Any] | None, wait_s: float
) -> dict[str, Any]:
    """The reply to the command. With none: the retained state and alarms, in the form of a reply."""
    try:
        async with asyncio.timeout(wait_s), broker.client(broker.settings.version or "3.1.1") as client:
            return await (_send(client, topics, command) if command else _read_state(client, topics))
    except aiomqtt.MqttError as error:
        raise NoAnswerError(broker.explain(error)) from None
    except TimeoutError:
        raise NoAnswerError(
            f"No answer under {topics.root}/ on {broker} within {wait_s:g} s. Check that the daemon runs, "
            "the site's name, and that the broker lets this user in there."
        ) from None


def _object(payload: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(payload), dict):
            return parsed
    return {}


def _require_online(message: aiomqtt.Message, topics: Topics) -> None:
    if message.topic.value == topics["status"] and message.payload == b"offline":
        raise NoAnswerError(f"The daemon of '{topics.site_name}' is offline. Start it with `ems run`.")


async def _send(client: aiomqtt.Client, topics: Topics, command: dict[str, Any]) -> dict[str, Any]:
    command = {"id": secrets.token_hex(4), **command}
    await client.subscribe([(topics["reply"], 1), (topics["status"], 1)])
    await client.publish(topics["command"], json.dumps(command), qos=1)
    while True:
        message = await anext(client.messages)
        _require_online(message, topics)
        if (reply := _object(message.payload)).get("id") == command["id"]:
            return reply


async def _read_state(client: aiomqtt.Client, topics: Topics) -> dict[str, Any]:
    wanted = [topics[leaf] for leaf in ("status", "state", "alarms")]
    await client.subscribe([(topic, 1) for topic in wanted])
    found: dict[str, dict[str, Any]] = {}
    while not found.keys() >= set(wanted):  # the demo's broker also sends topics that were not asked for
        message = await anext(client.messages)
        _require_online(message, topics)
        found[message.topic.value] = _object(message.payload)
    return {"ok": True} | found[topics["state"]] | found[topics["alarms"]]
