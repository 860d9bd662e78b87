"""What the building needs of equipment whose members are each given a current."""

from ems.control.plant import ChargerReadings
from ems.devices import ChargerStatus
from ems.series import Bools, Floats
from simulators.building.equipment import Equipment


class ChargingEquipment(Equipment):
    """Arrays have a row for each member."""

    offered_a: Floats
    total_kwh: Floats
    """What each has ever given."""

    def offer(self, rows: int | slice, current_a: Floats | float) -> None:
        raise NotImplementedError

    @property
    def own_currents_a(self) -> Floats:
        """Shape (members, 3), in each one's own order of phases."""
        raise NotImplementedError

    @property
    def each_w(self) -> Floats:
        raise NotImplementedError

    def status(self, row: int) -> ChargerStatus:
        raise NotImplementedError

    def readings(self, reachable: Bools) -> ChargerReadings:
        """All at once, for speed."""
        raise NotImplementedError
