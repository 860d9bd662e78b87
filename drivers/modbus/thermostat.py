"""A temperature set-point in a register."""

import asyncio
from collections.abc import Awaitable, Callable

from drivers.modbus.bus import RefusalError, Unit
from drivers.modbus.registers import Measure, TemperatureSetpoint
from drivers.modbus.wear import WriteLog
from drivers.thermostat import StoredSetpoint
from ems.devices import DeviceError, Reading

ILLEGAL_VALUE = 3
READ_BACKS, RESTORE_TRIES = 3, 5


class RegisterSetpoint(StoredSetpoint):
    def __init__(
        self, unit: Unit, register: TemperatureSetpoint, read: Callable[[Measure], Awaitable[Reading[float]]]
    ) -> None:
        """`read` refuses what cannot be a temperature, so a wrong address or scale is seldom written to."""
        self._unit, self._read = unit, read
        self._register = self.range = register
        self._log = WriteLog(unit.bus.clock)

    @property
    def place(self) -> tuple[str, str]:
        return self._unit.label, self._register.label

    async def read_c(self) -> float:
        return round((await self._read(self._register.measure)).value, 4)

    async def _holds(self, value_c: float) -> bool:
        return self._register.encode(await self.read_c()) == self._register.encode(value_c)

    async def write_c(self, value_c: float) -> None:
        register = self._register
        if await self._holds(value_c):
            return
        try:
            await self._unit.write(register.table, register.address, register.encode(value_c))
        except RefusalError as refusal:
            if refusal.code != ILLEGAL_VALUE:
                raise
            raise DeviceError(
                f"{self._unit}, {register.label}: it refuses {value_c:g} °C. "
                "Give the register the thermostat's own `min_c`, `max_c` and `step_k`."
            ) from None

    async def restore_c(self, value_c: float) -> None:
        label = self._register.label
        if not await self._holds(value_c) and self._log.may_try(label, value_c, RESTORE_TRIES):
            await self.write_c(value_c)
            self._log.note(label, value_c)
        # A gateway shows a new value only once its own bus has carried it.
        for attempt in range(READ_BACKS):
            await asyncio.sleep(attempt * self._unit.bus.timeout_s / 10)
            if await self._holds(value_c):
                self._log.confirm(label)
                return
        raise DeviceError(
            f"{self._unit}, {label}: it does not take back its old set-point of {value_c:g} °C. "
            "Check its mode and its lock."
        )
