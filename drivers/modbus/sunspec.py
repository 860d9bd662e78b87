"""SunSpec meters, inverters and batteries."""

import asyncio

from drivers.abilities import limits, signed
from drivers.link import check_finite
from drivers.modbus.settings import UnitSettings
from drivers.modbus.sunspec_models import INVERTERS, METERS, POINTS, Chain, Model
from ems.devices import BatteryReport, DeviceError, Reading

DEFAULT_REVERT_S = 300
OFF, SLEEPING = 1, 2
BOTH_LIMITS = 0b11
READ_BACKS = 3


class SunSpecDevice:
    def __init__(self, chain: Chain, settings: UnitSettings) -> None:
        self._chain, self._settings, self._clock = chain, settings, chain.unit.bus.clock

    def _checked(self, quantity: str, value: float) -> float:
        lowest, highest = limits(quantity, self._settings.max_power_w)
        if not lowest <= value <= highest:
            raise DeviceError(
                f"{self._chain.unit}: a {quantity} of {value:g} is not plausible. Its scale factor or word "
                "order is not SunSpec's: use a register map, or raise `max_power_w`."
            )
        return value

    def _power(self, power_w: float) -> Reading[float]:
        return Reading(signed(self._checked("power", power_w), self._settings.invert), self._clock.now())


class Meter(SunSpecDevice):
    async def read_power_w(self) -> Reading[float]:
        return self._power((await self._chain.read(*METERS)).need("W"))


class Gauge(SunSpecDevice):
    async def read_battery(self) -> Reading[BatteryReport]:
        model = await self._chain.read(802, 124)
        soc = min(self._checked("soc", model.need("SoC" if model.number == 802 else "ChaState") / 100), 1.0)
        if model.number == 124:
            return Reading(BatteryReport(soc), self._clock.now())
        discharge_w = model.get("W")
        power_w = None if discharge_w is None else self._power(0.0 - discharge_w).value
        report = BatteryReport(soc, power_w=power_w, voltage_v=model.get("V"), design_wh=model.get("WHRtg"))
        return Reading(report, self._clock.now())


class Battery(Gauge):
    async def read_power_w(self) -> Reading[float]:
        return self._power(0.0 - (await self._chain.read(802)).need("W"))


class Controlled(SunSpecDevice):
    def __init__(self, chain: Chain, settings: UnitSettings) -> None:
        super().__init__(chain, settings)
        self.revert_s = float(DEFAULT_REVERT_S if settings.revert_s is None else settings.revert_s)

    def _percent(self, power_w: float, rated_w: float | None) -> float:
        check_finite(power_w)
        if not rated_w:
            raise DeviceError(f"{self._chain.unit} gives no rated power. If it is awake, set `rated_w`.")
        return min(max(100 * power_w / rated_w, -100), 100)

    def _timer(self, name: str) -> dict[str, float]:
        return {name: self.revert_s} if self.revert_s else {}

    async def _apply(self, model: Model, *requests: dict[str, float]) -> None:
        """Write in this order, and read back: a device that is not under remote control may ignore it."""
        for request in filter(None, requests):
            await model.write(**request)
        wanted = {name: value for request in requests for name, value in request.items()}
        for attempt in range(READ_BACKS):
            await asyncio.sleep(attempt * self._chain.unit.bus.timeout_s / 10)
            now = await self._chain.read(model.number)
            ignored = [name for name in wanted if not _is_kept(now, name, wanted[name])]
            if not ignored:
                return
        name = ignored[0]
        fix = "Write `revert_s = 0`." if "RvrtTms" in name else "Allow control over Modbus in its settings."
        raise DeviceError(f"{model.unit} did not keep {name} = {wanted[name]:g}, but {now.get(name)}. {fix}")


def _is_kept(model: Model, name: str, wanted: float) -> bool:
    value = model.get(name)
    if value is None:
        return False
    if "RvrtTms" in name:
        # Some devices show the time that is left.
        return 0 < value <= wanted
    is_percent = POINTS[model.number][name].factor_offset is not None
    return abs(value - wanted) <= 1 if is_percent else value == wanted


class Inverter(Controlled):
    async def read_power_w(self) -> Reading[float]:
        model = await self._chain.read(*INVERTERS)
        is_at_rest = model.get("W") is None and model.get("St") in (OFF, SLEEPING)
        return self._power(0.0 if is_at_rest else model.need("W"))

    async def set_power_w(self, power_w: float) -> None:
        controls = await self._chain.read(123)
        percent = max(self._percent(power_w, self._settings.rated_w or await self._rated_w()), 0)
        await self._apply(
            controls, self._timer("WMaxLimPct_RvrtTms"), {"WMaxLimPct": percent}, {"WMaxLim_Ena": 1}
        )

    async def release(self) -> None:
        await self._apply(await self._chain.read(123), {"WMaxLim_Ena": 0})

    async def _rated_w(self) -> float | None:
        if not self._chain.has(121) and not self._chain.has(120):
            return None
        model = await self._chain.read(121, 120)
        return model.get("WMax" if model.number == 121 else "WRtg")


class Storage(Controlled, Gauge):
    _allowed_grid_charging = False

    async def set_power_w(self, power_w: float) -> None:
        model = await self._chain.read(124)
        percent = self._percent(power_w, self._settings.rated_w or model.get("WChaMax"))
        allow: dict[str, float] = {}
        if percent > 0 and model.get("ChaGriSet") == 0:
            allow, self._allowed_grid_charging = {"ChaGriSet": 1}, True
        # The model has only limits. A negative one is a least power the other way, so together they pin it.
        rates = {"OutWRte": -percent, "InWRte": percent}
        await self._apply(model, self._timer("InOutWRte_RvrtTms"), allow, rates, {"StorCtl_Mod": BOTH_LIMITS})

    async def release(self) -> None:
        restore: dict[str, float] = {"ChaGriSet": 0} if self._allowed_grid_charging else {}
        model = await self._chain.read(124)
        await self._apply(model, {"StorCtl_Mod": 0}, {"OutWRte": 100, "InWRte": 100}, restore)
        self._allowed_grid_charging = False


PROFILES: dict[str, type[SunSpecDevice]] = {
    "sunspec-meter": Meter,
    "sunspec-inverter": Inverter,
    "sunspec-storage": Storage,
    "sunspec-battery": Battery,
}
