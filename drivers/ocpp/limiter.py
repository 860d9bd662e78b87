"""One connector's current limit, and the fallback under it.

The fallback is the connector's default profile, which is stored, and so written only when it changes. The
limit is the transaction's own profile, which lapses unless it is renewed.
"""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from drivers.chargers import offered_a
from drivers.ocpp.connection import RefusalError
from drivers.ocpp.profiles import DEFAULT, TX, Rate, profile, profile_id
from ems.devices import DeviceError

if TYPE_CHECKING:
    from drivers.ocpp.connector import Connector

# A limit under the fallback lasts this many times as long. So when the server dies, every charger that was
# above its fallback has come down before any other goes up.
LOW_LIVES = 3
RAISE_LAST_S = 3.0
# The schema allows no finer limit.
STEP_A = 0.1


@dataclass(frozen=True)
class Sent:
    current_a: float
    rate: Rate
    transaction_id: int | None
    until_s: float | None
    purpose: str
    is_relative: bool
    fallback_a: float | None


class Limiter:
    def __init__(self, connector: "Connector") -> None:
        self._connector, self._charger, self._link = connector, connector.charger, connector.charger.link
        self._number = connector.settings.connector
        self._turn = asyncio.Lock()
        self._fallback_a: float | None = None
        self._wanted_a: float | None = None
        self._wanted_s = 0.0
        self._sent: Sent | None = None
        self._may_hold_limit = True
        """Whether it may have a transaction's profile, perhaps from before this process."""

    async def set_current_a(self, current_a: float) -> None:
        self._link.check_writable()
        self._wanted_a, self._wanted_s = self._allowed(current_a), self._link.clock.now()
        await self.update()

    async def set_fallback_a(self, current_a: float) -> None:
        self._link.check_writable()
        self._fallback_a = self._allowed(current_a)
        await self.update()

    async def release(self) -> None:
        """Back to the fallback. A charger that is away gets there by itself."""
        self._link.check_writable()
        was_low = self._sent and self._sent.current_a < (self._fallback_a or 0.0)
        self._wanted_a = None
        if was_low:
            await asyncio.sleep(self._link.real_s(RAISE_LAST_S))
        if self._charger.is_online or not self._link.settings.revert_s:
            await self.update(releasing=True)

    def forget(self) -> None:
        """After a reboot, what the charger still holds is not known."""
        self._sent, self._may_hold_limit, self._connector.memory.fallback = None, True, None

    def _allowed(self, current_a: float) -> float:
        return offered_a(current_a, self._connector.settings.min_a, STEP_A)

    async def update(self, releasing: bool = False) -> None:
        """Send whatever the charger lacks."""
        await self._charger.ready()
        async with self._turn:
            connector, limit_a = self._connector, self._limit_a()
            sent = self._sent
            if limit_a is None and sent and sent.purpose == DEFAULT:
                self._sent = None
                if self._fallback_a is None:
                    await self._clear(DEFAULT)
            try:
                await self._install_fallback()
            finally:  # a limit protects the fuse now, so it goes out even if the fallback was refused
                if limit_a is not None and self._is_due(limit_a):
                    await self._send_limit(limit_a)
            if limit_a is None and self._may_hold_limit and connector.is_active and (releasing or sent):
                await self._clear(TX)
                self._sent = None

    def _limit_a(self) -> float | None:
        """None if the fallback should hold: with no session, or no recent command."""
        connector, now_s = self._connector, self._link.clock.now()
        if self._wanted_a is None or not connector.is_active:
            return None
        if (until_s := self._until_s(self._wanted_a)) is not None and until_s <= now_s:
            return None
        transaction = connector.transaction
        is_waking = transaction and 0 <= now_s - transaction.started_s < connector.settings.wake_s
        return max(self._wanted_a, connector.settings.min_a) if is_waking else self._wanted_a

    def _until_s(self, limit_a: float) -> float | None:
        """With no fallback, a limit that lapsed would give the car all that it can take."""
        revert_s = self._link.settings.revert_s
        if not revert_s or self._fallback_a is None or limit_a == self._fallback_a:
            return None
        return self._wanted_s + revert_s * (LOW_LIVES if limit_a < self._fallback_a else 1)

    def _is_due(self, limit_a: float) -> bool:
        sent, connector, until_s = self._sent, self._connector, self._until_s(limit_a)
        wanted = (limit_a, connector.rate(), connector.transaction_id)
        if sent is None or (sent.current_a, sent.rate, sent.transaction_id) != wanted:
            return True
        if until_s is None or sent.until_s is None:
            return until_s != sent.until_s
        revert_s = self._link.settings.revert_s
        spare_s = revert_s if limit_a < (self._fallback_a or 0.0) else 0.0
        # It is commanded every third of `revert_s`. A later end than ours means that the clock was set back.
        return sent.until_s - self._wanted_s < spare_s + revert_s / 2 or sent.until_s > until_s

    async def _install_fallback(self) -> None:
        memory, rate = self._connector.memory, self._connector.rate(of_car=False)
        short = f"{self._fallback_a} {rate.unit}"
        if self._fallback_a is None or memory.fallback == short:
            return
        if self._sent and self._sent.purpose == DEFAULT and self._sent.fallback_a == self._fallback_a:
            return  # the limit has its place for now, and ends in it
        if not memory.is_cleared:
            # One that an earlier central system left at a higher stack level would hide ours.
            with contextlib.suppress(RefusalError):
                request = {"connectorId": self._number, "chargingProfilePurpose": DEFAULT}
                await self._charger.write("ClearChargingProfile", request, "fallback")
            memory.is_cleared = True
        now_s = self._link.clock.now()
        for is_relative in self._kinds():
            default = profile(
                self._number, DEFAULT, rate, now_s, [(0, self._fallback_a)], now_s if is_relative else None
            )
            if await self._offer(default, "fallback"):
                memory.fallback, self._sent = short, None
                self._charger.kept.save()
                return
        raise self._refused("its fallback current")

    async def _send_limit(self, limit_a: float) -> None:
        connector, before = self._connector, self._sent
        rate, until_s, transaction_id = connector.rate(), self._until_s(limit_a), connector.transaction_id
        purposes = (DEFAULT,) if transaction_id is None else (TX, DEFAULT)
        ways = [(purpose, is_relative) for purpose in purposes for is_relative in self._kinds()]
        if before and before.transaction_id == transaction_id:
            ways.sort(key=lambda way: way != (before.purpose, before.is_relative))
        # If no answer comes, the charger may hold either limit.
        self._sent = None
        for purpose, is_relative in ways:
            if purpose == DEFAULT:
                connector.memory.fallback = None
                self._charger.kept.save()
            else:
                self._may_hold_limit = True
            if await self._offer(self._limit_profile(limit_a, rate, until_s, purpose, is_relative), "limit"):
                if purpose == DEFAULT and self._may_hold_limit:
                    await self._clear(TX)
                self._sent = Sent(
                    limit_a, rate, transaction_id, until_s, purpose, is_relative, self._fallback_a
                )
                return
        raise self._refused(f"a limit of {limit_a:g} A")

    def _limit_profile(
        self, limit_a: float, rate: Rate, until_s: float | None, purpose: str, is_relative: bool
    ) -> dict[str, Any]:
        now_s, transaction = self._link.clock.now(), self._connector.transaction
        origin_s = (transaction.started_s if transaction else now_s) if is_relative else None
        if purpose == TX:
            return profile(
                self._number,
                TX,
                rate,
                now_s,
                [(0, limit_a)],
                origin_s,
                until_s,
                self._connector.transaction_id,
            )
        limits = [(0.0, limit_a)]
        if until_s is not None and self._fallback_a is not None:
            # It takes the fallback's place, so it ends in it. A relative one would start anew with each car.
            limits = (
                [(0, min(limit_a, self._fallback_a))]
                if is_relative
                else [*limits, (until_s, self._fallback_a)]
            )
        return profile(self._number, DEFAULT, rate, now_s, limits, origin_s)

    def _kinds(self) -> tuple[bool, ...]:
        """Whether profiles are relative, in the order to try."""
        if (given := self._connector.settings.relative) is not None:
            return (given,)
        return (True, False) if self._charger.quirks.relative_profiles else (False, True)

    async def _offer(self, offered: dict[str, Any], setting: str) -> bool:
        request = {"connectorId": self._number, "csChargingProfiles": offered}
        try:
            return (await self._charger.write("SetChargingProfile", request, setting)).get(
                "status"
            ) == "Accepted"
        except RefusalError:
            return False

    async def _clear(self, purpose: str) -> None:
        with contextlib.suppress(RefusalError):
            await self._charger.write(
                "ClearChargingProfile", {"id": profile_id(self._number, purpose)}, "limit"
            )
        self._may_hold_limit &= purpose != TX

    def _refused(self, what: str) -> DeviceError:
        other = "A" if self._connector.rate().unit == "W" else "W"
        return DeviceError(
            f"{self._connector} refuses {what}. Turn on smart charging in its settings, "
            f'or try rate_unit = "{other}".'
        )
