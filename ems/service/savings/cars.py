"""What cars would have drawn if each were charged as soon as it came."""

from collections.abc import Mapping
from typing import Any

from ems.service.savings.baseline import Baseline, Step
from ems.site import Site
from ems.site.car_park import CarPark


class ChargedOnArrival(Baseline):
    """A car's need is known only at its end, so it is charged toward the expected one.

    What proves too much or too little is carried to later cars, so that over time both take the same energy.
    """

    method = "Cars charge at full power as they come, and take the same energy."

    def __init__(self, park: CarPark, site: Site) -> None:
        super().__init__(park, site)
        self._phase_w, self._phases = park.max_a * site.grid.voltage_v, min(park.phases, site.grid.phases)
        self._ahead_wh: dict[str, float] = {}
        """By charger: how much more its present car has been given than the real one."""
        self._carried_wh = 0.0

    def drawn_wh(self, step: Step) -> float:
        more_wh = 0.0
        for before, after in zip(step.before.chargers, step.after.chargers, strict=True):
            ahead_wh = self._ahead_wh.pop(after.name, 0.0)
            if after.arrival_s is None or after.arrival_s != before.arrival_s:
                self._carried_wh += ahead_wh
                continue
            real_wh = 1000 * (after.energy_kwh - before.energy_kwh)
            left_wh = 1000 * (after.expected_kwh - before.energy_kwh) - ahead_wh
            taken_wh = min(max(left_wh, 0.0), self._phase_w * (after.phases or self._phases) * step.hours)
            self._ahead_wh[after.name] = ahead_wh + taken_wh - real_wh
            more_wh += taken_wh - real_wh
        wanted_wh = max(step.drawn_wh + more_wh, 0.0)
        returned_wh = min(max(self._carried_wh, -wanted_wh), wanted_wh)
        self._carried_wh -= returned_wh
        return wanted_wh - returned_wh

    def memory(self) -> dict[str, Any]:
        return {"ahead_wh": dict(self._ahead_wh), "carried_wh": self._carried_wh}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._ahead_wh = {name: float(ahead_wh) for name, ahead_wh in memory["ahead_wh"].items()}
        self._carried_wh = float(memory["carried_wh"])
