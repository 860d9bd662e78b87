"""BACnet/IP: objects that are read, written at a priority, and released."""

from collections.abc import Mapping
from typing import Any

from drivers.abilities import Abilities
from drivers.bacnet.settings import NetworkSettings, ObjectDeviceSettings, ObjectSettings
from drivers.extras import needing_extra
from drivers.link import device_settings, link_settings
from drivers.points.device import PointDevice
from ems.devices import DriverContext

with needing_extra("bacnet"):
    from drivers.bacnet.network import Controller, Network
    from drivers.bacnet.point import ObjectPoint


class BacnetDriver(Network):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(NetworkSettings, settings, context), context)
        self._devices: dict[str, Abilities] = {}

    def device(self, settings: Mapping[str, Any]) -> Abilities:
        own, link = device_settings(ObjectDeviceSettings, settings, self.context), self.settings
        controller = Controller(own.host or link.host, own.port or link.port, own.network, own.mac)
        points: dict[int, ObjectPoint] = {}

        def point(keys: ObjectSettings) -> ObjectPoint:
            return points.setdefault(
                id(keys), ObjectPoint(self, controller, own.priority or link.priority, keys)
            )

        members = PointDevice(self, own, point, restores=True).members()
        return self._devices.setdefault(own.model_dump_json(), Abilities(**members))
