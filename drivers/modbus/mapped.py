"""A device that is described by a register map."""

from functools import partial

from drivers.abilities import Abilities, limits, signed
from drivers.link import check_finite
from drivers.modbus.bus import Unit
from drivers.modbus.registers import Register, RegisterMap, Relay, Setpoint, Write
from drivers.modbus.settings import UnitSettings
from ems.devices import BatteryReport, DeviceError, Reading

SMALLEST_VALUE = 1e-9
"""No meter resolves less. A float with its words swapped often is less."""


class MappedDevice:
    def __init__(self, unit: Unit, registers: RegisterMap, settings: UnitSettings) -> None:
        self._unit, self._map, self._settings = unit, registers, settings

    def abilities(self) -> Abilities:
        has = self._map
        revert_s = has.revert_s if self._settings.revert_s is None else self._settings.revert_s
        return Abilities(
            read_power_w=has.power and partial(self._read_power_w, has.power),
            read_battery=has.soc and partial(self._read_battery, has.soc),
            read_temperature_c=has.temperature and partial(self._read, "temperature", has.temperature),
            switch=has.switch and partial(self._switch, has.switch),
            read_switch=has.switch and partial(self._read_switch, has.switch),
            set_power_w=has.setpoint and partial(self._set_power_w, has.setpoint),
            revert_s=revert_s if has.setpoint and revert_s else None,
            release=partial(self._write_all, has.release) if has.release else None,
        )

    async def _read(self, quantity: str, register: Register) -> Reading[float]:
        words = await self._unit.read(register.table, register.address, register.count)
        value, source = register.decode(words), f"{self._unit}, {register.table} {register.address}:"
        if value is None:
            raise DeviceError(
                f"{source} {quantity} is not available. If it is awake, check `address` and `type`."
            )
        if self._is_plausible(quantity, value):
            return Reading(value, self._unit.bus.clock.now())
        hint = "Check `type`, `scale` and `address`, which counts from 0: a manual's is often 1 higher."
        swapped = register.decode(words[::-1])
        if swapped is not None and self._is_plausible(quantity, swapped):
            other = "little" if register.word_order == "big" else "big"
            hint = f'With word_order = "{other}" it would be {swapped:g}. If that is wrong too: {hint}'
        raise DeviceError(f"{source} a {quantity} of {value:g} is not plausible. {hint}")

    def _is_plausible(self, quantity: str, value: float) -> bool:
        lowest, highest = limits(quantity, self._settings.max_power_w)
        return lowest <= value <= highest and not 0 < abs(value) < SMALLEST_VALUE

    async def _read_power_w(self, register: Register) -> Reading[float]:
        power = await self._read("power", register)
        return Reading(signed(power.value, self._settings.invert), power.time_s)

    async def _read_battery(self, register: Register) -> Reading[BatteryReport]:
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
        await self._write_all(setpoint.before)
        await self._unit.write(setpoint.table, setpoint.address, words)

    async def _write_all(self, writes: tuple[Write, ...]) -> None:
        for write in writes:
            await self._unit.write(write.table, write.address, write.encode(write.value))
