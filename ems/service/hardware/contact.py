"""Whether each device answers, how soon to try it again, and the alarms for those that stay silent."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any

from ems.alarms import Alarms
from ems.clock import Clock
from ems.devices import DeviceError
from ems.service.hardware.wiring import Endpoint

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 10.0, 120.0
ALARM_AFTER_S = 300.0
ALARM_AFTER_FAILURES = 6
# Drivers have their own time-outs. This one is for a driver that breaks that promise.
HUNG_REAL_S = 300.0
# At raised speed, the bytes still take real time.
SHORTEST_REAL_PAUSE_S = 0.05
CANCEL_AGAIN_REAL_S = 0.3


async def pause(clock: Clock, seconds: float) -> None:
    await clock.sleep(max(seconds, clock.elapsed_in_call_s(SHORTEST_REAL_PAUSE_S)))


class Tasks:
    """Background work that ends together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def cancel(self) -> None:
        # Again until they end: a library can swallow a cancellation, and a retry would then go on for ever.
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=CANCEL_AGAIN_REAL_S)


class Contact:
    """The outcome of the latest reads of one device, or of the latest writes to it."""

    def __init__(self, endpoint: Endpoint, clock: Clock, *, polled: bool, may_sleep: bool = False) -> None:
        self.endpoint, self._clock = endpoint, clock
        self.polled, self.may_sleep = polled, may_sleep
        self.problem: str | None = None
        self.last_seen_s: float | None = None
        self.failures = 0
        self._failing_since_s = 0.0

    async def attempt(self, call: Callable[[], Awaitable[object]]) -> bool:
        try:
            with self._clock.held():
                async with asyncio.timeout(HUNG_REAL_S):
                    await call()
        except DeviceError as error:
            self._failed(str(error))
        except TimeoutError:
            self._failed("No answer. Check its power and its link.")
        except Exception as error:  # one driver's bug must not stop the other devices
            if not self.failures:
                log.exception("The driver of %s failed", self.endpoint.label)
            self._failed(f"Its driver failed ({error!r}). Report this to the driver's author.")
        else:
            self.problem, self.failures, self.last_seen_s = None, 0, self._clock.now()
        return self.problem is None

    def _failed(self, problem: str) -> None:
        if not self.failures:
            self._failing_since_s = self._clock.now()
        self.problem = problem
        self.failures += 1

    def start_afresh(self) -> None:
        self.failures = 0

    @property
    def back_off_s(self) -> float:
        return min(FIRST_RETRY_S * 2 ** min(max(self.failures - 1, 0), 8), LAST_RETRY_S)

    @property
    def overdue(self) -> bool:
        return (
            self.failures >= ALARM_AFTER_FAILURES
            and abs(self._clock.now() - self._failing_since_s) >= ALARM_AFTER_S
        )


class SilenceAlarms:
    """One alarm for a device that stays silent, or one for its link when nothing on that answers."""

    def __init__(self, contacts: Iterable[Contact], alarms: Alarms) -> None:
        self._alarms = alarms
        self._links: dict[str, list[Contact]] = defaultdict(list)
        for contact in contacts:
            if not contact.may_sleep:
                self._links[contact.endpoint.link].append(contact)
        self._raised: dict[str, dict[str, str]] = defaultdict(dict)

    def update(self) -> None:
        for link, contacts in self._links.items():
            wanted = self._judge(link, contacts)
            for alarm_id in self._raised[link].keys() - wanted.keys():
                self._alarms.set(alarm_id, None)
            for alarm_id, message in wanted.items():
                self._alarms.set(alarm_id, message)
            self._raised[link] = wanted

    def _judge(self, link: str, contacts: list[Contact]) -> dict[str, str]:
        overdue = [contact for contact in contacts if contact.overdue]
        if not overdue:
            return {}
        shared = len({contact.endpoint.owner for contact in contacts}) > 1
        if shared and all(contact.problem for contact in contacts if contact.polled):
            if any(contact.failures == 1 for contact in contacts if contact.polled):
                return self._raised[link]  # it may be one lost frame
            return {f"link:{link}": f"Nothing answers on '{link}'. {overdue[0].problem}"}
        if f"link:{link}" in self._raised[link]:
            # The link is just back, and these have not had their next try yet.
            for contact in overdue:
                contact.start_afresh()
            return {}
        return {f"silent:{c.endpoint.label}": f"{c.endpoint.label} is silent: {c.problem}" for c in overdue}
