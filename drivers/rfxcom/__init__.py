"""One-way X10, ARC and AC outlets, through an RFXCOM transmitter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator

from drivers.link import device_settings, link_settings
from drivers.rfxcom.packets import Address
from drivers.rfxcom.transmitter import LanTransmitter, Rfxtrx, Transmitter, TransmitterSettings
from ems.devices import DriverContext
from ems.errors import InputError
from ems.site.table import Table


class OutletSettings(Table):
    protocol: Literal["x10", "arc", "ac"] = "x10"
    address: str

    @field_validator("address")
    @classmethod
    def _fits_protocol(cls, address: str, info: ValidationInfo) -> str:
        if "protocol" in info.data:
            Address.parse(info.data["protocol"], address)
        return address


@dataclass(frozen=True)
class Outlet:
    transmitter: Transmitter
    address: Address

    async def switch(self, on: bool) -> None:
        await self.transmitter.send(self.address, on)


class RfxcomDriver:
    def __init__(self, settings: Mapping[str, Any], context: DriverContext) -> None:
        link = link_settings(TransmitterSettings, settings, context)
        self._transmitter = (LanTransmitter if link.dialect == "lan" else Rfxtrx)(link, context)

    def device(self, settings: Mapping[str, Any]) -> Outlet:
        context = self._transmitter.context
        outlet = device_settings(OutletSettings, settings, context)
        if isinstance(self._transmitter, LanTransmitter) and outlet.protocol != "x10":
            raise InputError(
                f"link '{context.name}': the dialect 'lan' sends X10 only. Other outlets need an RFXtrx."
            )
        return Outlet(self._transmitter, Address.parse(outlet.protocol, outlet.address))

    async def start(self) -> None:
        await self._transmitter.start()

    async def ready(self) -> None:
        """Raises why the transmitter is silent, which is all that can be known of one-way outlets."""
        await self._transmitter.ready()

    async def close(self) -> None:
        await self._transmitter.close()
