"""Planning on a thread of its own, so that no solve delays a cycle or a command."""

import asyncio
import logging
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

from ems.alarms import Alarms
from ems.planning.plan import Plan, PlanningError, PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.site import Site

log = logging.getLogger(__name__)

# The end charge is only a preference, and a low start is being recovered from: neither needs a person.
ALARMING_BREACHES = ("import_limit", "export_limit", "operator_limit", "deadline", "soc_ready")


def share_the_interpreter() -> None:
    """A model is built in Python, and each turn of the loop would wait 5 ms for it. Call this once."""
    sys.setswitchinterval(0.0005)


class BackgroundPlanner:
    """One solve runs at a time. Of the requests that arrive meanwhile, only the newest is kept."""

    def __init__(self, site: Site, alarms: Alarms, adopt: Callable[[Plan], None]) -> None:
        self.solve: Callable[[PlanRequest], Plan] = Planner(site, QUICK).plan
        self._alarms, self._adopt = alarms, adopt
        self._waiting: PlanRequest | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        """Whether a newer request is waiting."""
        return self._waiting is not None

    def submit(self, request: PlanRequest) -> None:
        self._waiting = request
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work())

    async def idle(self) -> None:
        """Wait until every request has been answered. Simulations use it to stay in step."""
        if self._task:
            await asyncio.wait([self._task])

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _work(self) -> None:
        while (request := self._waiting) is not None:
            self._waiting = None
            try:
                plan = await asyncio.wrap_future(self._start(request))
            except Exception as error:  # whatever went wrong, the last plan or the rule serves
                log.log(
                    logging.WARNING,
                    "Planning failed: %s",
                    error,
                    exc_info=not isinstance(error, PlanningError),
                )
                self._alarms.set("planner", f"No new plan: the last one serves, and then the rule. {error}")
                continue
            late = "The solver ran out of time. The best plan that it had found is used."
            self._alarms.set("planner", late if plan.timed_out else None)
            breaches = [breach.message for breach in plan.breaches if breach.name in ALARMING_BREACHES]
            self._alarms.set(
                "plan", f"The plan cannot keep every limit. {'; '.join(breaches)}." if breaches else None
            )
            self._adopt(plan)

    def _start(self, request: PlanRequest) -> Future[Plan]:
        future: Future[Plan] = Future()
        future.set_running_or_notify_cancel()

        def solve() -> None:
            try:
                future.set_result(self.solve(request))
            except Exception as error:  # noqa: BLE001 (raised again where the future is awaited)
                future.set_exception(error)

        # Python's exit would abort a daemon thread inside the solver. Commands use `exit_past_solver`.
        threading.Thread(target=solve, name="planner").start()
        return future
