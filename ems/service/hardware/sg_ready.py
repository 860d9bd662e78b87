"""SG-Ready contacts. Closed together they force a heat pump on, so one opens before the other closes."""

from ems.service.hardware.actuator import Switchboard
from ems.service.hardware.outlet import Outlet, Witnesses
from ems.service.hardware.wiring import Endpoint

LOOK_S = 2.0
ADVICE = "An SG-Ready contact must be open after a mains cut. Set its switch to start off."


class SgReadyContact(Outlet):
    other: "SgReadyContact"

    def __init__(self, endpoint: Endpoint, board: Switchboard, witnesses: Witnesses) -> None:
        super().__init__(endpoint, board, "off", witnesses)

    def command(self, power_w: float | None) -> None:
        """It takes no watts, so all that it can do is leave the heat pump to its own control."""
        self.want(False)

    def request(self, closed: bool) -> None:
        """It opens again if the other was closed by hand, or by a mains cut."""
        other = self.other
        is_in_the_way = other.wanted is False and other.obeyed(self._board.clock.now()) is False
        self.want(closed and not (self.wanted and self.settled and is_in_the_way))

    @property
    def _is_open(self) -> bool:
        return self.wanted is False and self.settled and self.obeyed(self._board.clock.now()) is not False

    async def _send(self) -> bool:
        while self.wanted and not self.other._is_open:
            await self._board.pause(LOOK_S)
        return await super()._send()
