"""Makes a long run affordable: plans, and the forecasts for them, take most of its time."""

import asyncio
import gc
import selectors
from collections.abc import Coroutine
from math import inf
from typing import Any, TypeVar

from ems.control.context import ControlContext
from ems.control.cycle import Cycle

T = TypeVar("T")
BUSY_TURNS, YOUNG_OBJECTS = 16, 20_000


class _SparingSelector(selectors.DefaultSelector):
    """A manual clock turns the loop hundreds of times a step. While it is busy, few turns ask the kernel."""

    _turns = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        self._turns += 1
        return [] if timeout == 0 and self._turns % BUSY_TURNS else super().select(timeout)


def run_cheaply(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`. The garbage collector also leaves alone what the imports have made."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS)
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_SparingSelector())) as runner:
        return runner.run(main)


def ration_plans(cycle: Cycle, apart_s: float) -> None:
    """It asks for a plan at most that often, and never if that is infinite. The rule fills the gaps."""
    is_due = cycle._plan_is_due

    def is_due_and_allowed(context: ControlContext) -> bool:
        return apart_s < inf and abs(context.now_s - cycle._requested_s) >= apart_s and is_due(context)

    cycle._plan_is_due = is_due_and_allowed  # type: ignore[method-assign]
