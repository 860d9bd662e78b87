"""A plug that opens by its own protection stays open, until an operator acknowledges the alarm."""

from contextlib import suppress

from ems.devices import DeviceError, TripSensor
from ems.service.hardware.actuator import Switchboard
from ems.service.hardware.wiring import Endpoint


class TripLatch:
    """The plug itself remembers a trip until it is closed, so the latch outlives a restart."""

    def __init__(self, endpoint: Endpoint, board: Switchboard) -> None:
        self._device = endpoint.device if isinstance(endpoint.device, TripSensor) else None
        self._board, self._label, self._alarm_id = board, endpoint.label, f"tripped:{endpoint.label}"
        self.problem: str | None = None
        """While it is latched."""
        self._may_close = False

    async def blocks_closing(self) -> bool:
        if self._device is None or self.problem:
            return self.problem is not None
        if self._may_close:
            return False
        with (
            suppress(DeviceError),
            self._board.clock.held(),
        ):  # the write meets the same fault, and reports it
            if cause := (await self._device.read_trip()).value:
                self.problem = (
                    f"has opened by its own protection ({cause}), and stays open. Find the cause, and then "
                    "acknowledge the alarm to close it."
                )
                self._board.alarms.set(self._alarm_id, f"{self._label} {self.problem}")
        return self.problem is not None

    def note_closed(self) -> None:
        self._may_close = False

    def is_reset(self, closed_by_hand: bool) -> bool:
        alarm = self._board.alarms.active.get(self._alarm_id)
        if closed_by_hand or alarm is None or alarm.acknowledged:
            self.problem, self._may_close = None, not closed_by_hand
            self._board.alarms.set(self._alarm_id, None)
        return self.problem is None
