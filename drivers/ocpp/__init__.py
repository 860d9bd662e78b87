"""A central system for OCPP 1.6J. Chargers connect to it."""

from collections.abc import Mapping
from typing import Any

from drivers.abilities import Abilities
from drivers.extras import needing_extra
from drivers.link import device_settings, link_settings
from drivers.ocpp.settings import ChargerSettings, ServerSettings
from ems.devices import DriverContext
from ems.errors import InputError

with needing_extra("ocpp"):
    from drivers.ocpp.charger import Charger
    from drivers.ocpp.connector import Connector
    from drivers.ocpp.server import Server


class OcppDriver(Server):
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        super().__init__(link_settings(ServerSettings, settings, context), context)

    def device(self, settings: Mapping[str, Any]) -> Abilities:
        own = device_settings(ChargerSettings, settings, self.context)
        where = f"link '{self.context.name}': the charger '{own.id}'"
        if not own.password and not self.settings.is_loopback:
            raise InputError(
                f"{where} needs a password, as the link listens beyond this machine. "
                'Add password = { file = "PATH" }.'
            )
        charger = self.chargers.setdefault(own.id, Charger(self, own))
        if charger.password != own.password:
            raise InputError(f"{where} has two passwords. Give its connectors the same one.")
        return charger.connectors.setdefault(own.connector, Connector(charger, own)).device
