"""Does part of a backtest on a second core, where there is one."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

T = TypeVar("T")


def _can_fork() -> bool:
    """A new interpreter would take longer to start than most baselines do. A fork needs a lone thread."""
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1 and threading.active_count() == 1


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work_apart(work: Callable[[], object], results: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for both
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(Exception):  # the parent does the work again, and meets the error itself
        results.send(work())


@contextmanager
def on_second_core(work: Callable[[], T], wanted: bool = True) -> Iterator[Callable[[], T | None] | None]:
    """Gives a function that waits for the result. If either is None, the caller must do the work itself."""
    if not (wanted and _can_fork()):
        yield None
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work_apart, args=(work, sender), daemon=True)
    with sender, suppress(OSError):  # at a limit on memory or on processes
        process.start()

    def result() -> T | None:
        try:
            return receiver.recv()
        except (EOFError, OSError):
            return None

    try:
        yield result
    finally:
        receiver.close()
        if process.pid is not None:
            process.kill()
            process.join()
