"""What every wattmeter behind an XBee does: use its last report while that is recent, and else ask."""

from abc import ABC, abstractmethod

from drivers.abilities import signed
from drivers.xbee.frames import Message
from drivers.xbee.radio import Radio, show
from drivers.xbee.settings import PlugSettings
from ems.devices import Reading


class Wattmeter(ABC):
    def __init__(self, radio: Radio, settings: PlugSettings) -> None:
        self._radio, self._settings, self._name = radio, settings, show(settings.address)
        self._report: Reading[float] | None = None
        radio.listeners[settings.address].append(self._hear)

    @abstractmethod
    def _hear(self, message: Message) -> None: ...

    @abstractmethod
    async def _poll_w(self) -> float: ...

    async def read_power_w(self) -> Reading[float]:
        if self._report and 0 <= self._radio.clock.now() - self._report.time_s < self._settings.report_s:
            return self._report
        return self._reading(await self._poll_w())

    def _reading(self, power_w: float) -> Reading[float]:
        return Reading(signed(power_w, self._settings.invert), self._radio.clock.now())
