"""A car charger that is described by a register map."""

from typing import Any

from drivers.chargers import offered_a
from drivers.modbus.bus import Unit
from drivers.modbus.registers import ChargerRegisters, Register, Writable
from ems.devices import ChargerStatus, DeviceError, Reading


class MappedCharger:
    def __init__(self, unit: Unit, registers: ChargerRegisters, revert_s: float) -> None:
        self._unit, self._map, self._revert_s = unit, registers, revert_s

    def members(self) -> dict[str, Any]:
        return {
            "read_charger": self._read,
            "set_current_a": self._set_current_a,
            "set_fallback_a": self._set_fallback_a if self._map.fallback and self._revert_s else None,
            "revert_s": self._revert_s or None,
        }

    async def _value(self, register: Register | None) -> float | None:
        if register is None:
            return None
        return register.decode(await self._unit.read(register.table, register.address, register.count))

    async def _read(self) -> Reading[ChargerStatus]:
        has, clock = self._map, self._unit.bus.clock
        if (state := await self._value(has.plugged)) is None:
            raise DeviceError(f"{self._unit}, {has.plugged.label}: it has no state. Check `address`.")
        if state in has.plugged.off:
            return Reading(ChargerStatus(False), clock.now())
        card = await self._value(has.driver_id)
        status = ChargerStatus(True, await self._value(has.session_energy), f"{card:.0f}" if card else None)
        return Reading(status, clock.now())

    async def _set_current_a(self, current_a: float) -> None:
        has = self._map
        allowed_a = offered_a(current_a, has.min_a, abs(has.current_limit.scale))
        if allowed_a or not has.enable:
            # The write is also what holds the charger's own timer off.
            await self._write(has.current_limit, allowed_a, always=bool(self._revert_s))
        if has.enable:
            await self._write(has.enable, has.enable.on if allowed_a else has.enable.off)

    async def _set_fallback_a(self, current_a: float) -> None:
        has = self._map
        assert has.fallback is not None
        await self._write(has.fallback, offered_a(current_a, has.min_a, abs(has.fallback.scale)))
        if has.timeout:
            await self._write(has.timeout, self._revert_s)

    async def _write(self, register: Writable, value: float, always: bool = False) -> None:
        self._unit.bus.check_writable()
        words = register.encode(value)
        if always or await self._unit.read(register.table, register.address, register.count) != words:
            await self._unit.write(register.table, register.address, words)
