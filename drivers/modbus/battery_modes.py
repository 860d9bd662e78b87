"""A battery that is put into modes through the registers that its map lists."""

from collections.abc import Awaitable, Callable

from drivers.link import check_finite
from drivers.modbus.bus import RefusalError, Unit
from drivers.modbus.registers import ModeRegister, ModeValue, Register
from drivers.modbus.wear import WriteLog
from ems.devices import BatteryMode, DeviceError

TRIES = 3


class BatteryModes:
    """`read_surplus_w` gives what the inverter's own meter would export if the battery rested."""

    def __init__(
        self, unit: Unit, registers: tuple[ModeRegister, ...], read_surplus_w: Callable[[], Awaitable[float]]
    ) -> None:
        self._unit, self._registers, self._read_surplus_w = unit, registers, read_surplus_w
        self._writes, self._history = unit.bus.writes, WriteLog(unit.bus.clock)
        self._mode: BatteryMode | None = None
        # Where hold is the command "stop" and a setting, there is no timer to restart.
        self._hold_lapses = any(register.timed and register.hold != 0 for register in registers)
        self.take_watts = any(register.charge in ("watts", "grid") for register in registers)
        can_discharge = any(register.discharge in ("watts", "grid") for register in registers)
        self.modes = frozenset(("self-use", "hold", "charge", *["discharge"] * can_discharge))

    async def set_power_w(self, power_w: float) -> None:
        if power_w < 0:
            await self.set_mode("discharge" if "discharge" in self.modes else "self-use", -power_w)
        else:
            await self.set_mode("charge" if power_w else "hold", power_w, from_grid=True)

    async def set_mode(self, mode: BatteryMode, power_w: float = 0.0, from_grid: bool = False) -> None:
        self._unit.bus.check_writable()
        check_finite(power_w)
        if mode not in self.modes:
            raise DeviceError(f"{self._unit} has no mode '{mode}'.")
        values = {register: register.value(mode, from_grid) for register in self._registers}
        is_timed = mode != "self-use" and (mode != "hold" or self._hold_lapses)
        is_new, self._mode = mode != self._mode, None
        for register, value in values.items():
            if value is None or value == "keep" or (register.timed and not (is_timed or is_new)):
                continue
            words = register.encode(await self._resolve(value, mode, power_w))
            await (self._write(register, words) if register.timed else self._set(register, words, value))
        # Last, or a limit would be lifted while the old mode is still forced.
        for register, value in values.items():
            if value is None and not register.timed and (is_new or register.label in self._originals):
                await self._restore(register)
        self._mode = mode

    async def release(self) -> None:
        """One register that refuses does not keep the others from being put back."""
        self._unit.bus.check_writable()
        self._mode, was_changed, refusals = None, bool(self._originals), []
        commands = [r for r in self._registers if r.timed and r.self_use not in (None, "keep")]
        for register in commands + [r for r in reversed(self._registers) if not r.timed]:
            try:
                if register.timed:
                    value = await self._resolve(register.self_use, "self-use", 0.0)
                    await self._write(register, register.encode(value))
                else:
                    await self._restore(register)
            except RefusalError as refusal:
                # One that was never put under remote control may refuse commands, and needs none.
                needs_remote_control = len(commands) < len(self._registers)
                if was_changed or not (refusal.is_lasting and register.timed and needs_remote_control):
                    refusals.append(refusal)
        if refusals:
            raise refusals[0]

    @property
    def _originals(self) -> dict[str, list[int]]:
        return self._writes.originals(self._unit.label)

    async def _resolve(self, value: ModeValue | None, mode: BatteryMode, power_w: float) -> float:
        if isinstance(value, Register):
            if (copied := value.decode(await self._read(value))) is None:
                raise DeviceError(f"{self._unit}: {value.label} is not available. It may be asleep.")
            return copied
        if value in ("surplus", "grid"):
            surplus_w = await self._read_surplus_w()
            battery_w = {"charge": power_w, "discharge": -power_w}.get(mode, max(surplus_w, 0.0))
            return abs(battery_w) if value == "surplus" else battery_w - surplus_w
        return value if isinstance(value, int | float) else power_w

    async def _set(self, register: ModeRegister, words: list[int], value: ModeValue) -> None:
        present = await self._read(register)
        if present == words:
            self._history.confirm(register.label)
            return
        if not isinstance(value, str) and not self._history.may_try(register.label, words, TRIES):
            raise DeviceError(
                f"{self._unit} does not keep {register.label} = {register.decode(words)}. Allow control over "
                "Modbus in its settings, and let nothing else control the battery."
            )
        if register.label not in self._originals:
            self._writes.keep(self._unit.label, register.label, await self._normal(register, present))
        await self._write(register, words)
        self._history.note(register.label, words)

    async def _restore(self, register: ModeRegister) -> None:
        present = await self._read(register)
        original = self._originals.get(register.label) or await self._normal(register, present)
        if original != present:
            await self._write(register, original)
        self._history.confirm(register.label)
        self._writes.forget(self._unit.label, register.label)

    async def _normal(self, register: ModeRegister, present: list[int]) -> list[int]:
        """What is there, unless it is a hold or a forced mode whose record was lost."""
        normal = register.self_use if isinstance(register.self_use, int | float) else register.default
        forced = (
            v for v in (register.hold, register.charge, register.discharge) if isinstance(v, int | float)
        )
        if normal is None or present not in map(register.encode, forced):
            return present
        return register.encode(await self._resolve(normal, "self-use", 0.0))

    async def _read(self, register: Register) -> list[int]:
        return await self._unit.read(register.table, register.address, register.count)

    async def _write(self, register: ModeRegister, words: list[int]) -> None:
        await self._unit.write(register.table, register.address, words)
