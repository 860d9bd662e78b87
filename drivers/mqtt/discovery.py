"""The devices that show themselves on a broker. It only listens, and publishes nothing."""

import asyncio
import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import aiomqtt

from drivers.discovery import address_keys
from drivers.mqtt.broker import Broker
from drivers.units import UNITS, quantity_of, symbol
from ems.devices import DeviceError
from ems.service.discovery import Found, Query

MOST_TOPICS, MOST_BYTES = 20_000, 64 * 2**20
PROFILE_ROLES = {"plug": ("outlet", "meter"), "meter": ("meter",), "thermometer": ("sensor",)}
# A topic that gives a kind of device away, with the device's own `topic` as its group.
SIGNS = {
    r"(shellies/[^/]+)/relay/0(?:/power)?": "shelly-gen1-plug",
    r"(.+)/status/switch:0": "shelly-plug",
    r"(.+)/status/em:0": "shelly-meter",
    r"((?:.+/)?shelly(?:plus|pro|mini)?(?:plug|1pm|2pm|4pm|pm)[^/]*)/online": "shelly-plug",
    r"(shellypro3em[^/]*)/online": "shelly-meter",
    r"(?:tele|stat)/(.+)/(?:LWT|STATE|SENSOR|POWER1?)": "tasmota-plug",
}
VALVE_SETPOINTS = ("occupied_heating_setpoint", "current_heating_setpoint")
VALVE_RANGE = {"step_k": "value_step", "min_c": "value_min", "max_c": "value_max"}
GUESSES = {"power": ("meter", "power"), "temperature": ("sensor", "temperature"), "soc": ("sensor", "soc")}


async def discover(broker: Broker, query: Query) -> list[Found]:
    address_keys(query)
    await broker.ready()
    payloads = await _listen(broker, query.listen_s)
    found: dict[str, Found] = {}
    for reader in (_zigbee2mqtt, _by_topic, _announced, _guessed):
        known = tuple(found)
        for topic in sorted(payloads):
            # What is on a broker is anyone's, in any shape.
            with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
                for place, device in reader(topic, payloads[topic]):
                    if not any(f"/{other}/" in f"/{place}/" for other in known):
                        found.setdefault(place, device)
    note = f"Topics heard in {query.listen_s:g} s: {len(payloads)}. For quiet devices, raise --seconds"
    return [Found(note), *found.values()]


async def _listen(broker: Broker, seconds: float) -> dict[str, bytes]:
    payloads: dict[str, bytes] = {}
    size = 0
    try:
        async with broker.new_client() as client:
            await client.subscribe("#")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    async for message in client.messages:
                        size += len(message.payload) - len(payloads.get(message.topic.value, b""))
                        payloads[message.topic.value] = message.payload
                        if len(payloads) >= MOST_TOPICS or size > MOST_BYTES:
                            break
    except aiomqtt.MqttError as error:
        raise DeviceError(f"The broker stopped answering ({error}). Check the network.") from None
    return payloads


def _with_profile(label: str, profile: str, topic: str, metered: bool = True) -> tuple[str, Found]:
    roles = PROFILE_ROLES[profile.rpartition("-")[2]][: None if metered else 1]
    return topic, Found(label, {role: {"profile": profile, "topic": topic} for role in roles})


def _zigbee2mqtt(topic: str, payload: bytes) -> Iterator[tuple[str, Found]]:
    if not topic.endswith("/bridge/devices"):
        return
    base = topic.removesuffix("/bridge/devices")
    for device in json.loads(payload):
        model = device.get("definition") or {}
        exposed = model.get("exposes", [])
        has = {part.get("property") for part in exposed} | {part.get("type") for part in exposed}
        kinds = {"switch": "plug", "power": "meter", "temperature": "thermometer"}
        kind = next((kind for sign, kind in kinds.items() if sign in has), None)
        if not (kind or "climate" in has):
            continue
        name = device["friendly_name"]
        label, place = f"{name}: {model.get('vendor')} {model.get('model')}", f"{base}/{name}"
        # A valve has switches too, such as its window detection, so it is looked for first.
        if "climate" not in has:
            yield _with_profile(label, f"zigbee2mqtt-{kind}", place, "power" in has)
        elif (keys := _valve_range(exposed)) is not None:
            yield (
                place,
                Found(label, {"thermostat": {"profile": "zigbee2mqtt-valve", "topic": place, **keys}}),
            )


def _valve_range(exposed: list[dict[str, Any]]) -> dict[str, float] | None:
    """None for a climate device that has no plain heating set-point."""
    for feature in (feature for part in exposed for feature in part.get("features", [])):
        if feature.get("property") in VALVE_SETPOINTS:
            told = {key: feature.get(name) for key, name in VALVE_RANGE.items()}
            return {key: value for key, value in told.items() if isinstance(value, int | float)}
    return None


def _by_topic(topic: str, payload: bytes) -> Iterator[tuple[str, Found]]:
    for sign, profile in SIGNS.items():
        if match := re.fullmatch(sign, topic):
            yield _with_profile(f"{match[1]}: by its topics, a {profile}", profile, match[1])
            return


def _announced(topic: str, payload: bytes) -> Iterator[tuple[str, Found]]:
    """Sensors and switches in Home Assistant's discovery format, if their templates are plain."""
    if not (match := re.fullmatch(r"[^/]+/(sensor|switch)/.+/config", topic)):
        return
    told = json.loads(payload)

    def get(name: str, short: str, default: Any = None) -> Any:
        value = told.get(name, told.get(short, default))
        return value.replace("~", told.get("~", "~")) if isinstance(value, str) else value

    source = {"topic": str(get("state_topic", "stat_t", ""))}
    if template := get("value_template", "val_tpl"):
        if not (key := re.fullmatch(r"\{\{\s*value_json\.([\w.]+)\s*\}\}", template.strip())):
            return
        source["key"] = key[1]
    label, place = str(told.get("name") or topic), "/".join(source.values())
    unit = get("unit_of_measurement", "unit_of_meas", "")
    quantity = quantity_of(unit)
    if match[1] == "switch" and (command := get("command_topic", "cmd_t")):
        words = {"on": str(get("payload_on", "pl_on", "ON")), "off": str(get("payload_off", "pl_off", "OFF"))}
        state = {"state": source} if source["topic"] else {}
        yield place or command, Found(label, {"outlet": {"switch": {"topic": command, **words}, **state}})
    elif source["topic"] and quantity in GUESSES:
        role, part = GUESSES[quantity]
        scale = UNITS[quantity][symbol(unit)]
        if not scale.offset and (quantity != "soc" or get("device_class", "dev_cla") == "battery"):
            yield place, Found(f"{label}, in {unit}", {role: {part: source | {"scale": scale.factor}}})


def _guessed(topic: str, payload: bytes) -> Iterator[tuple[str, Found]]:
    """Numbers whose topic or key is named after a quantity."""
    content = json.loads(payload)
    values = content if isinstance(content, dict) else {"": content}
    for key, value in values.items():
        name = (key or topic.rpartition("/")[2]).lower()
        if name in GUESSES and isinstance(value, int | float) and not isinstance(value, bool):
            role, part = GUESSES[name]
            source = (
                {"topic": topic} | ({"key": key} if key else {}) | ({"scale": 0.01} if name == "soc" else {})
            )
            label = f"{topic} {key}".strip() + f": {value}. Its unit is not stated: check `scale`"
            yield f"{topic}/{key}".rstrip("/"), Found(label, {role: {part: source}})
