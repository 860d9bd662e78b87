"""The daemon's link to the broker: commands in, replies and retained topics out."""

import asyncio
import json
import logging
import random
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from ems.service.commands import MOST_BYTES, CommandDesk
from ems.service.daemon import Daemon
from ems.service.mqtt.broker import BrokerAccess, NewestKept, refused_login
from ems.service.mqtt.client import WatchfulClient
from ems.service.mqtt.home_assistant import HomeAssistant
from ems.service.mqtt.retained import Retained
from ems.service.mqtt.topics import Topics

log = logging.getLogger(__name__)

RETRY_S = (0.5, 5.0)
# A flood is served at this pace, and what overflows the queue is dropped.
MOST_WAITING, COMMAND_GAP_S = 200, 0.01
FAREWELL_S = 3.0
REFUSED_ALARM = "mqtt:refused"
REFUSALS_EVERY_S, OFFER_AGAIN_S = 1.0, 60.0
FIRST_REFRESH_S, REFRESH_EVERY_S = 30.0, 300.0


class Received(NamedTuple):
    payload: bytes
    response_topic: str | None
    correlation: bytes | None


class MqttService:
    def __init__(
        self,
        daemon: Daemon,
        broker: BrokerAccess,
        desk: CommandDesk,
        meters: Callable[[], Mapping[str, float]],
    ) -> None:
        self._daemon, self._broker, self._desk = daemon, broker, desk
        self._topics, settings = Topics(daemon.site.name, daemon.dry_run), broker.settings
        announced = settings.home_assistant and not daemon.dry_run
        self._home_assistant = HomeAssistant(daemon, settings.discovery_prefix, meters) if announced else None
        self._retained = Retained(daemon, self._topics, self._home_assistant)
        self._connected = self._flooded = False

    async def __call__(self, daemon: Daemon) -> None:
        broker, retry_s, unreached = self._broker, RETRY_S[0], 0
        while True:
            error = await self._session_in_any_version()
            unreached = 0 if self._connected else unreached + 1
            problem = broker.explain(error)
            broker.next_node()
            # The loss of one node is the cluster's affair, as long as another answers.
            if broker.node_count == 1 or unreached >= broker.node_count:
                daemon.alarms.set(REFUSED_ALARM, None)
                others = " Nor does any other broker of the list answer." * (broker.node_count > 1)
                daemon.alarms.set("mqtt", f"{problem}{others} Control goes on.")
                retry_s = RETRY_S[0] if self._connected else min(2 * retry_s, RETRY_S[1])
            else:
                log.warning("%s Trying %s.", problem, broker)
                retry_s = RETRY_S[0]
            # Spread out, so that a campus does not fall on a restarted broker all at once.
            await asyncio.sleep(retry_s * random.uniform(0.5, 1.5))

    async def _session_in_any_version(self) -> aiomqtt.MqttError:
        version = self._broker.settings.version
        error = await self._session(version or "5")
        # An older broker refuses MQTT 5, or just hangs up.
        cause = error.__context__
        unreachable = isinstance(cause, OSError) and not isinstance(cause, TimeoutError)
        if version or self._connected or unreachable or refused_login(error):
            return error
        return await self._session("3.1.1")

    async def _session(self, version: str) -> aiomqtt.MqttError:
        """Serves until the link fails, and returns why."""
        status, self._connected = self._topics["status"], False
        waiting: NewestKept[Received] = NewestKept(MOST_WAITING)
        try:
            async with self._broker.client(version, aiomqtt.Will(status, "offline", 1, True)) as client:
                self._connected = True
                try:
                    await _until_one_ends(
                        self._listen(client, version, waiting), self._answer(client, waiting)
                    )
                finally:
                    # A clean disconnection does not fire the will.
                    with suppress(aiomqtt.MqttError):
                        await client.publish(status, "offline", qos=1, retain=True, timeout=FAREWELL_S)
        except aiomqtt.MqttError as error:
            _honour_cancel()
            return error
        return aiomqtt.MqttError("the broker closed the link")

    async def _listen(self, client: WatchfulClient, version: str, waiting: NewestKept[Received]) -> None:
        # MQTT 5 can also tell a command that is being retained right now.
        qos = self._broker.subscription_qos
        how: dict[str, Any] = (
            {"options": SubscribeOptions(qos, retainAsPublished=True)} if version == "5" else {"qos": qos}
        )
        await client.subscribe(self._topics["command"], **how)
        await client.subscribe(self._topics["status"])
        if assistant := self._home_assistant:
            await client.subscribe(assistant.status_topic)
            await client.subscribe(assistant.configs_filter)
        log.info("On the MQTT broker %s (version %s), under %s/", self._broker, version, self._topics.root)
        self._daemon.alarms.set("mqtt", None)
        if version != "5":
            client.awaited_back = {self._topics["status"], *(assistant.configs if assistant else ())}
        work = [self._receive(client, waiting), self._retained.publish(client), self._watch_refusals(client)]
        await _until_one_ends(*work, *[self._refresh_cluster()] if self._broker.node_count > 1 else [])

    async def _refresh_cluster(self) -> None:
        """During an election, a node acknowledges retained topics that it then fails to keep."""
        wait_s = FIRST_REFRESH_S
        while True:
            await asyncio.sleep(wait_s * random.uniform(0.75, 1.25))
            self._retained.resend()
            wait_s = REFRESH_EVERY_S

    async def _watch_refusals(self, client: WatchfulClient) -> None:
        """What was refused is offered again now and then, as the broker's rules may have been mended."""
        loop = asyncio.get_running_loop()
        offered_s = loop.time()
        while True:
            await asyncio.sleep(REFUSALS_EVERY_S)
            await client.subscribe_again()
            refused = client.refused()
            problem = refused and (
                f"The MQTT broker refuses {len(refused)} topic(s), such as {min(refused)}. "
                "Grant them to the daemon's user in its access list. Control goes on."
            )
            self._daemon.alarms.set(REFUSED_ALARM, problem or None)
            if not refused:
                offered_s = loop.time()
            elif loop.time() - offered_s >= OFFER_AGAIN_S:
                offered_s = loop.time()
                self._retained.resend()

    async def _receive(self, client: WatchfulClient, waiting: NewestKept[Received]) -> None:
        assistant = self._home_assistant
        async for message in client.messages:
            topic, payload = message.topic.value, message.payload
            client.came_back(topic)
            if not payload:  # someone has cleared a retained topic
                continue
            if topic == self._topics["command"]:
                self._enqueue(message, waiting)
            elif topic == self._topics["status"]:
                # The will of an earlier connection can fire long after this one began.
                if payload != b"online" and not message.retain:
                    self._retained.resend()
            elif assistant and topic == assistant.status_topic:
                if payload == b"online" and not message.retain:
                    self._retained.resend()
            elif assistant and message.retain and topic not in assistant.configs:
                await client.publish(topic, b"", retain=True)  # an entity that the site no longer has

    def _enqueue(self, message: aiomqtt.Message, waiting: NewestKept[Received]) -> None:
        if message.retain:
            log.warning("Ignored a retained command. Publish commands without the retain flag.")
            return
        if waiting.full() and not self._flooded:
            log.warning("Commands arrive too fast: the oldest are being dropped.")
        self._flooded = waiting.full() or (self._flooded and not waiting.empty())
        asked = (getattr(message.properties, name, None) for name in ("ResponseTopic", "CorrelationData"))
        waiting.put_nowait(Received(message.payload[: MOST_BYTES + 1], *asked))

    async def _answer(self, client: aiomqtt.Client, waiting: NewestKept[Received]) -> None:
        while True:
            command, properties = await waiting.get(), None
            reply = json.dumps(await self._desk.handle(command.payload, "mqtt"))
            if command.correlation is not None:
                properties = Properties(PacketTypes.PUBLISH)
                properties.CorrelationData = command.correlation
            for topic in self._reply_topics(command.response_topic):
                await client.publish(topic, reply, qos=1, properties=properties)
            await asyncio.sleep(COMMAND_GAP_S)

    def _reply_topics(self, asked: str | None) -> list[str]:
        """A reply must never become a command, or pass for a site's state."""
        usual = self._topics["reply"]
        if not asked or asked == usual or set(asked) & set("+#$") or not asked.isprintable():
            return [usual]
        return [usual, asked] if asked.startswith(f"{usual}/") or not asked.startswith("ems/") else [usual]


async def _until_one_ends(*work: Coroutine[Any, Any, None]) -> None:
    """Raises what the first to end raised."""
    _honour_cancel(*work)
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        while running := [task for task in tasks if task.cancel()]:
            with suppress(asyncio.CancelledError):
                await asyncio.wait(running, timeout=0.1)
        await asyncio.gather(*tasks, return_exceptions=True)
    _honour_cancel()
    done.pop().result()


def _honour_cancel(*unstarted: Coroutine[Any, Any, None]) -> None:
    """Before Python 3.12, the client's `wait_for` swallows a cancellation that coincides with an answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        for each in unstarted:
            each.close()
        raise asyncio.CancelledError
