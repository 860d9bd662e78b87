"""What the drivers' ways of listing their devices share."""

from collections.abc import Mapping
from typing import Any

from drivers.units import quantity_of
from ems.errors import InputError
from ems.service.discovery import Query


def address_keys(query: Query, *allowed: str) -> dict[str, Any]:
    for key in query.address:
        if key not in allowed:
            raise InputError(f"--{key} means nothing to this kind of link. Remove it.")
    return dict(query.address)


def measuring_roles(unit: str | None, point: Any, is_charge: bool) -> Mapping[str, Mapping[str, Any]]:
    """What a measurement in that unit is good for. A percentage is a battery's only if `is_charge`."""
    roles: dict[str | None, dict[str, dict[str, Any]]] = {
        "power": {"meter": {"power": point}},
        "current": {"meter": {"currents": [point]}},
        "temperature": {"sensor": {"temperature": point}},
        "soc": {"sensor": {"soc": point}} if is_charge else {},
    }
    return roles.get(quantity_of(unit), {})


def setting_roles(unit: str | None, point: Any) -> Mapping[str, Mapping[str, Any]]:
    roles: dict[str | None, dict[str, dict[str, Any]]] = {
        "power": {"control": {"setpoint": point}},
        "current": {"control": {"current_limit": point}},
        "temperature": {"thermostat": {"heating": point}},
    }
    return roles.get(quantity_of(unit), {})
