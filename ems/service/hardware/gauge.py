"""The latest reading of one device, for as long as it can be trusted."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ems.clock import Clock
from ems.devices import BatteryReport, ChargerStatus, DeviceError, Reading, Setpoints
from ems.series import DAY_S
from ems.service.hardware.contact import Contact, Tasks, pause
from ems.service.hardware.wiring import Endpoint

T = TypeVar("T")

WAIT_S, SHORTEST_REAL_WAIT_S = 4.0, 0.2
# A report is overdue after this many times the longest gap of the last day or so, but no sooner than this.
OVERDUE_GAPS, OVERDUE_S, OVERDUE_REAL_S = 3.0, 30.0, 5.0
# So many gaps show how often a device reports.
LEAST_GAPS = 3


@dataclass(frozen=True)
class Polling:
    """What the gauges of one site share."""

    clock: Clock
    stale_s: float
    tasks: Tasks


class Gauge(Generic[T]):
    def __init__(
        self,
        endpoint: Endpoint,
        read: Callable[[], Awaitable[Reading[T]]],
        polling: Polling,
        may_sleep: bool = False,
    ) -> None:
        self._read, self._polling, self._clock = read, polling, polling.clock
        self.contact = Contact(endpoint, polling.clock, polled=True, may_sleep=may_sleep)
        self.last: Reading[T] | None = None
        """However old it is."""
        self.doubted = False
        """Whether the checks have found it wrong. It is still read, so that they see it recover."""
        self._outdated: Reading[T] | None = None
        self._changed_s = -math.inf
        self._busy = False
        self._gaps, self._longest_gap_s = 0, 0.0

    def fresh(self, now_s: float) -> Reading[T] | None:
        reading = self.last
        # A reading from the future means that the clock was set back: its age is not known.
        if (
            reading is None
            or reading is self._outdated
            or abs(now_s - reading.time_s) > self._polling.stale_s
        ):
            return None
        return None if reading.time_s < self._changed_s <= now_s else reading

    def is_overdue(self, now_s: float) -> bool:
        """Whether it has been silent for far longer than is its habit. That shows long before it expires."""
        if self.last is None or self._gaps < LEAST_GAPS:
            return False
        least_s = max(OVERDUE_S, self._clock.elapsed_in_call_s(OVERDUE_REAL_S))
        return now_s - self.last.time_s > max(OVERDUE_GAPS * self._longest_gap_s, least_s)

    def value(self, now_s: float) -> T | None:
        reading = self.fresh(now_s)
        return reading.value if reading else None

    def outdate(self) -> None:
        """What it measures has just been changed, so only a later reading counts."""
        self._outdated, self._changed_s = self.last, self._clock.now()

    def poll(self) -> asyncio.Task[None] | None:
        """Starts a read, unless one is under way or the device is retrying by itself."""
        if self._busy:
            return None
        self._busy = True
        return self._polling.tasks.spawn(self._first_try())

    async def read_once(self) -> bool:
        return await self.contact.attempt(self._fetch)

    async def _first_try(self) -> None:
        if await self.read_once() or self.contact.may_sleep:
            self._busy = False
        else:
            self._polling.tasks.spawn(self._retry())

    async def _retry(self) -> None:
        while self.contact.problem:
            await pause(self._clock, self.contact.back_off_s)
            await self.read_once()
        self._busy = False

    async def _fetch(self) -> None:
        reading = await self._read()
        _check_plausible(reading.value)
        gap_s = reading.time_s - self.last.time_s if self.last else 0.0
        if 0 < gap_s <= self._polling.stale_s and not self.contact.problem:
            self._gaps += 1
            self._longest_gap_s = max(gap_s, self._longest_gap_s * (1 - gap_s / DAY_S))
        self.last = reading
        age_s = self._clock.now() - reading.time_s
        if abs(age_s) > self._polling.stale_s:
            advice = (
                "It may be asleep." if self.contact.may_sleep else "Check its power and how often it reports."
            )
            raise DeviceError(f"Its last reading is {age_s / 60:.0f} minutes old. {advice}")


def _check_plausible(value: Any) -> None:
    if isinstance(value, ChargerStatus):
        return
    if isinstance(value, BatteryReport):
        if not 0 <= value.soc <= 1:
            raise DeviceError(f"It gives a charge of {value.soc:g}, not a fraction. Check its scale.")
    elif not isinstance(value, Setpoints) and not all(
        map(math.isfinite, value if isinstance(value, tuple) else [value])
    ):
        raise DeviceError("It answers with no value. Check that it is awake, and its address.")


async def refresh(gauges: Iterable[Gauge[Any]], clock: Clock) -> None:
    """Reads them all at once. It waits a bounded time, and only for those that answered last time."""
    started = ((gauge, gauge.poll()) for gauge in gauges)
    awaited = [task for gauge, task in started if task and not gauge.contact.problem]
    if awaited:
        speed = 1.0 if clock.lockstep else clock.speed
        await asyncio.wait(awaited, timeout=max(WAIT_S / speed, SHORTEST_REAL_WAIT_S))
    else:
        await asyncio.sleep(0)
