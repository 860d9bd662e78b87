"""An asset's chargers: their readings, their current limits, and the fallback under each."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ems.control.plant import ChargerReadings, Readings
from ems.devices import (
    ChargerSensor,
    ChargerStatus,
    CurrentControl,
    DeviceError,
    FallbackCurrent,
    PhaseMeter,
    PowerMeter,
)
from ems.models.limit_tree import PHASES
from ems.series import Floats
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.gauge import Gauge, Polling
from ems.service.hardware.setpoint import STALLED_STEPS
from ems.service.hardware.wiring import Endpoint, Wiring
from ems.site.asset import CurrentLimits
from ems.site.wiring import Role

# IEC 61851 gives a car this long to follow a lower limit.
FOLLOW_S = 5.0
# A limit is given again this often, in case the charger has restarted.
REPEAT_S = 60.0
OLDEST_READING_S = 90.0


class CurrentLimit(Actuator):
    """`peers` are all the limits of its asset. It rises only once their cuts have taken effect."""

    def __init__(
        self,
        endpoint: Endpoint,
        board: Switchboard,
        max_a: float,
        fallback_a: float,
        peers: Sequence["CurrentLimit"],
    ) -> None:
        super().__init__(endpoint, board, "release")
        self._max_a, self._fallback_a, self._peers = max_a, fallback_a, peers
        self._revert_s = float(getattr(endpoint.device, "revert_s", 0.0))
        self._can_fall_back = isinstance(endpoint.device, FallbackCurrent) and self._revert_s > 0
        self._has_fallback = self._is_safe = False
        self.wanted_a: float | None = None
        self._sent_a = self._held_a = max_a
        """The most that it may hold, as a write that got no answer may still have arrived."""
        self._held_s = self._cut_s = self.changed_s = -math.inf
        self.is_written_off = False
        """Whether the latest command counts it at `most_a`, so that nobody need wait for its cut."""

    def most_a(self, now_s: float) -> float:
        if not self._has_fallback:
            return self._max_a
        has_lapsed = now_s - self._held_s > self._revert_s + FOLLOW_S
        return self._fallback_a if has_lapsed else max(self._held_a, self._fallback_a)

    def command(self, current_a: float | None) -> None:
        self._is_safe = current_a is None
        current_a = self._fallback_a if current_a is None else current_a
        if current_a != self.wanted_a:
            self.wanted_a = current_a
            self.restart()

    def make_safe(self) -> None:
        self.wanted_a = None
        self.command(None)

    def upkeep(self, now_s: float) -> None:
        if self.wanted_a is not None and not self.busy:
            self.restart()

    def holds_others_back(self, now_s: float) -> bool:
        is_cutting = self.wanted_a is not None and self.wanted_a < self._held_a and not self.is_written_off
        if self._board.hurried:
            return is_cutting and not self.contact.problem
        return is_cutting or 0 <= now_s - self._cut_s < FOLLOW_S

    async def _drive(self) -> None:
        board, wanted_a = self._board, cast(float, self.wanted_a)
        if wanted_a > self._held_a:
            await board.after_cuts()
            while any(peer.holds_others_back(board.clock.now()) for peer in self._peers):
                # The others are waiting, not dead, so what it holds must not lapse.
                if board.clock.now() - self._held_s > self._repeat_s:
                    await self._write(partial(self._send, self._held_a))
                await board.pause(1.0)
        # One that is away during a stop goes to its fallback by itself.
        self.settled = await self._write(partial(self._send, wanted_a)) or self._can_fall_back
        while not (board.hurried or self._is_safe):
            await board.pause(self._repeat_s)
            if abs(board.clock.now() - board.commanded_s) > STALLED_STEPS * board.step_s:
                return
            await self._write(partial(self._send, wanted_a))

    @property
    def _repeat_s(self) -> float:
        return min(self._revert_s / 3 or REPEAT_S, REPEAT_S)

    async def _send(self, current_a: float) -> None:
        device, clock = self.endpoint.device, self._board.clock
        if current_a > self._held_a:
            self._held_a, self._held_s = current_a, clock.now()
        refusal = await self._set_fallback()
        await cast(CurrentControl, device).set_current_a(current_a)
        if current_a != self._sent_a:
            self._sent_a, self.changed_s = current_a, clock.now()
        if current_a < self._held_a:
            self._cut_s = self._board.changed_s = clock.now()
        self._held_a, self._held_s, self._has_fallback = (
            current_a,
            clock.now(),
            self._can_fall_back and not refusal,
        )
        self._report(refusal and f"has no fallback current. {refusal}")

    async def _set_fallback(self) -> str | None:
        """Why it failed, if it did. The limit must go out all the same."""
        try:
            if self._can_fall_back:
                await cast(FallbackCurrent, self.endpoint.device).set_fallback_a(self._fallback_a)
        except DeviceError as error:
            return str(error)
        return None


class ChargerStation:
    thermometer = None

    def __init__(self, name: str, wiring: Wiring, polling: Polling) -> None:
        def gauge(ability: type, method: str, *roles: Role) -> Gauge[Any] | None:
            endpoint = wiring.find(name, ability, *roles)
            return Gauge(endpoint, getattr(endpoint.device, method), polling) if endpoint else None

        self.name = name
        self.status: Gauge[ChargerStatus] | None = gauge(ChargerSensor, "read_charger", "control")
        self.meter: Gauge[float] | None = gauge(PowerMeter, "read_power_w", "meter", "control")
        self.currents: Gauge[tuple[float, ...]] | None = gauge(
            PhaseMeter, "read_currents_a", "meter", "control"
        )
        self.gauges: list[Gauge[Any]] = [each for each in (self.status, self.meter, self.currents) if each]
        self.limit: CurrentLimit | None = None

    @property
    def actuators(self) -> list[Actuator]:
        return [self.limit] if self.limit else []

    def reachable_status(self, now_s: float) -> ChargerStatus | None:
        """One that cannot tell whether a car is there is taken to have one."""
        if self.limit is None or self.limit.contact.problem:
            return None
        if self.status is None:
            return ChargerStatus(plugged=True)
        return None if self.status.contact.problem else self.status.value(now_s)


class ChargerBank:
    def __init__(
        self,
        names: Sequence[str],
        currents: CurrentLimits,
        wiring: Wiring,
        polling: Polling,
        board: Switchboard,
    ) -> None:
        self._max_a = currents.max_a
        self.stations = [ChargerStation(name, wiring, polling) for name in names]
        self._unreachable: set[CurrentLimit | None] = set()
        limits: list[CurrentLimit] = []
        for station, fallback_a in zip(self.stations, currents.fallback_a, strict=True):
            if control := wiring.endpoints.get((station.name, "control")):
                station.limit = CurrentLimit(control, board, self._max_a, fallback_a, limits)
                limits.append(station.limit)

    def readings(self, now_s: float) -> tuple[ChargerReadings, Readings]:
        """Each charger's, and their sum."""
        stations = self.stations
        statuses = [station.reachable_status(now_s) for station in stations]
        self._unreachable = {
            station.limit for station, status in zip(stations, statuses, strict=True) if not status
        }
        told = [status or ChargerStatus(plugged=False) for status in statuses]
        reachable = np.array([status is not None for status in statuses])
        currents_a = [_recent(station.currents, now_s) for station in stations]
        power_w = np.array([_recent(station.meter, now_s) for station in stations], dtype=float)

        def numbers(key: str) -> Floats:
            return np.array([getattr(status, key) for status in told], dtype=float)

        each = ChargerReadings(
            reachable=reachable,
            most_a=np.array([s.limit.most_a(now_s) if s.limit else self._max_a for s in stations]),
            plugged=np.array([status.plugged for status in told]),
            currents_a=np.array(
                [(*its, 0, 0, 0)[:PHASES] if its else (math.nan,) * PHASES for its in currents_a]
            ),
            power_w=power_w,
            session_kwh=numbers("session_kwh"),
            sessions=tuple(status.session or "" for status in told),
            drivers=tuple(status.driver or "" for status in told),
            stated_departure_s=numbers("stated_departure_s"),
            stated_kwh=numbers("stated_kwh"),
        )
        total_w = float(power_w[reachable].sum())
        return each, Readings(total_w if reachable.all() and math.isfinite(total_w) else None)

    @property
    def is_aged(self) -> bool:
        """Whether a charger's meter may not have seen its latest limit yet."""
        return any(
            each.meter.last.time_s < each.limit.changed_s + FOLLOW_S
            for each in self.stations
            if each.limit and each.meter and each.meter.last
        )

    def command(self, currents_a: Floats) -> None:
        for station, current_a in zip(self.stations, currents_a.tolist(), strict=True):
            if station.limit:
                station.limit.is_written_off = station.limit in self._unreachable
                station.limit.command(current_a)


def _recent(gauge: Gauge[Any] | None, now_s: float) -> Any:
    reading = gauge.fresh(now_s) if gauge and not gauge.contact.problem else None
    return reading.value if reading and now_s - reading.time_s <= OLDEST_READING_S else None
