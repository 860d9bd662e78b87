"""Keeps the retained topics up to date. Only the newest of each is sent, so nothing piles up."""

import asyncio
import json
from contextlib import suppress
from typing import Any

import aiomqtt

from ems.planning.plan import Plan
from ems.service.commands import alarms_json
from ems.service.commands.views import standing_json
from ems.service.daemon import Daemon
from ems.service.mqtt.home_assistant import HomeAssistant
from ems.service.mqtt.topics import Topics

LEAST_GAP_S = 0.1
BATCH = 20
# A cycle reads the meters before it decides. This long after, they show what it did.
REFRESH_S = 20.0


class Retained:
    def __init__(self, daemon: Daemon, topics: Topics, home_assistant: HomeAssistant | None) -> None:
        self._daemon, self._topics, self._home_assistant = daemon, topics, home_assistant
        self._changed = asyncio.Event()
        self._sent: dict[str, str] = {}
        self._plan: Plan | None = None
        self._plan_payload = ""
        listeners: list[Any] = [daemon.on_cycle, daemon.on_plan, daemon.on_orders, daemon.alarms.listeners]
        for each in listeners:
            each.append(lambda *_: self._changed.set())

    def resend(self) -> None:
        self._sent.clear()
        self._changed.set()

    async def publish(self, client: aiomqtt.Client) -> None:
        self.resend()
        refreshes = 0
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(max(REFRESH_S / self._daemon.clock.speed, 2.0)):
                    await self._changed.wait()
            refreshes = 0 if self._changed.is_set() else refreshes + 1
            self._changed.clear()
            # The state can be large, so only Home Assistant's small topics go on being refreshed.
            payloads = await self._payloads(with_state=refreshes <= 1)
            due = [pair for pair in payloads.items() if self._sent.get(pair[0]) != pair[1]]
            self._sent.update(due)
            for first in range(0, len(due), BATCH):
                batch = due[first : first + BATCH]
                await asyncio.gather(*(client.publish(*pair, qos=1, retain=True) for pair in batch))
            await asyncio.sleep(LEAST_GAP_S)

    async def _payloads(self, with_state: bool) -> dict[str, str]:
        """A large fleet's record and a long plan are turned into text off the loop. Neither ever changes."""
        daemon, zone = self._daemon, self._daemon.site.tz
        record, plan = daemon.record_now(), daemon.plan
        payloads = {"alarms": json.dumps({"alarms": alarms_json(daemon)})}
        if record and with_state:
            standing = standing_json(daemon)
            payloads["state"] = await asyncio.to_thread(lambda: json.dumps(record.to_json(zone) | standing))
        if plan:
            if plan is not self._plan:
                self._plan_payload = await asyncio.to_thread(lambda: json.dumps(plan.to_json(zone)))
                self._plan = plan
            payloads["plan"] = self._plan_payload
        # Sent after them, so that whoever sees `online` does not read an older run's.
        payloads["status"] = "online"
        by_topic = {self._topics[leaf]: payload for leaf, payload in payloads.items()}
        if self._home_assistant:
            by_topic |= self._home_assistant.configs
            by_topic |= self._home_assistant.values(record) if record else {}
        return by_topic
