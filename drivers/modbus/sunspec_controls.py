"""Writing SunSpec control models. A set-point is written each time, and a setting only when it differs."""

import asyncio
import logging

from drivers.modbus.bus import RefusalError
from drivers.modbus.sunspec_models import POINTS, Chain, Model
from drivers.modbus.wear import WriteLog
from ems.devices import DeviceError

READ_BACKS, TRIES = 3, 3

log = logging.getLogger(__name__)


class Controls:
    def __init__(self, chain: Chain) -> None:
        self._chain, self._writes = chain, chain.unit.bus.writes
        self._label = chain.unit.label
        self.history = WriteLog(chain.unit.bus.clock)

    async def set(self, model: Model, name: str, wanted: float) -> None:
        """A point that cannot be read may be write-only, or absent: it is tried once, and seldom again."""
        present = model.get(name)
        if present == wanted:
            self.history.confirm(name)
            return
        is_unknown = present is None or _may_be_counting_down(name, present, wanted)
        if not self.history.may_try(name, wanted, 1 if is_unknown else TRIES):
            return
        try:
            await model.write(**{name: wanted})
        except RefusalError as refusal:
            if not refusal.is_lasting:
                raise
            self.history.note(name, wanted)
            if present is not None:
                raise
            log.info("%s has no %s, and is controlled without it.", model.unit, name)
        else:
            self.history.note(name, wanted)

    def keep(self, name: str, original: float) -> None:
        self._writes.keep(self._label, name, original)

    def original(self, name: str) -> float | None:
        return self._writes.originals(self._label).get(name)

    def forget(self, name: str) -> None:
        self._writes.forget(self._label, name)

    async def verify(self, number: int, wanted: dict[str, float]) -> None:
        """A device that is not under remote control may take a write, and ignore it."""
        for attempt in range(READ_BACKS):
            await asyncio.sleep(attempt * self._chain.unit.bus.timeout_s / 10)
            now = await self._chain.read(number)
            ignored = [name for name in wanted if _is_ignored(now, name, wanted[name])]
            if not ignored:
                for name in (name for name in wanted if now.get(name) == wanted[name]):
                    self.history.confirm(name)
                return
        name = ignored[0]
        fix = "Write `revert_s = 0`." if "RvrtTms" in name else "Allow control over Modbus in its settings."
        raise DeviceError(f"{now.unit} did not keep {name} = {wanted[name]:g}, but {now.get(name)}. {fix}")


def _may_be_counting_down(name: str, value: float, wanted: float) -> bool:
    """Some devices show the time that is left."""
    return "RvrtTms" in name and 0 < value <= wanted


def _is_ignored(model: Model, name: str, wanted: float) -> bool:
    value = model.get(name)
    if value is None or _may_be_counting_down(name, value, wanted):
        return False
    is_percent = POINTS[model.number][name].factor_offset is not None
    return abs(value - wanted) > (1 if is_percent else 0)
