"""A fake OCPP 1.6J charger. It follows its charging profiles by its own clock, with or without a server."""

import asyncio
import contextlib
import itertools
import json
import ssl
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Protocol

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.headers import build_authorization_basic
from websockets.typing import Subprotocol

from simulators.rig.link import VOLTS

LEAST_A, RECONNECT_REAL_S = 6.0, 0.2
ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
QUIRKS = {
    "ocpp-abb": "It takes stack level 0 only, and reboots when its measurands are changed",
    "ocpp-wallbox": "It accepts absolute profiles, and follows only relative ones",
    "ocpp-watts": "It takes limits in watts only",
    "ocpp-no-tx-profile": "It refuses a transaction's own profile",
    "ocpp-rounds-up": "It turns 1 to 5 A into 6 A",
    "ocpp-slow-clock": "Its clock is 30 s slow",
}
VENDORS = {"ocpp-abb": "ABB", "ocpp-wallbox": "Wall Box Chargers"}

Payload = dict[str, Any]


class Bay(Protocol):
    """What is behind one connector."""

    def car(self) -> tuple[object, str] | None:
        """Something that tells one visit from the next, and the driver's card. None if it is empty."""

    def offer(self, current_a: float | None) -> None:
        """None is all that the charger can give."""

    def currents_a(self) -> Sequence[float]: ...

    def energy_wh(self) -> float:
        """Its meter's running total."""


@dataclass
class Session:
    car: object
    started_s: float
    transaction_id: int | None = None


