"""The central system's port, and who may connect to it."""

import asyncio
import base64
import contextlib
import hmac
import logging
import ssl
import time
from collections.abc import Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from drivers.link import Link, reason, reveal
from drivers.ocpp.charger import Charger
from drivers.ocpp.connection import Connection
from drivers.ocpp.settings import ServerSettings
from drivers.ocpp.values import text
from ems.devices import DeviceError, DriverContext

PROTOCOL = Subprotocol("ocpp1.6")
LARGEST_MESSAGE = 2**16
# Some chargers need 90 s for a pong.
PING_REAL_S, PONG_REAL_S = 30, 120
CUT_OFF_REAL_S = 10.0
MOST_HANDSHAKES = 64
# Transaction ids start from the time, so that they stay new even if the state folder is lost.
FIRST_ID_AT_S = 1_700_000_000

# It logs every stray connection, with a traceback. What matters shows as a charger's problem.
_library_log = logging.getLogger(f"{__name__}.websockets")
_library_log.setLevel(logging.CRITICAL)


class Server(Link):
    def __init__(self, settings: ServerSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self.settings = settings
        self.chargers: dict[str, Charger] = {}
        self._cut_off_s: dict[str, float] = {}
        self._stranger = ""
        self._last_id = 0
        self._handshakes: list[ServerConnection] = []

    def next_transaction_id(self, its_last_id: int) -> int:
        self._last_id = max(self._last_id + 1, its_last_id + 1, int(time.time()) - FIRST_ID_AT_S)
        return self._last_id

    def advice(self, charger_id: str) -> str:
        """For a charger that has not connected."""
        own = self.settings
        if self._stranger:
            return f"One that calls itself {self._stranger!r} was refused. Check `id`."
        url = f"{'wss' if own.cert_file else 'ws'}://THIS-MACHINE:{own.port}/{charger_id}"
        local = ", and give the link a `host` that it can reach" if own.is_loopback else ""
        return f"Check its power, point it at {url}{local}."

    async def _serve(self) -> None:
        own, arrive = self.settings, self._arrive

        class Counted(ServerConnection):
            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                super().connection_made(transport)
                arrive(self)

        options: dict[str, Any] = {"ssl": self._tls()} if own.cert_file else {}
        try:
            server = await serve(
                self._talk,
                own.host,
                own.port,
                process_request=self._admit,
                select_subprotocol=_choose,
                create_connection=Counted,
                compression=None,
                server_header=None,
                max_size=LARGEST_MESSAGE,
                ping_interval=PING_REAL_S,
                ping_timeout=PONG_REAL_S,
                close_timeout=1,
                logger=_library_log,
                **options,
            )
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"it cannot listen on {own.host}:{own.port} ({reason(error)}). Check `host` and `port`."
            ) from None
        try:
            self._mark_up()
            await asyncio.Event().wait()
        finally:
            for socket in self._handshakes:
                socket.transport.abort()
            server.close()
            await server.wait_closed()

    def _tls(self) -> ssl.SSLContext:
        own, context = self.settings, ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(str(own.cert_file), own.key_file, password="")
        except OSError as error:
            raise DeviceError(
                f"its certificate cannot be used ({error}). `cert_file` and `key_file` must be readable, "
                "in PEM, and without a passphrase."
            ) from None
        return context

    def _arrive(self, socket: ServerConnection) -> None:
        """Connections that never log in must not use up the daemon's files. The oldest make way."""
        self._handshakes = [each for each in self._handshakes if not each.transport.is_closing()] + [socket]
        if len(self._handshakes) > MOST_HANDSHAKES + len(self.chargers):
            self._handshakes.pop(0).transport.abort()

    def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        name = _identity(request)
        if (charger := self.chargers.get(name)) is None:
            self._stranger = text(name) or self._stranger
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger.\n")
        if problem := _login_problem(charger, request):
            charger.absence = problem
            refusal = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong login.\n")
            refusal.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
            return refusal
        offered = text(",".join(request.headers.get_all("Sec-WebSocket-Protocol")))
        if offered and PROTOCOL not in ",".join(request.headers.get_all("Sec-WebSocket-Protocol")):
            charger.absence = f"It offers only {offered!r}. Set it to OCPP 1.6J."
            return socket.respond(HTTPStatus.BAD_REQUEST, "Only ocpp1.6 is spoken.\n")
        if time.monotonic() < self._cut_off_s.get(name, 0.0):
            return socket.respond(HTTPStatus.TOO_MANY_REQUESTS, "Try again later.\n")
        return None

    async def _talk(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        with contextlib.suppress(ValueError):
            self._handshakes.remove(socket)
        charger = self.chargers[_identity(socket.request)]
        connection = Connection(socket, str(charger), self.timeout_s)
        await charger.serve(connection)
        if connection.misconduct:
            self._cut_off_s[charger.id] = time.monotonic() + CUT_OFF_REAL_S


def _choose(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    return PROTOCOL if PROTOCOL in offered else None


def _identity(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _login_problem(charger: Charger, request: Request) -> str | None:
    if charger.password is None:
        # Any web page that is open on this machine could otherwise pose as the charger.
        is_browser = any(origin.startswith(("http", "null")) for origin in request.headers.get_all("Origin"))
        return "It connects as a web page would. Give it a `password`." if is_browser else None
    try:
        password = reveal(charger.password)
    except DeviceError as error:
        return str(error)
    spellings = [password.encode()]
    with contextlib.suppress(ValueError):
        spellings.append(bytes.fromhex(password))  # an AuthorizationKey is set in hex, and sent as bytes
    for header in request.headers.get_all("Authorization")[:1]:
        with contextlib.suppress(ValueError):
            given = base64.b64decode(header.partition(" ")[2])
            if any(hmac.compare_digest(given, f"{charger.id}:".encode() + spelt) for spelt in spellings):
                return None
    return "Its login was refused. Set its user name to its `id`, and its password to `password`."
