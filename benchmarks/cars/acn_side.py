"""ACN-Sim, in its own environment, keeping the score: EVENTS.json.gz LIMIT_KW.

In each period it prints the cars that are plugged in, and reads the current for each station, as JSON lines.
"""

import gzip
import json
import sys
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

from acnportal import acnsim, algorithms

PERIOD_MINUTES, VOLTS = 5, 208


class Remote(algorithms.BaseAlgorithm):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.max_recompute, self._network = 1, network

    def schedule(self, active_sessions: Any) -> dict[str, list[float]]:
        plugged = map(self._network.get_ev, self._network.station_ids)
        cars = [
            car
            and [
                car.session_id,
                car.estimated_departure,
                car.requested_energy,
                car.energy_delivered,
                bool(car.fully_charged),
            ]
            for car in plugged
        ]
        print(json.dumps({"period": self.interface.current_time, "cars": cars}), flush=True)
        return {
            station: [amps]
            for station, amps in zip(self._network.station_ids, json.loads(input()), strict=True)
        }


def main(events: Path, limit_kw: float) -> None:
    warnings.simplefilter("ignore")
    queue = acnsim.EventQueue.from_json(json.loads(gzip.decompress(events.read_bytes())))
    stations = acnsim.sites.caltech_acn().station_ids
    network = acnsim.sites.simple_acn(stations, voltage=VOLTS, aggregate_cap=limit_kw)
    print(json.dumps({"stations": len(stations)}), flush=True)
    start = datetime.fromisoformat("2019-03-01T00:00-08:00")
    simulator = acnsim.Simulator(network, Remote(network), queue, start, period=PERIOD_MINUTES, verbose=False)
    simulator.run()
    score = {
        "demand_met": acnsim.proportion_of_energy_delivered(simulator),
        "peak_kw": acnsim.aggregate_power(simulator).max(),
    }
    print(json.dumps(score), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