class ChargePoint:
    def __init__(
        self,
        name: str,
        bays: Mapping[int, Bay],
        now: Callable[[], float],
        quirks: Collection[str] = (),
        volts: float = VOLTS,
    ) -> None:
        self.name, self._bays, self._quirks, self._volts = name, bays, quirks, volts
        self._now = (lambda: now() - 30) if "ocpp-slow-clock" in quirks else now
        self.configuration = {
            "MeterValuesSampledData": f"{ENERGY},{POWER}" if "ocpp-abb" in quirks else ENERGY,
            "MeterValueSampleInterval": "60",
            "ChargingScheduleAllowedChargingRateUnit": "Power" if "ocpp-watts" in quirks else "Current",
        }
        self.profiles: dict[int, tuple[int, Payload]] = {}
        """By id, each with its connector."""
        self.sessions: dict[int, Session] = {}
        self.stored_writes = self.boots = 0
        """Writes to its flash, and starts."""
        self._needs_boot = True
        self._statuses: dict[int, str] = {}
        self._metered_s: dict[int, float] = {}
        self._outbox: list[tuple[str, Payload, Session | None]] = []
        self._has_mail = asyncio.Event()
        self._replies: dict[str, asyncio.Future[Payload]] = {}
        self._numbers = itertools.count()
        self._socket: ClientConnection | None = None

    @property
    def is_sending(self) -> bool:
        return self._socket is not None and bool(self._outbox)

    def reboot(self) -> None:
        """Only its default profiles are in flash."""
        self._drop_profiles(lambda _, profile: profile["chargingProfilePurpose"] == "TxProfile")
        self._needs_boot = True
        self._statuses.clear()
        if self._socket:
            self._socket.transport.abort()

    def limit_a(self, connector: int) -> float | None:
        """By the standard's order: a transaction's profile, then the defaults, each by its stack level."""
        ranked = sorted(
            (entry for entry in self.profiles.values() if entry[0] in (connector, 0)),
            key=lambda entry: (
                entry[1]["chargingProfilePurpose"] == "TxProfile",
                entry[0],
                entry[1]["stackLevel"],
            ),
        )
        limits = (self._scheduled_a(profile, connector) for _, profile in reversed(ranked))
        limit_a = next((limit for limit in limits if limit is not None), None)
        if limit_a is not None and 0 < limit_a < LEAST_A:
            return LEAST_A if "ocpp-rounds-up" in self._quirks else 0.0
        return limit_a

    def _scheduled_a(self, profile: Payload, connector: int) -> float | None:
        schedule, now_s, session = profile["chargingSchedule"], self._now(), self.sessions.get(connector)
        if profile["chargingProfileKind"] == "Relative":
            age_s = now_s - session.started_s if session else 0.0
        elif "ocpp-wallbox" in self._quirks:
            return None
        else:
            age_s = now_s - _seconds(schedule["startSchedule"])
        if age_s >= schedule.get("duration", age_s + 1) or (
            "validTo" in profile and now_s >= _seconds(profile["validTo"])
        ):
            return None
        begun = [period for period in schedule["chargingSchedulePeriod"] if period["startPeriod"] <= age_s]
        if not begun:
            return None
        per_ampere = (
            self._volts * begun[-1].get("numberPhases", 3) if schedule["chargingRateUnit"] == "W" else 1
        )
        return float(begun[-1]["limit"] / per_ampere)

    def look(self) -> None:
        """Notice cars, apply the limits, and queue what the server should hear. Call it often."""
        for connector, bay in self._bays.items():
            visit, session = bay.car(), self.sessions.get(connector)
            if session and (visit is None or visit[0] != session.car):
                self._stop(connector)
            if visit and connector not in self.sessions:
                self._start(connector, *visit)
            limit_a = self.limit_a(connector)
            bay.offer(limit_a)
            resting = "SuspendedEVSE" if limit_a == 0 else "SuspendedEV"
            self._tell_status(
                connector, "Available" if not visit else "Charging" if any(bay.currents_a()) else resting
            )
            interval_s = float(self.configuration["MeterValueSampleInterval"])
            if visit and abs(self._now() - self._metered_s.get(connector, 0.0)) >= interval_s:
                self._tell_meter(connector)

    def _start(self, connector: int, car: object, card: str) -> None:
        self._tell_status(connector, "Preparing")
        session = self.sessions[connector] = Session(car, self._now())
        start = {
            "connectorId": connector,
            "idTag": card[:20],
            "meterStart": round(self._bays[connector].energy_wh()),
        }
        self._queue("StartTransaction", start | {"timestamp": self._stamp()}, session)

    def _stop(self, connector: int) -> None:
        stop = {"meterStop": round(self._bays[connector].energy_wh()), "timestamp": self._stamp()}
        self._queue("StopTransaction", stop, self.sessions.pop(connector))
        self._drop_profiles(
            lambda its, profile: its == connector and profile["chargingProfilePurpose"] == "TxProfile"
        )
        self._tell_status(connector, "Available")

    def _tell_status(self, connector: int, status: str) -> None:
        if self._statuses.get(connector) != status:
            self._statuses[connector] = status
            self._queue(
                "StatusNotification", {"connectorId": connector, "errorCode": "NoError", "status": status}
            )

    def _tell_meter(self, connector: int) -> None:
        bay, self._metered_s[connector] = self._bays[connector], self._now()
        samples = [{"measurand": ENERGY, "value": f"{bay.energy_wh():.0f}", "unit": "Wh"}]
        for phase, current_a in enumerate(bay.currents_a(), 1):
            samples.append({"measurand": CURRENT, "value": f"{current_a:.2f}", "phase": f"L{phase}"})
            samples.append(
                {"measurand": POWER, "value": f"{current_a * self._volts:.0f}", "phase": f"L{phase}"}
            )
        asked = self.configuration["MeterValuesSampledData"].split(",")
        moment = {"timestamp": self._stamp(), "sampledValue": [s for s in samples if s["measurand"] in asked]}
        if self._socket:
            self._queue(
                "MeterValues",
                {"connectorId": connector, "meterValue": [moment]},
                self.sessions.get(connector),
            )

    def _queue(self, action: str, payload: Payload, session: Session | None = None) -> None:
        self._outbox.append((action, payload, session))
        self._has_mail.set()

    def _stamp(self) -> str:
        return datetime.fromtimestamp(self._now(), UTC).isoformat(timespec="seconds")

    def _drop_profiles(self, matches: Callable[[int, Payload], bool]) -> None:
        self.profiles = {key: entry for key, entry in self.profiles.items() if not matches(*entry)}

    async def stay_connected(
        self, url: str, password: str | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        login = {"Authorization": build_authorization_basic(self.name, password)} if password else {}
        while True:
            with contextlib.suppress(OSError, WebSocketException):
                async with connect(
                    url,
                    subprotocols=[Subprotocol("ocpp1.6")],
                    additional_headers=login,
                    ssl=tls,
                    proxy=None,
                    close_timeout=0.2,
                ) as socket:
                    await self._converse(socket)
            await asyncio.sleep(RECONNECT_REAL_S)

    async def _converse(self, socket: ClientConnection) -> None:
        self._socket = socket
        sending = asyncio.create_task(self._send_each(socket))
        try:
            async for frame in socket:
                kind, number, *rest = json.loads(frame)
                if kind == 2:
                    await socket.send(json.dumps([3, number, self._obey(*rest)]))
                elif waiting := self._replies.pop(number, None):
                    waiting.set_result(rest[-1])
        finally:
            self._socket = None
            sending.cancel()
            await asyncio.gather(sending, return_exceptions=True)

    async def _send_each(self, socket: ClientConnection) -> None:
        """One call at a time. One that was not answered is sent again on the next connection."""

        async def call(action: str, payload: Payload) -> Payload:
            number = str(next(self._numbers))
            reply = self._replies[number] = asyncio.get_running_loop().create_future()
            await socket.send(json.dumps([2, number, action, payload]))
            return await reply

        if self._needs_boot:
            vendor = next((name for quirk, name in VENDORS.items() if quirk in self._quirks), "")
            await call("BootNotification", {"chargePointVendor": vendor, "chargePointModel": "fake"})
            self._needs_boot, self.boots = False, self.boots + 1
        while await self._has_mail.wait():
            action, payload, session = self._outbox[0]
            named = {"transactionId": session.transaction_id} if session and session.transaction_id else {}
            reply = await call(action, payload | named)
            if session and action == "StartTransaction":
                session.transaction_id = reply["transactionId"]
            del self._outbox[0]
            if not self._outbox:
                self._has_mail.clear()

    def _obey(self, action: str, asked: Payload) -> Payload:
        if action == "GetConfiguration":
            keys = [
                {"key": key, "readonly": False, "value": value} for key, value in self.configuration.items()
            ]
            return {"configurationKey": keys}
        orders = {
            "ChangeConfiguration": self._configure,
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profiles,
            "TriggerMessage": self._trigger,
        }
        is_accepted = action in orders and orders[action](asked)
        self.look()
        return {"status": "Accepted" if is_accepted else "Rejected"}

    def _configure(self, asked: Payload) -> bool:
        self.stored_writes += 1
        if "ocpp-abb" in self._quirks and asked["key"] == "MeterValuesSampledData":
            self.reboot()
        else:
            self.configuration[asked["key"]] = asked["value"]
        return True

    def _set_profile(self, asked: Payload) -> bool:
        connector, profile = asked["connectorId"], asked["csChargingProfiles"]
        purpose, session = profile["chargingProfilePurpose"], self.sessions.get(connector)
        unit = "W" if "ocpp-watts" in self._quirks else "A"
        if profile["chargingSchedule"]["chargingRateUnit"] != unit or purpose == "ChargePointMaxProfile":
            return False
        if "ocpp-abb" in self._quirks and profile["stackLevel"]:
            return False
        if purpose == "TxProfile":
            if (
                "ocpp-no-tx-profile" in self._quirks
                or not session
                or profile.get("transactionId") != session.transaction_id
            ):
                return False
        else:
            self.stored_writes += 1
        self.profiles[profile["chargingProfileId"]] = (connector, profile)
        return True

    def _clear_profiles(self, asked: Payload) -> bool:
        def matches(connector: int, profile: Payload) -> bool:
            its = profile | {"id": profile["chargingProfileId"], "connectorId": connector}
            return all(its[key] == value for key, value in asked.items())

        self._drop_profiles(matches)
        return True

    def _trigger(self, asked: Payload) -> bool:
        if (connector := asked.get("connectorId", 0)) not in self._bays:
            return False
        if asked["requestedMessage"] == "MeterValues":
            self._tell_meter(connector)
        else:
            self._statuses.pop(connector, None)
        return True


def _seconds(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()
