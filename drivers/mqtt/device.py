"""A device that is described by its topics."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from drivers.abilities import Abilities, limits, signed
from drivers.link import check_finite
from drivers.mqtt import payloads
from drivers.mqtt.broker import Broker
from drivers.mqtt.settings import NumberSource, Publication, SetpointCommand, SwitchCommand, TopicSettings
from drivers.mqtt.tap import S, Tap
from ems.devices import BatteryReport


class TopicDevice:
    def __init__(self, broker: Broker, settings: TopicSettings) -> None:
        self._broker, self._settings = broker, settings
        self._taps: list[Tap[Any]] = []

    def abilities(self) -> Abilities:
        has = self._settings
        return Abilities(
            read_power_w=self._reader(has.power, self._power_w),
            read_battery=self._reader(has.soc, self._battery),
            read_temperature_c=self._reader(has.temperature, partial(self._number, "temperature")),
            read_switch=self._reader(has.state, payloads.state),
            switch=has.switch and partial(self._switch, has.switch),
            switch_off_for=partial(self._off_for, has.off_for) if has.off_for and has.timer else None,
            set_power_w=has.setpoint and partial(self._set_power_w, has.setpoint),
            revert_s=has.revert_s if has.setpoint and has.revert_s else None,
            release=has.release and partial(self._command, has.release.topic, has.release.payload),
        )

    def _reader(self, sources: Sequence[S], parse: Callable[[bytes, S], object]) -> object:
        if not sources:
            return None
        self._taps.append(Tap(self._broker, sources, parse))
        return self._taps[-1].read

    def _number(self, quantity: str, payload: bytes, source: NumberSource) -> float:
        value = payloads.number(payload, source)
        lowest, highest = limits(quantity, self._settings.max_power_w)
        if not lowest <= value <= highest:
            raise ValueError(
                f"a {quantity} of {value:g} is not from {lowest:g} to {highest:g}. Check `scale`"
            )
        return value

    def _power_w(self, payload: bytes, source: NumberSource) -> float:
        return signed(self._number("power", payload, source), self._settings.invert)

    def _battery(self, payload: bytes, source: NumberSource) -> BatteryReport:
        return BatteryReport(min(self._number("soc", payload, source), 1.0))

    async def _command(self, topic: str, payload: str) -> None:
        self._broker.check_writable()
        for tap in self._taps:
            tap.doubt()
        await self._broker.publish(topic, payload)

    async def _switch(self, command: SwitchCommand, on: bool) -> None:
        await self._command(command.topic, command.on if on else command.off)

    async def _off_for(self, command: Publication, seconds: float) -> None:
        check_finite(seconds)
        # To a device, 0 means no timer at all.
        whole_s = max(math.ceil(seconds), 1)
        payload = command.payload.replace("{seconds}", str(whole_s))
        await self._command(command.topic, payload.replace("{milliseconds}", str(1000 * whole_s)))

    async def _set_power_w(self, command: SetpointCommand, power_w: float) -> None:
        check_finite(power_w)
        value = round(power_w) / command.scale + 0.0
        await self._command(command.topic, command.payload.replace("{value}", f"{value:.10g}"))
