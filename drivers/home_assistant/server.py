"""The connection to Home Assistant's WebSocket API, and the states that it pushes."""

import asyncio
import itertools
import json
import math
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import aiohttp

from drivers.home_assistant.settings import ServerSettings
from drivers.link import Link, happens, reason, reveal
from drivers.points.device import NoValueError
from ems.devices import DeviceError, DriverContext

LARGEST_MESSAGE = 64 * 2**20
PING_REAL_S = 15.0
# Each failed login raises a notice there, and a few can get this machine's address banned.
REFUSED_TOKEN_REAL_S = 3600.0
LIST_AGAIN_REAL_S = 300.0
REFUSED_TOKEN = (
    "Home Assistant refuses the token. Create a long-lived access token on the Security tab of your "
    "profile there, and put it where `token` says."
)


@dataclass(frozen=True)
class State:
    value: str
    attributes: dict[str, Any]
    changed_s: float = -math.inf
    """When a change last came, on our clock."""


class Server(Link):
    def __init__(self, settings: ServerSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self.settings = settings
        self.temperature_unit = "°C"
        """The unit of every thermostat there."""
        self._socket: aiohttp.ClientWebSocketResponse | None = None
        self._numbers = itertools.count(1)
        self._replies: dict[int, asyncio.Future[dict[str, Any]]] = {}
        self._wanted: set[str] = set()
        self._subscribed: set[str] = set()
        self._subscribing = asyncio.Lock()
        self._states: dict[str, State] = {}
        self._news = asyncio.Event()
        self._names: list[str] = []
        self._listed_s = -math.inf
        self._refused = ("", -math.inf)

    async def state(self, entity: str, may_be_unknown: bool = False) -> State:
        await self.ready()
        if entity not in self._subscribed:
            self._wanted.add(entity)
            await self._subscribe()
        if (state := self._states.get(entity)) is None:
            raise DeviceError(f"Home Assistant has no entity {entity}. {await self._suggest(entity)}")
        if state.value == "unavailable" or (state.value == "unknown" and not may_be_unknown):
            raise NoValueError(
                f"{entity} is {state.value}. Check its device and integration in Home Assistant."
            )
        return state

    async def call(
        self, entity: str, service: str, data: dict[str, Any], obeyed: Callable[[State], bool]
    ) -> None:
        """A call on a dead entity reports success, so only its state can confirm one."""
        self.check_writable()
        domain = entity.partition(".")[0]
        await self.ask(
            "call_service", domain=domain, service=service, service_data=data, target={"entity_id": entity}
        )
        deadline_s = time.monotonic() + self.timeout_s
        while not obeyed(state := await self.state(entity, may_be_unknown=True)):
            if not await happens(self._news, deadline_s - time.monotonic()):
                asked = " ".join([service, *map(str, data.values())])
                raise DeviceError(
                    f"{entity} did not follow '{asked}', and is {state.value[:40]!r}. "
                    "Check its device, and that no automation sets it back."
                )

    async def ask(self, kind: str, **fields: Any) -> Any:
        number = next(self._numbers)
        self._replies[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(self.timeout_s):
                if self._socket is None:
                    raise ConnectionError
                await self._socket.send_json({"id": number, "type": kind, **fields})
                reply = await self._replies[number]
        except (OSError, aiohttp.ClientError):
            reply = {}
        finally:
            del self._replies[number]
        if not reply:
            raise DeviceError("Home Assistant does not answer. Check that it runs, or raise `timeout_s`.")
        if error := reply.get("error"):
            fix = (
                "Use the token of an administrator" if error.get("code") == "unauthorized" else "See its log"
            )
            raise DeviceError(
                f"Home Assistant refuses: {str(error.get('message'))[:200].rstrip('.')}. {fix}."
            )
        return reply.get("result")

    async def _suggest(self, entity: str) -> str:
        if time.monotonic() - self._listed_s > LIST_AGAIN_REAL_S:
            self._listed_s = time.monotonic()
            self._names = [state["entity_id"] for state in await self.ask("get_states")]
        nearest = get_close_matches(entity, (name for name in self._names if name != entity), 1, cutoff=0.8)
        return f"Did you mean '{nearest[0]}'?" if nearest else "`ems discover` lists those that it has."

    async def _subscribe(self) -> None:
        async with self._subscribing:
            # With no entities named, it would send them all.
            if missing := self._wanted - self._subscribed:
                await self.ask("subscribe_entities", entity_ids=sorted(missing))
                await self.ask("ping")  # their states come after the reply, and before this one's
                self._subscribed |= missing

    async def _serve(self) -> None:
        token, url = reveal(self.settings.token), self.settings.url
        if token == self._refused[0] and time.monotonic() - self._refused[1] < REFUSED_TOKEN_REAL_S:
            raise DeviceError(REFUSED_TOKEN)
        try:
            async with aiohttp.ClientSession() as session:
                async with asyncio.timeout(max(self.timeout_s, 2)):
                    socket = await session.ws_connect(
                        f"{url.rstrip('/')}/api/websocket", ssl=self._tls(), max_msg_size=LARGEST_MESSAGE
                    )
                    await self._log_in(socket, token)
                await self._converse(socket)
        except aiohttp.WSServerHandshakeError as error:
            fix = "Remove this machine from its ip_bans.yaml" if error.status == 403 else "Check `url`"
            raise DeviceError(f"{url} answers HTTP {error.status}, and opens no WebSocket. {fix}.") from None
        except aiohttp.ClientSSLError as error:
            raise DeviceError(
                f"TLS with {url} fails ({error.__cause__}). Check `url` and `ca_file`."
            ) from None
        except (OSError, aiohttp.ClientError, UnicodeError) as error:
            raise DeviceError(
                f"{url} cannot be reached ({reason(error)}). Check `url`, and that Home Assistant runs."
            ) from None

    def _tls(self) -> ssl.SSLContext | bool:
        try:
            return ssl.create_default_context(cafile=self.settings.ca_file) if self.settings.ca_file else True
        except OSError as error:
            raise DeviceError(
                f"{self.settings.ca_file} is not a readable PEM certificate ({error})."
            ) from None

    async def _log_in(self, socket: aiohttp.ClientWebSocketResponse, token: str) -> None:
        if self._decode(await socket.receive()).get("type") != "auth_required":
            raise DeviceError(f"{self.settings.url} is not Home Assistant. Check `url`.")
        await socket.send_json({"type": "auth", "access_token": token})
        if self._decode(await socket.receive()).get("type") != "auth_ok":
            self._refused = (token, time.monotonic())
            raise DeviceError(REFUSED_TOKEN)

    async def _converse(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self._socket, self._states, self._subscribed, self._listed_s = socket, {}, set(), -math.inf
        tasks = [asyncio.create_task(self._listen(socket)), asyncio.create_task(self._keep_alive())]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            self._socket, self._subscribed = None, set()
            for reply in self._replies.values():
                if not reply.done():
                    reply.set_result({})
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _keep_alive(self) -> None:
        """An entity that does not change sends nothing, so only a ping shows that the states still hold."""
        self.temperature_unit = (await self.ask("get_config"))["unit_system"]["temperature"]
        await self._subscribe()
        self._mark_up()
        while True:
            await asyncio.sleep(min(PING_REAL_S, 1.5 * self.timeout_s))
            await self.ask("ping")

    async def _listen(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        while True:
            message = self._decode(await socket.receive())
            if message.get("type") == "event":
                self._update(message["event"])
            elif (reply := self._replies.get(message.get("id", 0))) and not reply.done():
                reply.set_result(message)

    def _decode(self, message: aiohttp.WSMessage) -> dict[str, Any]:
        if message.type != aiohttp.WSMsgType.TEXT:
            raise DeviceError("Home Assistant hung up. It may be restarting.")
        try:
            return {**json.loads(message.data)}
        except (ValueError, TypeError, RecursionError):
            raise DeviceError(f"{self.settings.url} is not Home Assistant. Check `url`.") from None

    def _update(self, event: dict[str, Any]) -> None:
        """An event lists what was added, changed and removed, with `s` a state and `a` its attributes."""
        for entity, added in event.get("a", {}).items():
            self._states[entity] = State(added["s"], added.get("a", {}))
        for entity, change in event.get("c", {}).items():
            if old := self._states.get(entity):
                new, dropped = change.get("+", {}), change.get("-", {}).get("a", ())
                attributes = {key: value for key, value in old.attributes.items() if key not in dropped}
                self._states[entity] = State(
                    new.get("s", old.value), attributes | new.get("a", {}), self.clock.now()
                )
        for entity in event.get("r", ()):
            self._states.pop(entity, None)
        self._news.set()
        self._news = asyncio.Event()
