"""The routes, and the service that listens."""

import asyncio
import base64
import hashlib
import logging
import os
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any
from weakref import WeakMethod

from aiohttp import web

from ems.service.commands import MOST_BYTES, CommandDesk
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.web import access, api, extensions
from ems.service.web.api import finite, json_response
from ems.service.web.monitoring import health_json, metrics_text
from ems.service.web.unversioned import state_with_page
from ems.site.records import Web

log = logging.getLogger(__name__)

RETRY_REAL_S = 2.0
NEEDS_TOKEN = "This needs the page's token. Send it as 'Authorization: Bearer TOKEN'."
HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def _shell() -> tuple[str, str]:
    """The whole page, which holds nothing about the site, and the policy that lets only its own code run."""
    static = files("ems.service.web") / "static"
    html, style, *scripts = (
        (static / name).read_text(encoding="utf-8")
        for name in ("index.html", "style.css", *extensions.SCRIPTS, "main.js")
    )
    script = "\n".join(['"use strict";', *scripts])
    style_hash, script_hash = (
        base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in (style, script)
    )
    policy = (
        f"default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; "
        "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    return html.replace("<script></script>", f"<script>{script}</script>"), policy


def _weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """aiohttp caches handlers for good, which would keep every daemon that a reload has replaced."""
    weak: Any = WeakMethod(method)

    async def call(*arguments: Any, **named: Any) -> Any:
        return await weak()(*arguments, **named)

    return call


class WebServer:
    def __init__(
        self, daemon: Daemon, settings: Web, history: History, desk: CommandDesk, token: str | None = None
    ) -> None:
        self._daemon, self._settings, self._history, self._desk = daemon, settings, history, desk
        self.token = token or access.site_token(settings, daemon.site.state_dir)
        self.url = (
            f"http://{f'[{settings.host}]' if ':' in settings.host else settings.host}:{settings.port}/"
        )
        self._html, self._policy = _shell()

    def application(self) -> web.Application:
        guard = web.middleware(_weakly(self._guard))
        application = web.Application(middlewares=[guard], client_max_size=MOST_BYTES + 1)
        application.add_routes(
            [
                web.get("/", _weakly(self._page)),
                web.get("/api/v1/{path:.*}", _weakly(self._api)),
                web.post("/api/v1/command", _weakly(self._command)),
                web.get("/api/state", _weakly(self._state)),
                web.post("/api/command", _weakly(self._command)),
                web.get("/healthz", _weakly(self._health)),
                web.get("/metrics", _weakly(self._metrics)),
            ]
        )
        return application

    async def serve(self, daemon: Daemon) -> None:
        runner = web.AppRunner(self.application(), access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        try:
            while problem := await self._listen(runner):
                daemon.alarms.set(
                    "web", f"The page cannot listen at {self.url} ({problem}). Free it, or change [web]."
                )
                await asyncio.sleep(RETRY_REAL_S)
            daemon.alarms.set("web", None)
            log.info("The page is at %s", self.url)
            await asyncio.Event().wait()
        finally:
            await runner.cleanup()

    async def _listen(self, runner: web.AppRunner) -> str | None:
        listener = web.TCPSite(runner, self._settings.host, self._settings.port)
        try:
            await listener.start()
        except OSError as error:
            await listener.stop()
            return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        return None

    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        looking = request.method in ("GET", "HEAD")
        if access.has_token(request, self.token) or (looking and access.is_local(request, self._settings)):
            response = await handler(request)
        else:
            # A browser cannot send the header with the page itself, so the refusal is the page: it asks.
            asking = looking and request.path == "/"
            response = (
                await self._page(request) if asking else json_response({"ok": False, "error": NEEDS_TOKEN})
            )
            response.set_status(401)
            response.headers["WWW-Authenticate"] = "Bearer"
        response.headers.update({**HEADERS, "Content-Security-Policy": self._policy})
        return response

    async def _page(self, request: web.Request) -> web.Response:
        return web.Response(text=self._html, content_type="text/html")

    async def _api(self, request: web.Request) -> web.StreamResponse:
        return await api.answer(self._daemon, self._history, request, access.has_token(request, self.token))

    async def _state(self, request: web.Request) -> web.Response:
        unlocked = access.has_token(request, self.token)
        response = json_response(
            finite(state_with_page(self._daemon, self._history)) | {"unlocked": unlocked}
        )
        response.enable_compression()
        return response

    async def _command(self, request: web.Request) -> web.Response:
        try:
            payload = await request.read()
        except web.HTTPRequestEntityTooLarge:
            return json_response(
                {"id": None, "ok": False, "error": f"The command is over {MOST_BYTES // 1024} KiB."}, 413
            )
        return json_response(await self._desk.handle(payload, f"web {request.remote}"))

    async def _health(self, request: web.Request) -> web.Response:
        health = health_json(self._daemon)
        return json_response(health, 200 if health["ok"] else 503)

    async def _metrics(self, request: web.Request) -> web.Response:
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(
            body=metrics_text(self._daemon, self._history), headers={"Content-Type": content_type}
        )
