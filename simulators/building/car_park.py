"""Simulated cars, at chargers that follow a current limit."""

from collections import deque
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from ems.control.plant import ChargerReadings
from ems.devices import ChargerStatus
from ems.models.limit_tree import PHASES
from ems.models.sessions import Session
from ems.series import HOUR_S, Bools, Floats
from ems.site.car_park import CarPark
from ems.site.schema import Simulation
from simulators.building.chargers import ChargingEquipment
from simulators.building.equipment import Flows
from simulators.building.surroundings import Surroundings

FULL_KWH = 1e-6
# A tapering car's current falls in these steps: under this many hours left at full power, to this share.
TAPER = ((0.4, 0.7), (0.25, 0.45), (0.12, 0.25), (0.04, 0.12))
LATEST_START_S = 1.5 * HOUR_S


class Visit(NamedTuple):
    number: int
    """Its place among the site's sessions."""
    session: Session
    """As it truly is, which may be shorter than the file has it."""
    one_phase: bool
    tapers: bool
    starts_s: float


class SimulatedCarPark(ChargingEquipment):
    """Arrays have a row for each charger. A car that finds every charger taken gets nothing."""

    def __init__(self, park: CarPark, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(park, options, rng)
        self.park, count = park, park.count
        self.visits: list[Visit | None] = [None] * count
        self.plugged = np.zeros(count, dtype=bool)
        self.session_ids = self.drivers = ("",) * count
        self.offered_a = np.full(count, park.max_a)
        self.left_kwh, self.session_kwh, self.total_kwh = np.zeros((3, count))
        self.stated_departure_s, self.stated_kwh = np.full((2, count), nan)
        self.sessions, self.wanted_kwh, self.turned_away = 0, 0.0, 0
        """Of those that have arrived since the start."""
        self._departure_s, self._starts_s = np.full((2, count), inf)
        self._own_phases = np.zeros((count, PHASES))
        self._tapers = np.zeros(count, dtype=bool)
        self._coming: deque[Visit] = deque()
        self._queued_until_s = self._now_s = -inf
        self._drawn_a, self._drawn_w, self._until_s = np.zeros(count), np.zeros(count), inf

    def look_ahead(self, around: Surroundings) -> None:
        (self._now_s, end_s), name = around.span_s, self.park.name
        self.chargers = self.park.chargers(around.site)
        self._rows = {charger: row for row, charger in enumerate(self.chargers.names)}
        if (sessions := around.inputs.sessions.get(name)) is not None:
            first, last = sessions.arrival_s.searchsorted([max(self._now_s, self._queued_until_s), end_s])
            rows = sessions.where(slice(first, last)).rows()
            self._coming.extend(
                self._visit(int(first) + place, session) for place, session in enumerate(rows)
            )
        self._queued_until_s = end_s
        self._settle()

    def _visit(self, number: int, session: Session) -> Visit:
        options = self.options
        phase, taper, late, early, delay, share = self.rng.random(6)
        if early < options.early_leaving:
            stay_s = (session.departure_s - session.arrival_s) * (0.3 + 0.5 * share)
            session = session._replace(departure_s=session.arrival_s + stay_s)
        starts_s = session.arrival_s + (late < options.late_starts) * delay * LATEST_START_S
        return Visit(number, session, phase < options.one_phase_cars, taper < options.tapering_cars, starts_s)

    def _settle(self) -> None:
        """Cars leave and come, and each draws what it now can."""
        now_s, before = self._now_s + 1e-3, list(self.visits)
        for row in np.flatnonzero(self._departure_s <= now_s):
            self.visits[row], self._departure_s[row], self._starts_s[row], self.left_kwh[row] = (
                None,
                inf,
                inf,
                0.0,
            )
        while self._coming and self._coming[0].session.arrival_s <= now_s:
            self._arrive(self._coming.popleft())
        if before != self.visits:
            self.plugged = np.isfinite(self._departure_s)
            self.session_ids = tuple(str(visit.number) if visit else "" for visit in self.visits)
            self.drivers = tuple(visit.session.driver if visit else "" for visit in self.visits)
        park, per_ampere_w = self.park, self.chargers.voltage_v * self._own_phases.sum(axis=1)
        accepted_a, next_kwh = np.full(park.count, park.max_a), np.zeros(park.count)
        for hours, share in TAPER if self._tapers.any() else ():
            step_kwh = self._tapers * hours * park.max_a * per_ampere_w / 1000
            is_under = self.left_kwh <= step_kwh + FULL_KWH
            accepted_a[is_under] = share * park.max_a
            next_kwh = np.where(is_under, next_kwh, np.maximum(next_kwh, step_kwh))
        draws = (self.left_kwh > FULL_KWH) & (self._starts_s <= now_s) & (self.offered_a >= park.min_a - 1e-9)
        self._drawn_a = np.where(draws, np.minimum(self.offered_a, accepted_a), 0.0)
        self._drawn_w = self._drawn_a * per_ampere_w
        drawing = self._drawn_w > 0
        changes_h = 1000 * (self.left_kwh - next_kwh)[drawing] / self._drawn_w[drawing]
        self._until_s = min(
            self._now_s + max(HOUR_S * changes_h.min(initial=inf), 1e-2),
            self._departure_s.min(),
            self._starts_s.min(where=self._starts_s > now_s, initial=inf),
            self._coming[0].session.arrival_s if self._coming else inf,
        )

    def _arrive(self, visit: Visit) -> None:
        session = visit.session
        self.sessions, self.wanted_kwh = self.sessions + 1, self.wanted_kwh + session.energy_kwh
        if session.departure_s <= self._now_s + 1e-3:
            return
        row = self._rows.get(session.charger)
        if row is None or self.visits[row]:
            free = [row for row, present in enumerate(self.visits) if present is None]
            if not free:
                self.turned_away += 1
                return
            row = free[0]
        self.visits[row], self.left_kwh[row], self.session_kwh[row] = visit, session.energy_kwh, 0.0
        self._departure_s[row], self._starts_s[row], self._tapers[row] = (
            session.departure_s,
            visit.starts_s,
            visit.tapers,
        )
        self.stated_departure_s[row], self.stated_kwh[row] = session.stated_departure_s, session.stated_kwh
        self._own_phases[row] = (self.chargers.grid_phase[row] >= 0) * ([1, 0, 0] if visit.one_phase else 1)

    def offer(self, rows: int | slice, current_a: Floats | float) -> None:
        self.offered_a[rows] = np.minimum(current_a, self.park.max_a)
        self._settle()

    def status(self, row: int) -> ChargerStatus:
        if (visit := self.visits[row]) is None:
            return ChargerStatus(plugged=False)
        session = visit.session
        stated = (
            None if isnan(value) else value for value in (session.stated_departure_s, session.stated_kwh)
        )
        return ChargerStatus(
            True, float(self.session_kwh[row]), session.driver or None, str(visit.number), *stated
        )

    def readings(self, reachable: Bools) -> ChargerReadings:
        return ChargerReadings(
            reachable=reachable,
            most_a=np.full(self.park.count, self.park.max_a),
            plugged=self.plugged,
            currents_a=self.own_currents_a,
            power_w=self.each_w,
            session_kwh=self.session_kwh.copy(),
            sessions=self.session_ids,
            drivers=self.drivers,
            stated_departure_s=self.stated_departure_s.copy(),
            stated_kwh=self.stated_kwh.copy(),
        )

    @property
    def steady_until_s(self) -> float:
        return self._until_s

    @property
    def own_currents_a(self) -> Floats:
        return self._drawn_a[:, None] * self._own_phases

    @property
    def each_w(self) -> Floats:
        return self._drawn_w

    @property
    def currents_a(self) -> Floats:
        return self.chargers.on_grid(self.own_currents_a).sum(axis=0)

    @property
    def power_w(self) -> float:
        return float(self._drawn_w.sum())

    @property
    def relays(self) -> Bools:
        return self._drawn_w > 0

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        delivered_kwh = float(self.total_kwh.sum())
        counts = {"sessions": self.sessions, "turned_away": self.turned_away}
        return {"cars": counts | {"wanted_kwh": self.wanted_kwh, "delivered_kwh": delivered_kwh}}

    def advance(self, hours: float) -> Flows:
        kwh = np.minimum(self._drawn_w * hours / 1000, self.left_kwh)
        self.left_kwh -= kwh
        self.session_kwh += kwh
        self.total_kwh += kwh
        self._now_s += hours * HOUR_S
        if self._now_s >= self._until_s - 1e-3:
            self._settle()
        return Flows(load_wh=1000 * float(kwh.sum()))
