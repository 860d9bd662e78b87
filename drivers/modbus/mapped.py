"""A device that is described by a register map."""

from functools import partial
from typing import Any

from drivers.abilities import Abilities, limits, signed
from drivers.link import check_finite
from drivers.modbus.battery_modes import BatteryModes
from drivers.modbus.bus import RefusalError, Unit
from drivers.modbus.charger import MappedCharger
from drivers.modbus.measures import Words
from drivers.modbus.registers import Measure, RegisterMap, Relay, Setpoint, Write
from drivers.modbus.settings import UnitSettings
from drivers.modbus.thermostat import RegisterSetpoint
from drivers.thermostat import StoredThermostat
from ems.devices import BatteryReport, DeviceError, Reading

SMALLEST_VALUE = 1e-9
"""No meter resolves less. A float with its words swapped often is less."""


class MappedDevice:
    def __init__(self, unit: Unit, registers: RegisterMap, settings: UnitSettings) -> None:
        self._unit, self._map, self._settings = unit, registers, settings

    def abilities(self) -> Abilities:
        has = self._map
        revert_s = has.revert_s if self._settings.revert_s is None else self._settings.revert_s
        members: dict[str, Any] = {
            "read_power_w": self._read_power_w if has.power else None,
            "read_currents_a": self._read_currents_a if has.currents else None,
            "read_battery": has.soc and partial(self._read_battery, has.soc),
            "read_temperature_c": has.temperature and partial(self._read, "temperature", has.temperature),
            "switch": has.switch and partial(self._switch, has.switch),
            "read_switch": has.switch and partial(self._read_switch, has.switch),
            "set_power_w": has.setpoint and partial(self._set_power_w, has.setpoint),
            "revert_s": revert_s if (has.setpoint or has.mode) and revert_s else None,
            "release": partial(self._write_all, has.release) if has.release else None,
            "read_advice": self._read_advice if has.advice else None,
        }
        if has.mode:
            battery = BatteryModes(self._unit, has.mode, self._read_surplus_w)
            members |= {
                "modes": battery.modes,
                "modes_take_watts": battery.take_watts,
                "modes_wear": not all(register.timed for register in has.mode),
                "set_mode": battery.set_mode,
                "set_power_w": battery.set_power_w,
                "release": battery.release,
                "recheck_s": has.recheck_s,
            }
        if has.charger:
            members |= MappedCharger(self._unit, has.charger, revert_s).members()
        if has.heating or has.cooling:
            read = partial(self._read, "temperature")
            heating, cooling = (
                RegisterSetpoint(self._unit, side, read) if side else None
                for side in (has.heating, has.cooling)
            )
            members |= StoredThermostat(self._unit.bus, heating, cooling).members()
        return Abilities(**members)

    async def _read_advice(self) -> str | None:
        return self._map.advice

    async def _read(self, quantity: str, *measures: Measure) -> Reading[float]:
        """Their sum."""
        words = await Words.read(self._unit, measures)
        if not any(map(words.of, measures)):
            raise DeviceError(f"{self._unit} has no {measures[0].label}. Check `profile` and `unit`.")
        values = (self._value(quantity, measure, words) for measure in measures)
        return Reading(sum(values), self._unit.bus.clock.now())

    def _value(self, quantity: str, measure: Measure, words: Words) -> float:
        value, source = words.value(measure), f"{self._unit}, {measure.label}:"
        if value is None and measure.optional:
            return 0.0
        if value is None:
            raise DeviceError(
                f"{source} {quantity} is not available. If it is awake, check `address` and `type`."
            )
        if self._is_plausible(quantity, value):
            return value
        hint = "Check `type`, `scale` and `address`, which counts from 0: a manual's is often 1 higher."
        swapped = measure.decode((words.of(measure) or [])[::-1])
        if swapped is not None and self._is_plausible(quantity, swapped):
            other = "little" if measure.word_order == "big" else "big"
            hint = f'With word_order = "{other}" it would be {swapped:g}. If that is wrong too: {hint}'
        raise DeviceError(f"{source} a {quantity} of {value:g} is not plausible. {hint}")

    def _is_plausible(self, quantity: str, value: float) -> bool:
        lowest, highest = limits(quantity, self._settings.max_power_w)
        return lowest <= value <= highest and not 0 < abs(value) < SMALLEST_VALUE

    async def _read_power_w(self) -> Reading[float]:
        power = await self._read("power", *self._map.power)
        return Reading(signed(power.value, self._settings.invert), power.time_s)

    async def _read_currents_a(self) -> Reading[tuple[float, ...]]:
        words, invert = await Words.read(self._unit, self._map.currents), self._settings.invert
        currents_a = (signed(self._value("current", phase, words), invert) for phase in self._map.currents)
        return Reading(tuple(currents_a), self._unit.bus.clock.now())

    async def _read_surplus_w(self) -> float:
        grid = await self._read("power", *self._map.grid_power)
        return (await self._read_power_w()).value - grid.value

    async def _read_battery(self, register: Measure) -> Reading[BatteryReport]:
        soc = await self._read("soc", register)
        return Reading(BatteryReport(min(soc.value, 1.0)), soc.time_s)

    async def _switch(self, relay: Relay, on: bool) -> None:
        await self._unit.write(relay.table, relay.address, relay.encode(relay.on if on else relay.off))

    async def _read_switch(self, relay: Relay) -> Reading[bool]:
        words = await self._unit.read(relay.table, relay.address, relay.count)
        if words not in (relay.encode(relay.on), relay.encode(relay.off)):
            raise DeviceError(
                f"{self._unit}: its switch reads {words}, neither `on` nor `off`. Check `address`."
            )
        return Reading(words == relay.encode(relay.on), self._unit.bus.clock.now())

    async def _set_power_w(self, setpoint: Setpoint, power_w: float) -> None:
        check_finite(power_w)
        words = setpoint.encode(power_w)
        self._unit.bus.check_writable()
        for write in setpoint.before:
            if write.always or not await self._is_in_place(write):
                await self._write_all((write,))
        await self._unit.write(setpoint.table, setpoint.address, words)

    async def _is_in_place(self, write: Write) -> bool:
        try:
            return await self._unit.read(write.table, write.address, write.count) == write.encode(write.value)
        except RefusalError:
            return False

    async def _write_all(self, writes: tuple[Write, ...]) -> None:
        for write in writes:
            await self._unit.write(write.table, write.address, write.encode(write.value))
