"""Standard Zigbee wattmeters and plugs."""

import logging
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers.xbee import zcl
from drivers.xbee.frames import Message
from drivers.xbee.meter import Wattmeter
from drivers.xbee.radio import Radio
from drivers.xbee.settings import PlugSettings
from drivers.xbee.start_up import StartUp
from ems.devices import DeviceError, Reading

REPORTED_CHANGE_W = 2
# On a plug that has changed its divisor before, a count that moves by this factor may mean another change.
SUSPECT_RATIO = 3

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PowerCluster:
    number: int
    power: int
    power_type: int
    multiplier: int
    divisor: int
    unit_w: float


CLUSTERS = {
    "electrical": PowerCluster(zcl.ELECTRICAL, 0x050B, zcl.INT16, 0x0604, 0x0605, unit_w=1),
    "metering": PowerCluster(zcl.METERING, 0x0400, zcl.INT24, 0x0301, 0x0302, unit_w=1000),
}


class ZigbeeMeter(Wattmeter):
    def __init__(self, radio: Radio, settings: PlugSettings) -> None:
        super().__init__(radio, settings)
        self._cluster: PowerCluster | None = None
        self._factors: dict[int, float | None] = {}
        self._count, self._rescales = 0.0, False
        self._configured: set[object] = set()

    @property
    def _w_per_count(self) -> float:
        cluster = self._cluster
        if self._settings.scale or cluster is None:
            return self._settings.scale or 1.0
        # A factor that is absent or 0 means 1.
        multiplier, divisor = (self._factors.get(name) or 1 for name in (cluster.multiplier, cluster.divisor))
        return cluster.unit_w * multiplier / divisor

    async def _request(self, cluster: int, frame: zcl.Frame) -> zcl.Frame:
        return await self._radio.request(self._settings.address, self._settings.endpoint, cluster, frame)

    async def _poll_w(self) -> float:
        names = CLUSTERS if self._settings.cluster == "auto" else [self._settings.cluster]
        for cluster in [self._cluster] if self._cluster else [CLUSTERS[name] for name in names]:
            request = zcl.read(cluster.power, cluster.multiplier, cluster.divisor)
            values = zcl.attributes(await self._request(cluster.number, request))
            if (count := values.get(cluster.power)) is not None:
                self._note_factors(cluster, values)
                self._cluster, self._count = cluster, count
                self._configure_once(self._ask_for_reports)
                return count * self._w_per_count
            if cluster.power in values:
                raise DeviceError(
                    f"{self._name} says that its power is not available. If it lasts, replug it."
                )
        raise DeviceError(
            f"{self._name} measures no power on endpoint {self._settings.endpoint}. "
            "Check `endpoint` and `cluster`."
        )

    def _configure_once(self, step: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """In the background. A refusal counts as done, as polling and switching work without it."""

        async def attempt() -> None:
            try:
                await step()
            except DeviceError as error:
                self._configured.discard(step)
                log.debug("%s will be configured later: %s", self._name, error)

        if step not in self._configured and not self._radio.context.read_only:
            self._configured.add(step)
            self._radio.spawn(attempt())

    async def _ask_for_reports(self) -> None:
        cluster, settings = self._cluster, self._settings
        if cluster and settings.report_s:
            self._radio.writes.count(self._name, "reporting")
            await self._radio.bind(settings.address, settings.endpoint, cluster.number)
            change = min(max(round(REPORTED_CHANGE_W / self._w_per_count), 1), 0x7FFF)
            request = zcl.configure_reporting(cluster.power, cluster.power_type, 1, settings.report_s, change)
            await self._request(cluster.number, request)

    def _hear(self, message: Message) -> None:
        source = (message.profile, message.cluster, message.endpoint)
        if source == (zcl.ZDO, zcl.ANNOUNCE, 0):
            # It has restarted or joined again, and may have lost its settings.
            self._report = None
            self._configured.clear()
            if self._cluster:
                self._configure_once(self._ask_for_reports)
        elif self._cluster and source == (zcl.HOME_AUTOMATION, self._cluster.number, self._settings.endpoint):
            frame = zcl.parse(message.payload)
            values = zcl.attributes(frame) if frame and frame.command == zcl.REPORT else {}
            self._take_report(self._cluster, values)

    def _note_factors(self, cluster: PowerCluster, values: dict[int, float | None]) -> bool:
        """Whether they changed. An IKEA Inspelning changes its divisor at 1000 W."""
        factors = {name: values[name] for name in (cluster.multiplier, cluster.divisor) if name in values}
        is_rescaled = any(self._factors.get(name) != factor for name, factor in factors.items())
        self._rescales |= is_rescaled and self._cluster is not None
        self._factors |= factors
        return is_rescaled

    def _take_report(self, cluster: PowerCluster, values: dict[int, float | None]) -> None:
        """A new divisor may come with the power, before it or after it."""
        is_rescaled = self._note_factors(cluster, values)
        count = values.get(cluster.power)
        if count is None:
            if is_rescaled or cluster.power in values:
                self._report = None
            return
        smaller, larger = sorted((abs(count), abs(self._count)))
        is_suspect = self._rescales and cluster.divisor not in values and larger > SUSPECT_RATIO * smaller
        # With no report, the next read asks for the power and its factors together.
        self._report = None if is_suspect else self._reading(count * self._w_per_count)
        if not is_suspect:
            self._count = count


class ZigbeePlug(ZigbeeMeter):
    def __init__(self, radio: Radio, settings: PlugSettings) -> None:
        super().__init__(radio, settings)
        count = partial(radio.writes.count, self._name)
        self._start_up = StartUp(self._name, partial(self._request, zcl.ON_OFF), count)

    async def switch(self, on: bool) -> None:
        self._radio.check_writable()
        reply = await self._request(zcl.ON_OFF, zcl.switch(on))
        self._report = None
        if reply.command == zcl.DEFAULT_RESPONSE and any(reply.body[1:2]):
            raise DeviceError(
                f"{self._name} refuses to switch (status {reply.body[1]:02X}). Check `endpoint`, and that it "
                "has a relay."
            )
        if self._settings.start_on:
            self._configure_once(self._start_up.set_on)

    async def read_switch(self) -> Reading[bool]:
        state = zcl.attributes(await self._request(zcl.ON_OFF, zcl.read(0x0000))).get(0x0000)
        if state is None:
            raise DeviceError(
                f"{self._name} gives no relay state. If it has no relay, write `relay = false`."
            )
        return Reading(bool(state), self._radio.clock.now())

    async def read_advice(self) -> str | None:
        return await self._start_up.advice() if self._settings.start_on else None
