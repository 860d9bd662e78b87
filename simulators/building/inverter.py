"""A simulated inverter that PV arrays and batteries share."""

from collections.abc import Mapping

from ems.models.limit_tree import Node
from simulators.building.battery import BatteryBank
from simulators.building.equipment import Equipment
from simulators.building.power import PvArray


class SharedInverter:
    """It keeps within its AC rating, first by clipping the PV and then by slowing the batteries."""

    def __init__(self, node: Node, assets: Mapping[str, Equipment]) -> None:
        members = [assets[name] for name in node.leaves]
        self._node = node
        self._arrays = [item for item in members if isinstance(item, PvArray)]
        self._banks = [item for item in members if isinstance(item, BatteryBank)]

    def settle(self, hours: float) -> None:
        """Set each member's share of what it would do alone, as a mean over that time."""
        pv_w = sum(array.unclipped_w for array in self._arrays)
        storage_w = sum(bank.unlimited_w(hours) for bank in self._banks)
        allowed_w = min(max(storage_w, -self._node.export_w), self._node.import_w + pv_w)
        for bank in self._banks:
            bank.inverter_share = allowed_w / storage_w if storage_w else 1.0
        for array in self._arrays:
            array.inverter_share = min((self._node.export_w + allowed_w) / pv_w, 1.0) if pv_w else 1.0
