"""The HTTP endpoint that laptops push their reports to."""

import asyncio
import contextlib
import hmac
import ssl
from collections.abc import AsyncIterator, Mapping

from aiohttp import web

from drivers.battery_reports.inbox import Inbox
from ems.clock import Clock

UPLOAD_TIME_S = 30


class Uploads:
    def __init__(self, inboxes: Mapping[str, Inbox], token: str, max_bytes: int, clock: Clock) -> None:
        self._inboxes, self._token, self._max_bytes, self._clock = inboxes, token.encode(), max_bytes, clock

    @contextlib.asynccontextmanager
    async def listening(self, host: str, port: int, tls: ssl.SSLContext | None) -> AsyncIterator[None]:
        app = web.Application(client_max_size=self._max_bytes + 1)
        app.add_routes([web.post("/battery/{id}", self._upload)])
        runner = web.AppRunner(
            app, access_log=None, auto_decompress=False, keepalive_timeout=15, shutdown_timeout=0.1
        )
        await runner.setup()
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
            yield
        finally:
            await runner.cleanup()

    async def _upload(self, request: web.Request) -> web.Response:
        inbox = self._inboxes.get(request.match_info["id"].casefold())
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        is_known = hmac.compare_digest(token.strip().encode(errors="surrogateescape"), self._token)
        if not is_known or scheme.lower() != "bearer":
            if inbox:
                inbox.problem = "An upload came with a wrong token. Give the agent the link's token."
            raise web.HTTPUnauthorized(
                text="Send the link's token, as 'Authorization: Bearer TOKEN'.\n",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if inbox is None:
            raise web.HTTPNotFound(text="No laptop in the site file has this id.\n")
        if (request.content_length or 0) > self._max_bytes:
            inbox.problem = (
                f"An upload was over {self._max_bytes} bytes. Send one export, or raise `max_bytes`."
            )
            raise web.HTTPRequestEntityTooLarge(self._max_bytes, request.content_length or 0)
        try:
            async with asyncio.timeout(UPLOAD_TIME_S):
                raw = await request.read()
        except OSError:
            raise web.HTTPRequestTimeout(text="The upload did not finish.\n") from None
        if not inbox.take(raw, self._clock.now(), "The upload"):
            raise web.HTTPBadRequest(text=f"{inbox.problem}\n")
        return web.Response(status=204)
