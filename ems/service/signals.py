"""Signals, from before the slow imports until the exit. This module must stay quick to import."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOPS = (signal.SIGTERM, signal.SIGINT)


class Signals:
    """Notes a signal that comes during start-up, to be obeyed once the devices can be made safe."""

    def __init__(self) -> None:
        self.stop = self.reload = False
        self._before_the_loop()

    def _before_the_loop(self) -> None:
        for number in (*STOPS, signal.SIGHUP):
            signal.signal(number, self._early)

    def _early(self, number: int, _: object) -> None:
        if self.stop and number in STOPS:
            os._exit(0)  # asked twice, while no device is in our hands
        self._note(number)

    def _note(self, number: int) -> None:
        self.stop |= number in STOPS
        self.reload |= number == signal.SIGHUP

    @contextmanager
    def waking(self, wake: Callable[[], None]) -> Iterator[None]:
        """On the running event loop. No number of signals can now cut a release short."""
        import asyncio

        def handle(number: int) -> None:
            self._note(number)
            wake()

        loop = asyncio.get_running_loop()
        for number in (*STOPS, signal.SIGHUP):
            loop.add_signal_handler(number, handle, number)
        try:
            yield
        finally:
            for number in (*STOPS, signal.SIGHUP):
                loop.remove_signal_handler(number)
            self._before_the_loop()


def exit_past_solver() -> None:
    """Ends the process now if a solve is still running: Python's own exit would wait for it."""
    if any(thread.name == "planner" for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)
