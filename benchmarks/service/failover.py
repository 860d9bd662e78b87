"""What a campus's operators and buildings notice when one node of the broker dies."""

import asyncio
import sqlite3
import time
from collections import Counter
from contextlib import closing
from typing import Any

import numpy as np

from benchmarks.service.client import send
from benchmarks.service.nats import NatsCluster
from benchmarks.service.processes import PATIENCE_S
from benchmarks.verdict import Figure, none_of, under
from ems.service.history.database import history_path
from ems.site import Site

BACK_WITHIN_S = 30.0


class Failover:
    """Each building gets a command as the node dies, and another right after."""

    def __init__(self, cluster: NatsCluster, sites: list[Site]) -> None:
        self._cluster, self._sites = cluster, sites
        self._killed_s = 0.0

    async def _insist(self, site: Site, command: dict[str, Any]) -> dict[str, Any]:
        """As a script would: the same id, until there is a reply."""
        async with asyncio.timeout(PATIENCE_S):
            while not (reply := await send(site, command)):
                await asyncio.sleep(0.5)
        return reply

    async def _operate(self, site: Site, kill_s: float) -> tuple[float, int]:
        """The seconds until it answered again, and how many commands went wrong."""
        commands = [
            {"id": name, "command": "reserve", "soc": 0.2, "from": f"{hours}h", "for": "1h"}
            for hours, name in enumerate(("before", "during", "after"), 20)
        ]
        replies = [await self._insist(site, commands[0])]
        await asyncio.sleep(kill_s - 0.05 - time.time())
        during = asyncio.create_task(self._insist(site, commands[1]))
        while not self._killed_s:
            await asyncio.sleep(0.01)
        replies.append(await self._insist(site, commands[2]))
        back_s = time.monotonic() - self._killed_s
        replies.append(await during)
        repeats = [await self._insist(site, command) for command in commands]
        wrong = sum(not reply["ok"] for reply in replies) + sum(
            not reply.get("repeated") for reply in repeats
        )
        return back_s, wrong

    async def _kill(self, kill_s: float) -> None:
        await asyncio.sleep(kill_s - 1 - time.time())
        leader = self._cluster.leader()
        assert leader, "the cluster has no leader"
        await asyncio.sleep(kill_s - time.time())
        leader.kill()
        self._killed_s = time.monotonic()

    async def measure(self, kill_s: float) -> list[Figure]:
        _, *results = await asyncio.gather(
            self._kill(kill_s), *(self._operate(site, kill_s) for site in self._sites)
        )
        back_s, wrong = np.array(results, dtype=float).T
        return [
            Figure("From the kill until a daemon answers again, median", f"{np.median(back_s):.1f} s"),
            under(f"Until all {len(self._sites)} do", back_s.max(), BACK_WITHIN_S, "s"),
            none_of("Commands around the kill that failed, or were new when repeated", int(wrong.sum())),
            none_of("Commands that acted twice", sum(map(_acted_twice, self._sites))),
        ]


def _acted_twice(site: Site) -> int:
    """The history has a row for each time that a command acted."""
    with closing(sqlite3.connect(history_path(site, False))) as file:
        return sum(count > 1 for count in Counter(file.execute("SELECT command_id FROM commands")).values())
