"""SunSpec meters and batteries, and what they share with inverters."""

import math

from drivers.abilities import limits, signed
from drivers.link import check_finite
from drivers.modbus.settings import UnitSettings
from drivers.modbus.sunspec_controls import Controls
from drivers.modbus.sunspec_models import METERS, Chain
from drivers.modbus.sunspec_modules import read_battery_w
from ems.devices import BatteryReport, DeviceError, Reading

DEFAULT_REVERT_S = 300
BOTH_LIMITS = 0b11
FROM_GRID = "ChaGriSet"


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

    async def read_currents_a(self) -> Reading[tuple[float, ...]]:
        """Most meters give only the size of a current, so its sign is that of its phase's power."""
        model, currents_a = await self._chain.read(*METERS), []
        for phase in "ABC"[: min(model.number % 10, 3)]:
            current_a, power_w = self._checked("current", model.need(f"Aph{phase}")), model.get(f"Wph{phase}")
            if power_w is not None:
                current_a = math.copysign(current_a, power_w)
            currents_a.append(signed(current_a, self._settings.invert))
        return Reading(tuple(currents_a), self._clock.now())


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
        self._controls = Controls(chain)
        self.revert_s = float(DEFAULT_REVERT_S if settings.revert_s is None else settings.revert_s)

    def _percent(self, power_w: float, rated_w: float | None) -> float:
        check_finite(power_w)
        if not rated_w:
            raise DeviceError(f"{self._chain.unit} gives no rated power. If it is awake, set `rated_w`.")
        return min(max(100 * power_w / rated_w, -100), 100)

    def _timer(self, name: str) -> dict[str, float]:
        return {name: self.revert_s} if self.revert_s else {}


class Storage(Controlled, Gauge):
    async def set_power_w(self, power_w: float) -> None:
        await self._pin(power_w, from_grid=power_w > 0)

    async def charge_from_pv_w(self, power_w: float) -> None:
        await self._pin(power_w, from_grid=False)

    async def _pin(self, power_w: float, from_grid: bool) -> None:
        self._chain.unit.bus.check_writable()
        model, controls = await self._chain.read(124), self._controls
        percent = self._percent(power_w, self._settings.rated_w or model.get("WChaMax"))
        settings, original = self._timer("InOutWRte_RvrtTms"), controls.original(FROM_GRID)
        if from_grid and model.get(FROM_GRID) == 0:
            controls.keep(FROM_GRID, 0)
            settings[FROM_GRID] = 1
        elif not from_grid and original is not None and controls.history.can_spare(FROM_GRID):
            settings[FROM_GRID] = original
        for name, value in settings.items():
            await controls.set(model, name, value)
        # The model has only limits. A negative one is a least power the other way, so together they pin it.
        rates = {"OutWRte": -percent, "InWRte": percent}
        await model.write(**rates)
        await controls.set(model, "StorCtl_Mod", BOTH_LIMITS)
        await controls.verify(124, settings | rates | {"StorCtl_Mod": BOTH_LIMITS})

    async def release(self) -> None:
        self._chain.unit.bus.check_writable()
        model, controls = await self._chain.read(124), self._controls
        wanted: dict[str, float] = {"StorCtl_Mod": 0, "OutWRte": 100, "InWRte": 100}
        await controls.set(model, "StorCtl_Mod", 0)
        if not (model.holds("OutWRte", 100) and model.holds("InWRte", 100)):
            await model.write(OutWRte=100, InWRte=100)
        if (original := controls.original(FROM_GRID)) is not None:
            wanted[FROM_GRID] = original
            await controls.set(model, FROM_GRID, original)
        await controls.verify(124, wanted)
        controls.forget(FROM_GRID)


class HybridStorage(Storage):
    """Model 124 has no power, but a hybrid inverter shows its battery among its DC modules."""

    async def read_power_w(self) -> Reading[float]:
        return self._power(await read_battery_w(self._chain))
