"""Moves the simulated building on step by step, and keeps what truly happened."""

import numpy as np

from ems.reports.results import Run
from ems.series import HOUR_S, Floats
from simulators.building import Building
from simulators.building.equipment import NO_RELAYS

# Enough to draw, and it keeps a large fleet's year in memory.
LAPTOPS_KEPT = 30


class RunRecorder:
    def __init__(self, building: Building, edges_s: Floats) -> None:
        self._building, self._edges_s, self._step = building, edges_s, 0
        steps, assets, rooms = len(edges_s) - 1, building.assets, building.classrooms
        self._totals_wh = np.zeros((steps + 1, 3))
        self._drawn_wh = {
            name: np.zeros(steps + 1)
            for name, item in assets.items()
            if item.traits.switchable or item.traits.storage
        }
        self._stores = {name: item.traits.storage for name, item in assets.items() if item.traits.storage}
        self._soc = {name: np.zeros(steps) for name in self._stores}
        self._laptop_soc = {
            name: np.zeros((steps, min(len(room.soc), LAPTOPS_KEPT))) for name, room in rooms.items()
        }
        self._temperature_c = {
            name: np.zeros(steps) for name, item in assets.items() if item.traits.has_temperature
        }
        self._on, self._switchings, self._min_soc = self._outlets(), 0, np.inf
        self._start_wh = self._stored_wh()

    def _outlets(self) -> np.ndarray:
        return np.concatenate([NO_RELAYS, *(item.relays for item in self._building.assets.values())])

    def _stored_wh(self) -> float:
        return sum(item.stored_wh for item in self._building.assets.values())

    def _figures(self) -> dict[str, dict[str, float]]:
        totals: dict[str, dict[str, float]] = {}
        for item in self._building.assets.values():
            for group, figures in item.figures.items():
                totals[group] = {
                    key: totals.get(group, {}).get(key, 0) + value for key, value in figures.items()
                }
        return totals

    def advance(self) -> None:
        building, step, on = self._building, self._step, self._outlets()
        self._switchings += int(np.count_nonzero(on != self._on))
        self._on, self._step = on, step + 1
        building.advance_to(float(self._edges_s[step + 1]))
        totals = building.totals
        self._totals_wh[step + 1] = totals.pv_wh, totals.load_wh, totals.storage_wh
        for name, drawn_wh in self._drawn_wh.items():
            drawn_wh[step + 1] = totals.drawn_wh[name]
        for name, soc in self._soc.items():
            charges = building.assets[name].charges
            soc[step], self._min_soc = charges.mean(), min(self._min_soc, charges.min())
        for name, laptop_soc in self._laptop_soc.items():
            laptop_soc[step] = building.assets[name].charges[:LAPTOPS_KEPT]
        for name, temperature_c in self._temperature_c.items():
            temperature_c[step] = building.assets[name].temperature_c

    def result(self, solve_s: list[float], missed_wh: float = 0.0) -> Run:
        hours, totals, stores = np.diff(self._edges_s) / HOUR_S, self._building.totals, self._stores
        pv_w, load_w, storage_w = np.diff(self._totals_wh, axis=0).T / hours
        return Run(
            pv_w=pv_w,
            load_w=load_w,
            storage_w=storage_w,
            drawn_w={name: np.diff(drawn_wh) / hours for name, drawn_wh in self._drawn_wh.items()},
            soc=self._soc,
            laptop_soc=self._laptop_soc,
            temperature_c=self._temperature_c,
            min_soc=float(self._min_soc) if self._soc else None,
            switchings=self._switchings + sum(room.switchings for room in self._building.classrooms.values()),
            unserved_kwh=(totals.unserved_wh + missed_wh) / 1000,
            stored_change_kwh=(self._stored_wh() - self._start_wh) / 1000,
            wear_cost=sum(
                (s.wear_per_kwh * totals.discharged_wh[name] / 1000 for name, s in stores.items()),
                0.0,
            ),
            cycle_life_used={
                name: totals.discharged_wh[name] / (s.capacity_wh * s.cycles) for name, s in stores.items()
            },
            discomfort_kh=totals.discomfort_kh,
            solve_s=solve_s,
            figures=self._figures(),
        )
