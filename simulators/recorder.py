"""Moves the simulated building on step by step, and keeps what truly happened."""

import numpy as np

from ems.reports.results import Run
from ems.series import HOUR_S, Floats
from simulators.building import Building

# Enough to draw, and it keeps a large fleet's year in memory.
LAPTOPS_KEPT = 30


class Recorder:
    def __init__(self, building: Building, edges_s: Floats) -> None:
        self._building, self._edges_s, self._step = building, edges_s, 0
        steps, rooms = len(edges_s) - 1, building.classrooms
        self._totals_wh = np.zeros((steps + 1, 3))
        self._drawn_wh = {
            name: np.zeros(steps + 1)
            for name in (*rooms, *building.batteries, *building.rooms, *building.appliances)
        }
        self._soc = {name: np.zeros(steps) for name in (*rooms, *building.batteries)}
        self._laptop_soc = {
            name: np.zeros((steps, min(len(room.soc), LAPTOPS_KEPT))) for name, room in rooms.items()
        }
        self._temperature_c = {name: np.zeros(steps) for name in building.rooms}
        self._on, self._switchings, self._min_soc = self._outlets(), 0, np.inf
        self._start_wh = self._stored_wh()

    def _outlets(self) -> np.ndarray:
        building = self._building
        relays = [room.power_w > 0 for room in building.rooms.values() if not room.zone.modulating]
        relays += [load.power_w > 0 for load in building.appliances.values()]
        relays += [circuit.setpoint_w != 0 for circuit in building.circuits.values()]
        return np.concatenate(
            [*(room.on for room in building.classrooms.values()), np.array(relays, dtype=bool)]
        )

    def _stored_wh(self) -> float:
        rooms, batteries = self._building.classrooms.values(), self._building.batteries.values()
        laptops_wh = sum(
            float(room.soc @ room.capacity_share) * room.fleet.battery.capacity_wh for room in rooms
        )
        return laptops_wh + sum(battery.soc * battery.battery.capacity_wh for battery in batteries)

    def advance(self) -> None:
        building, step, on = self._building, self._step, self._outlets()
        self._switchings += int(np.count_nonzero(on != self._on))
        self._on, self._step = on, step + 1
        building.advance_to(float(self._edges_s[step + 1]))
        totals = building.totals
        self._totals_wh[step + 1] = totals.pv_wh, totals.load_wh, totals.storage_wh
        for name, drawn_wh in self._drawn_wh.items():
            drawn_wh[step + 1] = totals.drawn_wh[name]
        for name, classroom in building.classrooms.items():
            self._soc[name][step], self._laptop_soc[name][step] = (
                classroom.soc.mean(),
                classroom.soc[:LAPTOPS_KEPT],
            )
            self._min_soc = min(self._min_soc, classroom.soc.min())
        for name, battery in building.batteries.items():
            self._soc[name][step], self._min_soc = battery.soc, min(self._min_soc, battery.soc)
        for name, room in building.rooms.items():
            self._temperature_c[name][step] = room.temperature_c

    def result(self, solve_s: list[float], missed_wh: float = 0.0) -> Run:
        hours, totals, site = np.diff(self._edges_s) / HOUR_S, self._building.totals, self._building.site
        pv_w, load_w, storage_w = np.diff(self._totals_wh, axis=0).T / hours
        life_wh = {f.name: f.count * f.battery.capacity_wh * f.curve.cells.cycles for f in site.fleet}
        life_wh |= {b.name: b.capacity_wh * b.cycles for b in site.battery}
        return Run(
            pv_w=pv_w,
            load_w=load_w,
            storage_w=storage_w,
            drawn_w={name: np.diff(drawn_wh) / hours for name, drawn_wh in self._drawn_wh.items()},
            soc=self._soc,
            laptop_soc=self._laptop_soc,
            temperature_c=self._temperature_c,
            min_soc=float(self._min_soc) if self._soc else None,
            switchings=self._switchings,
            unserved_kwh=(totals.unserved_wh + missed_wh) / 1000,
            stored_change_kwh=(self._stored_wh() - self._start_wh) / 1000,
            wear_cost=sum(
                (s.wear_per_kwh * totals.discharged_wh[s.name] / 1000 for s in site.fleet + site.battery),
                0.0,
            ),
            cycle_life_used={name: totals.discharged_wh[name] / wh for name, wh in life_wh.items()},
            discomfort_kh=totals.discomfort_kh,
            solve_s=solve_s,
        )
