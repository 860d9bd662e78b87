"""A service's rate limit. It is kept on disk, so that restarts and other commands count too."""

import threading
from pathlib import Path
from typing import Any

from ems.feeds.live.cache_file import CacheFile
from ems.feeds.live.source import Limit
from ems.series import DAY_S

LONGEST_PAUSE_S = DAY_S
MARGIN_S = 5.0
"""The service sees a call a little after it is counted here."""


class Budget:
    """Its methods use the disk, so they belong on a thread."""

    def __init__(self, folder: Path, service: str, limit: Limit) -> None:
        self._cache, self._limit = CacheFile(folder, f"calls to {service}"), limit
        self._lock = threading.Lock()
        self._calls_s: list[float] = []
        self._pause = (0.0, 0.0)
        """When the service asked to be left alone, and for how long."""

    def take(self, now_s: float) -> float:
        """Counts a call and returns 0, or returns the wait before one is allowed."""
        with self._lock:
            self._load(now_s)
            wait_s = sum(self._pause) - now_s
            if len(self._calls_s) >= self._limit.calls:
                wait_s = max(wait_s, self._calls_s[-self._limit.calls] + self._limit.per_s + MARGIN_S - now_s)
            if wait_s <= 0:
                self._calls_s.append(now_s)
            self._save()
            return max(wait_s, 0.0)

    def give_back(self, now_s: float) -> None:
        """The service did not count the last call."""
        with self._lock:
            self._load(now_s)
            del self._calls_s[-1:]
            self._save()

    def pause(self, now_s: float, wait_s: float) -> None:
        with self._lock:
            self._load(now_s)
            self._pause = now_s, min(wait_s, LONGEST_PAUSE_S)
            self._save()

    def _load(self, now_s: float) -> None:
        calls_s, pause = self._cache.read(_understand) or ([], (0.0, 0.0))
        calls_s = max(calls_s, self._calls_s, key=lambda calls: (calls[-1:], len(calls)))
        asked_s, length_s = max(pause, self._pause)
        # Times in the future mean that the clock went back. They count from now.
        oldest_s = now_s - self._limit.per_s - MARGIN_S
        self._calls_s = [min(call_s, now_s) for call_s in calls_s if call_s > oldest_s]
        self._pause = min(asked_s, now_s), length_s

    def _save(self) -> None:
        self._cache.write({"calls_s": self._calls_s, "pause": self._pause})


def _understand(saved: dict[str, Any]) -> tuple[list[float], tuple[float, float]]:
    asked_s, length_s = map(float, saved["pause"])
    return sorted(map(float, saved["calls_s"])), (asked_s, min(length_s, LONGEST_PAUSE_S))
