"""Home Assistant's entities as devices, over its WebSocket API."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from drivers.abilities import Abilities
from drivers.home_assistant.climate import Climate
from drivers.home_assistant.entity import Entity
from drivers.home_assistant.server import Server
from drivers.home_assistant.settings import EntityDeviceSettings, ServerSettings
from drivers.link import device_settings, link_settings
from drivers.points.device import PointDevice
from ems.devices import DriverContext


class HomeAssistantDriver(Server):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(ServerSettings, settings, context), context)
        self._devices: dict[str, Abilities] = {}

    def device(self, settings: Mapping[str, Any]) -> Abilities:
        own = device_settings(EntityDeviceSettings, settings, self.context)
        members = PointDevice(self, own, partial(Entity, self), own.restore).members()
        if own.thermostat:
            members |= Climate(self, own.thermostat).members()
        return self._devices.setdefault(own.model_dump_json(), Abilities(**members))
