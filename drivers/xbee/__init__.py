"""Zigbee wattmeters and plugs, through an XBee coordinator."""

from collections.abc import Mapping
from typing import Any

from drivers.link import device_settings, link_settings
from drivers.xbee.digi import DigiMeter, DigiPlug
from drivers.xbee.meter import Wattmeter
from drivers.xbee.radio import Radio, RadioSettings
from drivers.xbee.settings import PlugSettings
from drivers.xbee.zigbee import ZigbeeMeter, ZigbeePlug
from ems.devices import DriverContext

_KINDS = {"zigbee": (ZigbeeMeter, ZigbeePlug), "digi-smart-plug": (DigiMeter, DigiPlug)}


class XBeeDriver(Radio):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(RadioSettings, settings, context), context)
        self._devices: dict[PlugSettings, Wattmeter] = {}

    def device(self, settings: Mapping[str, Any]) -> Wattmeter:
        plug = device_settings(PlugSettings, settings, self.context)
        if plug not in self._devices:
            with_meter_only, with_relay = _KINDS[plug.profile]
            self._devices[plug] = (with_relay if plug.relay else with_meter_only)(self, plug)
        return self._devices[plug]
