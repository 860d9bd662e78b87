"""Calls in both directions on one charger's WebSocket."""

import asyncio
import contextlib
import logging
import time
import uuid
from collections.abc import Callable
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack, validate_payload
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from ems.devices import DeviceError

# A charger waits for each answer before its next call, so more than a few in a queue is a flood.
MOST_WAITING = 32
# One that was offline sends all that it stored. Past the burst, it is slowed down.
BURST, CALLS_PER_REAL_S = 100, 20

Payload = dict[str, Any]
log = logging.getLogger(__name__)


class RefusalError(DeviceError):
    """The charger answered, with an error."""


class Connection:
    def __init__(self, socket: ServerConnection, name: str, timeout_s: float) -> None:
        self._socket, self._name, self._timeout_s = socket, name, timeout_s
        self._turn = asyncio.Lock()
        self._awaited: tuple[str, asyncio.Future[CallResult | CallError | None]] | None = None
        self._inbox: asyncio.Queue[Call | None] = asyncio.Queue(MOST_WAITING)
        self.answered = asyncio.Event()
        """Clear while a call of the charger's is being answered. Ours wait, as they may refer to it."""
        self.answered.set()
        self.misconduct: str | None = None

    async def call(self, action: str, payload: Payload) -> Payload:
        call = Call(str(uuid.uuid4()), action, payload)
        await validate_payload(call, "1.6")
        async with self._turn:
            self._awaited = (call.unique_id, asyncio.get_running_loop().create_future())
            try:
                async with asyncio.timeout(self._timeout_s):
                    await self.answered.wait()
                    await self._socket.send(call.to_json())
                    reply = await self._awaited[1]
            except (TimeoutError, ConnectionClosed):
                reply = None
            finally:
                self._awaited = None
        if reply is None:
            raise DeviceError(f"{self._name} does not answer {action}. Check its network.")
        if isinstance(reply, CallError) or not isinstance(reply.payload, dict):
            raise RefusalError(f"{self._name} refuses {action}. Update its firmware.")
        return reply.payload

    async def serve(self, answer: Callable[[str, Payload], Payload | None]) -> None:
        """Until it closes. `answer` gives None for an action that it does not know."""
        answering = asyncio.create_task(self._answer_each(answer))
        try:
            while True:
                self._sort(await self._socket.recv())
                await asyncio.sleep(0)
        except asyncio.QueueFull:
            self.misconduct = "it sent a flood of messages"
            self.drop()
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
                self.misconduct = "it sent an oversized message"
        finally:
            answering.cancel()
            if self._awaited and not self._awaited[1].done():
                self._awaited[1].set_result(None)

    def drop(self) -> None:
        self._socket.transport.abort()

    def _sort(self, frame: str | bytes) -> None:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError):
            message = None
        awaited = self._awaited
        if isinstance(message, Call):
            self._inbox.put_nowait(message)
        elif message and awaited and message.unique_id == awaited[0] and not awaited[1].done():
            awaited[1].set_result(message)
        else:
            self._inbox.put_nowait(None)  # it gets no answer, but counts toward a flood

    async def _answer_each(self, answer: Callable[[str, Payload], Payload | None]) -> None:
        allowance, counted_s = float(BURST), time.monotonic()
        with contextlib.suppress(ConnectionClosed):
            while True:
                call, now_s = await self._inbox.get(), time.monotonic()
                allowance, counted_s = (
                    min(allowance + (now_s - counted_s) * CALLS_PER_REAL_S, BURST) - 1,
                    now_s,
                )
                if allowance < 0:
                    await asyncio.sleep(-allowance / CALLS_PER_REAL_S)
                if call and isinstance(call.unique_id, str | int):
                    self.answered.clear()
                    try:
                        await self._socket.send(self._reply(call, answer).to_json())
                    finally:
                        self.answered.set()

    def _reply(self, call: Call, answer: Callable[[str, Payload], Payload | None]) -> CallResult | CallError:
        try:
            payload = answer(str(call.action), call.payload if isinstance(call.payload, dict) else {})
        except Exception:  # a bug here must not end the connection that carries the charger's limits
            log.exception("A message from %s could not be handled", self._name)
            return CallError(call.unique_id, "InternalError", "", {})
        if payload is None:
            return CallError(call.unique_id, "NotImplemented", "", {})
        return CallResult(call.unique_id, payload)
