"""Reading a register map's measurements, in few requests."""

from collections.abc import Iterable, Sequence

from drivers.modbus.bus import RefusalError, Unit
from drivers.modbus.registers import Measure, Register

MOST_AT_ONCE = 64


class Words:
    """Registers as read. Neighbours share a request, so that a value goes with its sign and its exponent."""

    def __init__(self) -> None:
        self._cells: dict[tuple[str, int], int] = {}

    @classmethod
    async def read(cls, unit: Unit, measures: Sequence[Measure]) -> "Words":
        words = cls()
        for optional in (False, True):
            wanted = (part for measure in measures if measure.optional == optional for part in measure.parts)
            for run in _runs(wanted):
                try:
                    await words._fetch(unit, run)
                except RefusalError as refusal:
                    if not (optional and refusal.is_lasting):
                        raise
                    await words._fetch_each(unit, run)
        return words

    def of(self, register: Register) -> list[int] | None:
        keys = [(register.table, register.address + i) for i in range(register.count)]
        return [self._cells[key] for key in keys] if all(key in self._cells for key in keys) else None

    def value(self, measure: Measure) -> float | None:
        words = self.of(measure)
        if words is None or (value := measure.decode(words)) is None:
            return None
        if measure.exponent:
            exponent = measure.exponent.decode(self.of(measure.exponent) or [0x8000])
            if exponent is None or abs(exponent) > 10:
                return None
            value *= 10.0**exponent
        if not measure.negative_if:
            return value
        is_negative = any(flag.is_set(self.of(flag) or [0] * flag.count) for flag in measure.negative_if)
        return abs(value) * (-1 if is_negative != (measure.scale < 0) else 1) + 0.0

    async def _fetch(self, unit: Unit, run: Sequence[Register]) -> None:
        table, first = run[0].table, run[0].address
        words = await unit.read(table, first, max(part.address + part.count for part in run) - first)
        self._cells |= {(table, first + i): word for i, word in enumerate(words)}

    async def _fetch_each(self, unit: Unit, run: Sequence[Register]) -> None:
        for register in run if len(run) > 1 else ():
            try:
                await self._fetch(unit, [register])
            except RefusalError as refusal:
                if not refusal.is_lasting:
                    raise


def _runs(registers: Iterable[Register]) -> list[list[Register]]:
    """Only registers that touch are read together: many devices refuse a request that spans a gap."""
    runs: list[list[Register]] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        run = runs[-1] if runs else []
        touches = any(r.table == register.table and register.address <= r.address + r.count for r in run)
        if touches and register.address - run[0].address < MOST_AT_ONCE:
            run.append(register)
        else:
            runs.append([register])
    return runs
