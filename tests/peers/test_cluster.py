"""Daemons on a real cluster of brokers, which loses its leader."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest

from benchmarks.service.client import back_online
from benchmarks.service.failover import Failover
from benchmarks.service.nats import NatsCluster
from benchmarks.service.processes import find_program
from ems.service.mqtt.client import RETURN_S
from tests.operate.harness import FLEET, TARIFF, running


@pytest.mark.skipif(not find_program("nats-server"), reason="needs Debian's nats-server")
async def test_a_daemon_on_each_node_answers_again_and_no_command_acts_twice(tmp_path, monkeypatch):
    monkeypatch.setattr("ems.service.mqtt.service.REFRESH_EVERY_S", 30)
    async with AsyncExitStack() as held:
        cluster, daemons = held.enter_context(NatsCluster(tmp_path)), []
        for number in range(3):
            text = f"{TARIFF}{FLEET}[mqtt]\nhost = {cluster.hosts(number)}"
            building = await held.enter_async_context(running(tmp_path, text, name=f"site{number}"))
            daemons.append(building.daemon)
        sites = [daemon.site for daemon in daemons]
        await asyncio.gather(*map(back_online, sites))
        figures = await Failover(cluster, sites).measure(time.time() + 5)
        await asyncio.sleep(RETURN_S + 2)
        assert [daemon.alarms.active for daemon in daemons] == [{}] * 3
        await asyncio.gather(*map(back_online, sites))
    print(*figures, sep="\n")
    assert [figure for figure in figures if not figure.met] == []
