"""A device that is described by its topics."""

import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from drivers.abilities import Abilities, limits, signed
from drivers.link import check_finite
from drivers.mqtt import payloads
from drivers.mqtt.broker import Broker
from drivers.mqtt.charger import TopicCharger
from drivers.mqtt.quirks import BridgeCache, TripLatch
from drivers.mqtt.settings import (
    NumberSource,
    Publication,
    SetpointCommand,
    StateSource,
    SwitchCommand,
    TopicSettings,
)
from drivers.mqtt.tap import CachedTap, S, Tap
from drivers.mqtt.thermostat import thermostat_members
from ems.devices import BatteryReport, Reading


class TopicDevice:
    def __init__(self, broker: Broker, settings: TopicSettings) -> None:
        self._broker, self._settings = broker, settings
        self._taps: list[Tap[Any]] = []
        self._cache: BridgeCache | None = None
        self._trips: TripLatch | None = None

    def abilities(self) -> Abilities:
        has = self._settings
        read_switch = self._reader(has.state, self._state)
        if has.trip and read_switch:
            self._trips = TripLatch(self._broker, has.trip, read_switch)
        phases = [self._tap([source], payloads.current) for source in has.currents]
        celsius, is_thermostat = partial(self._number, "temperature"), has.heating or has.cooling
        members: dict[str, Any] = dict(
            read_power_w=self._power_reader(),
            read_currents_a=partial(self._read_currents_a, phases) if phases else None,
            read_battery=self._reader(has.soc, self._battery),
            read_temperature_c=None if is_thermostat else self._reader(has.temperature, celsius),
            read_switch=read_switch,
            read_trip=self._trips and self._trips.read,
            read_advice=self._read_advice if has.advice else None,
            switch=has.switch and partial(self._switch, has.switch),
            switch_off_for=partial(self._off_for, has.off_for) if has.off_for and has.timer else None,
            set_power_w=has.setpoint and partial(self._set_power_w, has.setpoint),
            revert_s=has.revert_s if (has.setpoint or has.charger) and has.revert_s else None,
            release=has.release and partial(self._command, has.release.topic, has.release.payload),
            **(TopicCharger(self._broker, has.charger, self._command).members() if has.charger else {}),
        )
        if is_thermostat:
            members |= thermostat_members(self._broker, has, celsius, self._command)
        return Abilities(**members)

    def _tap(self, sources: Sequence[S], parse: Callable[[bytes, S], object]) -> Tap[Any]:
        tap = Tap(self._broker, sources, parse)
        tap.on_ask = partial(self._expect_echo, is_command=False)
        self._taps.append(tap)
        return tap

    def _reader(
        self, sources: Sequence[S], parse: Callable[[bytes, S], object]
    ) -> Callable[[], Awaitable[Reading[Any]]] | None:
        return self._tap(sources, parse).read if sources else None

    def _power_reader(self) -> object:
        has = self._settings
        if not (has.cached and has.power):
            return self._reader(has.power, self._power_w)
        tap = CachedTap(self._broker, has.power, self._power_w)
        self._taps.append(tap)
        self._cache = tap.cache
        return tap.read

    def _expect_echo(self, is_command: bool) -> None:
        if self._cache:
            self._cache.expect_echo(is_command)

    async def _read_advice(self) -> str | None:
        return self._settings.advice

    async def _read_currents_a(self, phases: list[Tap[float]]) -> Reading[tuple[float, ...]]:
        readings = [await phase.read() for phase in phases]
        currents_a = tuple(signed(reading.value, self._settings.invert) for reading in readings)
        return Reading(currents_a, min(reading.time_s for reading in readings))

    def _state(self, payload: bytes, source: StateSource) -> bool:
        try:
            is_on = payloads.state(payload, source)
        except ValueError:
            # A first-generation Shelly names the cause of a trip in place of "off".
            if self._trips and self._trips.is_told_by(source.topic, payload):
                return False
            raise
        if is_on and self._trips:
            self._trips.cause = None
        return is_on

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
        self._expect_echo(is_command=True)
        self._broker.writes.count(self._settings.topic or topic, topic)
        await self._broker.publish(topic, payload)

    async def _switch(self, command: SwitchCommand, on: bool) -> None:
        if on and self._trips:
            self._trips.cause = None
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
