"""The entities that could fill a role."""

from collections.abc import Mapping
from typing import Any

from drivers.discovery import address_keys, measuring_roles, setting_roles
from drivers.home_assistant.server import Server
from drivers.home_assistant.settings import NUMBERS, SELECTS, SWITCHES, THERMOSTATS, domain
from ems.service.discovery import Found, Query


async def discover(server: Server, query: Query) -> list[Found]:
    address_keys(query)
    await server.ready()
    found = []
    for state in sorted(await server.ask("get_states"), key=lambda state: state["entity_id"]):
        entity, told = state["entity_id"], state["attributes"]
        if roles := _roles(entity, told):
            reading = f"{state['state']} {told.get('unit_of_measurement') or ''}".strip()
            options = f" (options: {', '.join(map(str, told['options']))})" if told.get("options") else ""
            found.append(Found(f"{told.get('friendly_name') or entity}: {reading}{options}", roles))
    return found


def _roles(entity: str, told: dict[str, Any]) -> Mapping[str, Mapping[str, Any]]:
    kind, unit = domain(entity), str(told.get("unit_of_measurement"))
    if kind == "sensor":
        return measuring_roles(unit, entity, is_charge=told.get("device_class") == "battery")
    if kind in NUMBERS:
        return setting_roles(unit, entity)
    if kind in SWITCHES:
        return {"outlet": {"switch": entity}}
    if kind in THERMOSTATS:
        room = {"sensor": {"temperature": entity}} if told.get("current_temperature") is not None else {}
        return {"thermostat": {"thermostat": entity}, **room}
    if kind in SELECTS and told.get("options"):
        # Only a person can tell what the options mean, so these are refused until they are filled in.
        return {"outlet": {"switch": {"entity": entity, "on": "AN OPTION", "off": "ANOTHER"}}}
    return {}
