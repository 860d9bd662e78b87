"""Devices on an MQTT broker: Zigbee2MQTT, Tasmota, Shelly, and any other whose topics are given."""

from collections.abc import Mapping
from typing import Any

from drivers.abilities import Abilities
from drivers.link import device_settings, link_settings
from drivers.mqtt.broker import Broker, BrokerSettings
from drivers.mqtt.device import TopicDevice
from drivers.mqtt.settings import TopicSettings
from ems.devices import DriverContext


class MqttDriver(Broker):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(BrokerSettings, settings, context), context)
        self._devices: dict[TopicSettings, Abilities] = {}

    def device(self, settings: Mapping[str, Any]) -> Abilities:
        own = device_settings(TopicSettings, settings, self.context)
        if own not in self._devices:
            self._devices[own] = TopicDevice(self, own).abilities()
        return self._devices[own]
