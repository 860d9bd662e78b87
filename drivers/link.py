"""What every driver shares: a link that stays up by itself, and says why when it is down."""

import asyncio
import logging
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import Field

from drivers.writes import Writes
from ems.devices import DeviceError, DriverContext, WrittenSetting
from ems.errors import InputError
from ems.site.table import Positive, Secret, Table
from ems.site.validate import validate

SHORTEST_WAIT_S = 0.3
"""What a loaded machine can still meet, however fast the building's clock runs."""
FIRST_HALVINGS = 4
"""The first pause before reconnecting is a sixteenth of the longest, and each next one is doubled."""

PortNumber = Annotated[int, Field(ge=1, le=65535)]
T = TypeVar("T", bound=Table)
log = logging.getLogger(__name__)


class LinkSettings(Table):
    timeout_s: Positive = 5
    reconnect_s: Positive = 10


def link_settings(model: type[T], given: Mapping[str, Any], context: DriverContext) -> T:
    return validate(model, given, f"link '{context.name}'", context.folder)


def device_settings(model: type[T], given: Mapping[str, Any], context: DriverContext) -> T:
    return validate(model, given, f"a device on link '{context.name}'", context.folder)


class Link(ABC):
    """Runs `_serve` again whenever it fails, with back-off."""

    def __init__(self, settings: LinkSettings, context: DriverContext) -> None:
        self.context, self.clock = context, context.clock
        self.writes = Writes(context)
        self.timeout_s = self.real_s(settings.timeout_s)
        self._longest_pause_s = self.real_s(settings.reconnect_s)
        self._problem: str | None = "it is still connecting. Try again in a moment."
        self._halvings = FIRST_HALVINGS
        self._tried = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()

    @abstractmethod
    async def _serve(self) -> None:
        """Connect, call `_mark_up`, and serve until the connection fails, with a `DeviceError`."""

    @property
    def _first_attempt_s(self) -> float:
        """The longest that a call waits for the first connection. Starting up is slow at any speed."""
        return max(2 * self.timeout_s, 5)

    def real_s(self, seconds: float) -> float:
        """The real length of an I/O wait."""
        return max(seconds / self.clock.speed, min(seconds, SHORTEST_WAIT_S))

    async def start(self) -> None:
        self.spawn(self._keep_up())

    async def close(self) -> None:
        # Again until they end: in Python 3.11, a library's `wait_for` can swallow a cancellation.
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=SHORTEST_WAIT_S)
        self._problem = "it is closed."
        self._tried.set()

    async def ready(self) -> None:
        """Return if the link is up, and else raise the reason."""
        if not self._tried.is_set():
            await happens(self._tried, self._first_attempt_s)
        if self._problem:
            raise DeviceError(f"Link '{self.context.name}' is down: {self._problem}")

    def write_counts(self) -> Mapping[WrittenSetting, int]:
        return self.writes.counts

    def check_writable(self) -> None:
        if self.context.read_only:
            raise DeviceError("A dry run or a probe changes no device.")

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run something in the background, until the link is closed at the latest."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _mark_up(self) -> None:
        if self._problem and self._tried.is_set():
            log.info("Link '%s' is back.", self.context.name)
        self._problem, self._halvings = None, FIRST_HALVINGS
        self._tried.set()

    async def _keep_up(self) -> None:
        while True:
            try:
                await self._serve()
                problem = "it was closed at the other end."
            except DeviceError as error:
                problem = str(error)
            except Exception as error:
                # Nobody is watching, so a bug must not end the link for good.
                log.exception("Link '%s' failed unexpectedly", self.context.name)
                problem = f"it failed unexpectedly, with {error!r}. Please report this."
            if problem != self._problem:
                log.info("Link '%s' is down: %s", self.context.name, problem)
            self._problem = problem
            self._tried.set()
            await asyncio.sleep(self._longest_pause_s / 2**self._halvings)
            self._halvings = max(self._halvings - 1, 0)


async def happens(event: asyncio.Event, within_s: float) -> bool:
    try:
        async with asyncio.timeout(within_s):
            return await event.wait()
    except TimeoutError:
        return event.is_set()


def check_finite(value: float) -> None:
    if not math.isfinite(value):
        raise DeviceError(f"{value} cannot be sent to a device.")


def reason(error: Exception) -> str:
    """The system's own few words for a failure."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if number and number > 0 else str(error) or "no answer"


def reveal(secret: Secret) -> str:
    """On connecting, so that a missing secret stops its own link only, and outlets can still be released."""
    try:
        return secret.reveal()
    except InputError as error:
        raise DeviceError(str(error)) from None
