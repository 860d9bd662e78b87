"""Requests to BACnet/IP controllers. Each goes to a named address: nothing is broadcast."""

import asyncio
import ipaddress
import socket
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bacpypes3.apdu import AbortPDU, ErrorRejectAbortNack
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import Address, IPv4Address

from drivers.bacnet.settings import LAST_INSTANCE, STANDARD_PORT, NetworkSettings
from drivers.link import Link, reason
from ems.devices import DeviceError, DriverContext

TRIES = 3
# Small controllers drop what they cannot queue.
REQUESTS_AT_ONCE = 2
OPENING_REAL_S, LOOK_AGAIN_REAL_S = 0.02, 60.0
_CLAIMED: set[tuple[str, int]] = set()
_FIXES = {
    "unknown-object": "has no such object. `ems discover` lists those that it has",
    "write-access-denied": "does not let it be written. Choose an output, or allow writes in the controller",
    "value-out-of-range": "does not take that value. Check its limits, `unit` and `scale`",
}


@dataclass(frozen=True)
class Controller:
    """With a `network` and a `mac`, it is behind the router at `host`."""

    host: str
    port: int
    network: int | None = None
    mac: int | str | None = None

    def __str__(self) -> str:
        behind = "" if self.network is None else f"/{self.network}/{self.mac}"
        return f"{self.host}:{self.port}{behind}"


class RefusalError(DeviceError):
    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class Network(Link):
    def __init__(self, settings: NetworkSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self.settings = settings
        self._app: NormalApplication | None = None
        self._turns: dict[Controller, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(REQUESTS_AT_ONCE)
        )

    async def read(self, controller: Controller, target: str, name: str, index: int | None = None) -> Any:
        return await self._ask(controller, target, lambda app, to: app.read_property(to, target, name, index))

    async def read_optional(
        self, controller: Controller, target: str, name: str, index: int | None = None
    ) -> Any:
        """None if the object lacks the property."""
        try:
            return await self.read(controller, target, name, index)
        except RefusalError as refusal:
            if refusal.code != "unknown-property":
                raise
            return None

    async def identify(self, controller: Controller) -> Any:
        """Its device object. Most answer for the wildcard instance, and the rest to a Who-Is sent to them."""
        with suppress(RefusalError):
            return await self.read(controller, f"device,{LAST_INSTANCE + 1}", "object-identifier")
        answers = await self._ask(
            controller, "Who-Is", lambda app, to: app.who_is(address=to, timeout=self.timeout_s)
        )
        if not answers:
            raise DeviceError(f"{controller} does not say which device it is. Use its own list of points.")
        return answers[0].iAmDeviceIdentifier

    async def write(self, controller: Controller, target: str, value: Any, priority: int | None) -> None:
        self.check_writable()
        await self._ask(
            controller,
            target,
            lambda app, to: app.write_property(to, target, "present-value", value, None, priority),
        )

    async def _ask(
        self,
        controller: Controller,
        target: str,
        request: Callable[[NormalApplication, Address], Awaitable[Any]],
    ) -> Any:
        await self.ready()
        silent = f"{controller} does not answer. Check its address and power, and that UDP gets through."
        try:
            async with asyncio.timeout(3 * self.timeout_s), self._turns[controller]:
                if (app := self._app) is None:
                    raise DeviceError(silent)
                answer = await request(app, await self._address(app, controller))
        except TimeoutError:
            raise DeviceError(silent) from None
        except ErrorRejectAbortNack as refusal:  # not an Exception, so nothing further up would catch it
            code = str(getattr(refusal, "errorCode", None) or refusal)
            if isinstance(refusal, AbortPDU) and code in ("no-response", "tsm-timeout"):
                raise DeviceError(silent) from None
            fix = _FIXES.get(code, f"refuses with '{code}'. See the controller's manual")
            raise RefusalError(f"{target}: {controller} {fix}.", code) from None
        except (ValueError, TypeError, RuntimeError) as error:
            raise DeviceError(f"{target} on {controller}: {error}. Check the type of the object.") from None
        # The library answers so for a property that the standard does not give this type of object.
        if isinstance(answer, str) and answer == "-no property type-":
            raise RefusalError(f"{target} on {controller} lacks a property.", "unknown-property")
        return answer

    async def _address(self, app: NormalApplication, controller: Controller) -> Address:
        direct = IPv4Address((await _resolve(controller.host), controller.port))
        if controller.network is None:
            return direct
        await app.nsap.update_router_references(None, direct, [controller.network])
        return Address(f"{controller.network}:{controller.mac}")

    async def _serve(self) -> None:
        own = self.settings
        host = await _resolve(own.host)
        local = self._free_address(host)
        device = DeviceObject(
            objectIdentifier=("device", own.device_id),
            objectName="predis-ems",
            apduTimeout=round(1000 * self.timeout_s / TRIES),
            numberOfApduRetries=TRIES - 1,
        )
        self._app = app = NormalApplication(device, IPv4Address(f"{local[0]}/32:{local[1]}"))
        _CLAIMED.add(local)
        try:
            self._mark_up()
            while _facing(host) == local[0]:
                await asyncio.sleep(LOOK_AGAIN_REAL_S)
            raise DeviceError("this machine's address has changed.")
        finally:
            self._app = None
            # The library opens its socket in the background, and cannot close it before then.
            await asyncio.sleep(OPENING_REAL_S)
            app.close()
            _CLAIMED.discard(local)

    def _free_address(self, host: str) -> tuple[str, int]:
        """Some controllers reply only to the standard port, so it is taken if it is free.

        The library would share a port that is in use, and each program would then lose half its replies.
        """
        address, chosen = _facing(host), self.settings.local_port
        usual = [0] if address.startswith("127.") else [STANDARD_PORT, 0]
        for port in [chosen] if chosen else usual:
            with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
                trial.bind((address, port))
                if trial.getsockname() not in _CLAIMED:
                    return address, trial.getsockname()[1]
        raise DeviceError(
            f"UDP port {chosen} is in use. Stop the program that has it, or change `local_port`."
        )


def _facing(host: str) -> str:
    """This machine's address on the way to that one. Nothing is sent."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
            trial.connect((host, STANDARD_PORT))
            return str(trial.getsockname()[0])
    except OSError as error:
        raise DeviceError(f"{host} cannot be reached ({reason(error)}). Check `host`.") from None


async def _resolve(host: str) -> str:
    try:
        return str(ipaddress.IPv4Address(host))
    except ValueError:
        pass
    try:
        return str((await asyncio.get_running_loop().getaddrinfo(host, None, family=socket.AF_INET))[0][4][0])
    except (OSError, UnicodeError) as error:
        raise DeviceError(f"The name {host} is not found ({reason(error)}). Check `host`.") from None
