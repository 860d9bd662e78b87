"""A SunSpec PV inverter: its output, and a ceiling on it."""

import contextlib
import math
from typing import NamedTuple

from drivers.modbus.bus import RefusalError
from drivers.modbus.settings import UnitSettings
from drivers.modbus.sunspec import Controlled
from drivers.modbus.sunspec_models import INVERTERS, POINTS, Chain, Model
from drivers.modbus.sunspec_modules import read_dc_powers
from drivers.modbus.sunspec_quirks import is_null_frame, quirks_of
from ems.devices import DeviceError, Reading

# Off or sleeping. Model 701 counts its states from 0.
AT_REST = {"St": (1, 2), "InvSt": (0, 1)}
RATINGS = ((121, "WMax"), (120, "WRtg"), (702, "WMax"), (702, "WMaxRtg"))
LIMIT = "WMaxLimPct"


class LimitPoints(NamedTuple):
    enable: str
    timer: str


LIMIT_POINTS = {
    123: LimitPoints("WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
    704: LimitPoints("WMaxLimPctEna", "WMaxLimPctRvrtTms"),
}


class Inverter(Controlled):
    def __init__(self, chain: Chain, settings: UnitSettings) -> None:
        super().__init__(chain, settings)
        self._is_hybrid = settings.hybrid
        self._limited_s = -math.inf

    async def read_power_w(self) -> Reading[float]:
        pv_w = await self._hybrids_pv_w()
        return self._power(await self._ac_w() if pv_w is None else pv_w)

    async def read_advice(self) -> str | None:
        return quirks_of(await self._chain.maker()).advice

    async def set_power_w(self, power_w: float) -> None:
        model, quirks = await self._limit_model(), quirks_of(await self._chain.maker())
        if (pv_w := await self._hybrids_pv_w()) is not None:
            # The limit is on AC power, and what goes into the battery never gets there.
            power_w -= pv_w - await self._ac_w()
        percent = max(self._percent(power_w, self._settings.rated_w or await self._rated_w()), 0)
        if percent == 100 and quirks.enable_overrides_own_cap:
            await self.release()
            return
        controls, (enable, timer) = self._controls, LIMIT_POINTS[model.number]
        settings = self._timer(timer) | {enable: 1.0}
        if model.number == 704 and self.revert_s:
            settings["WMaxLimPctEnaRvrt"] = 0
        controls.keep(enable, model.get(enable) or 0.0)
        if abs(self._clock.now() - self._limited_s) > self.revert_s > 0 and controls.history.can_spare(
            enable
        ):
            controls.history.confirm(enable)  # its timer has run out, which a write-only point cannot show
        for name in settings.keys() - {enable}:
            await controls.set(model, name, settings[name])
        is_new = not model.holds(LIMIT, percent)
        await model.write(**{LIMIT: percent})
        if quirks.enable_applies_limit and is_new:
            await model.write(**{enable: 1})
        else:
            await controls.set(model, enable, 1)
        self._limited_s = self._clock.now()
        await controls.verify(
            model.number, settings | ({} if quirks.limit_is_write_only else {LIMIT: percent})
        )

    async def release(self) -> None:
        """100 % comes first, as some inverters stay enabled whatever they are told."""
        model, quirks = await self._limit_model(), quirks_of(await self._chain.maker())
        controls, enable = self._controls, LIMIT_POINTS[model.number].enable
        original, was_limited = controls.original(enable), not model.holds(LIMIT, 100)
        if (was_limited or quirks.limit_is_write_only) and model.can_write(LIMIT):
            await model.write(**{LIMIT: 100})
        # Enabled at 100 % by someone else is how several makers ship it.
        is_ours = original == 0 or (original is None and was_limited and not quirks.limit_is_write_only)
        if quirks.enable_overrides_own_cap:
            controls.history.confirm(enable)
            await controls.set(model, enable, 0)
            await controls.verify(model.number, {enable: 0})
        elif is_ours and not controls.history.can_spare(enable):
            await self._verify_lifted(model.number, quirks.limit_is_write_only)
            return
        else:
            if is_ours:
                with contextlib.suppress(RefusalError):
                    await controls.set(model, enable, 0)
            await self._verify_lifted(model.number, quirks.limit_is_write_only)
        controls.forget(enable)

    async def _verify_lifted(self, number: int, is_write_only: bool) -> None:
        now = await self._chain.read(number)
        if now.get(LIMIT_POINTS[number].enable) != 0 and not is_write_only:
            await self._controls.verify(number, {LIMIT: 100})

    async def _limit_model(self) -> Model:
        self._chain.unit.bus.check_writable()
        model = await self._chain.read(*LIMIT_POINTS)
        exponent = quirks_of(await self._chain.maker()).limit_exponent
        offset = POINTS[model.number][LIMIT].factor_offset
        if exponent is not None and offset and not model.can_write(LIMIT):
            model.words[offset] = exponent & 0xFFFF
        return model

    async def _ac_w(self) -> float:
        model = await self._chain.read(*INVERTERS)
        name = "InvSt" if model.number == 701 else "St"
        state = model.get(name)
        if name == "St" and is_null_frame(model.words[2 : POINTS[model.number][name].offset], state):
            raise DeviceError(f"{model.unit} sent only zeros: its data logger has lost the inverter for now.")
        return 0.0 if model.get("W") is None and state in AT_REST[name] else model.need("W")

    async def _hybrids_pv_w(self) -> float | None:
        """None for an inverter with no battery, whose AC power is all PV."""
        chain = self._chain
        await chain.locate(*INVERTERS)
        if self._is_hybrid is False or not (self._is_hybrid or chain.has(160)):
            return None
        await chain.locate(160)
        powers = await read_dc_powers(chain)
        if not (self._is_hybrid or powers.has_battery or await self._has_storage()):
            return None
        self._is_hybrid = True
        if powers.pv_w is None:
            raise DeviceError(
                f"{chain.unit}: model 160 gives no power. With no battery, write `hybrid = false`."
            )
        return powers.pv_w

    async def _has_storage(self) -> bool:
        """An SMA lists model 124 whether or not it has a battery."""
        if self._chain.has(802) or self._chain.has(713):
            return True
        if not self._chain.has(124):
            self._is_hybrid = False
            return False
        model = await self._chain.read(124)
        return bool(model.get("WChaMax")) or model.get("ChaState") is not None

    async def _rated_w(self) -> float | None:
        for number, name in RATINGS:
            if self._chain.has(number) and (rated_w := (await self._chain.read(number)).get(name)):
                return rated_w
        return None
