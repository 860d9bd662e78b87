"""A simulated room or tank."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ems.control.plant import ThermostatOrder
from ems.devices import Setpoints
from ems.models.schedule import occurrences, piecewise
from ems.models.thermal import Envelope, Wall
from ems.series import DAY_S, HOUR_S, Bools, Floats
from ems.site.schema import Simulation
from ems.site.zone import Zone
from simulators.building.equipment import NO_RELAYS, Equipment, Flows
from simulators.building.surroundings import Surroundings

THERMOSTAT_BAND_K = 0.5
# An SG-Ready heat pump that is asked to boost raises its set-point by this much.
ROOM_BOOST_K, TANK_BOOST_K = 2.0, 8.0
# An open window adds this many times the room's whole heat loss, for a time in this range.
WINDOW_LOSS, WINDOW_OPEN_S = 3.0, (300.0, 1800.0)
FURNITURE_TAU_S = 1800.0
# A tap gives 10 litres a minute, warmed by 40 K. This share of draws are baths, and this many times as large.
TAP_W, BATH_SHARE, BATH_SIZE = 28_000.0, 0.1, 2.5
MAINS_WATER_C = 10.0

Span = tuple[float, float, float]
"""Its start, its end, and a value."""


class ThermalZone(Equipment):
    """Its own thermostat keeps to the edges of the comfort band."""

    def __init__(self, zone: Zone, options: Simulation, rng: np.random.Generator) -> None:
        super().__init__(zone, options, rng)
        self.zone = zone
        self.nodes_c = np.zeros(0)
        self.envelope = self._true_envelope() if options.model_error else zone.envelope
        self._output_error, self._gain_error = self.model_error(0.5), self.model_error()
        self._thermostat_w = 0.0
        self._relay_closed = False
        self._order: ThermostatOrder | None = None
        self._discretise = lru_cache(16)(self._discretise_anew)

    def _true_envelope(self) -> Envelope:
        """Other resistances and capacities than the site file's. A room also has furniture that it omits."""
        given, resistance, capacity = self.zone.envelope, self.model_error(), self.model_error()
        walls = [
            Wall(
                wall.c_j_per_k * self.model_error(),
                wall.outer_k_per_w * resistance,
                wall.inner_k_per_w * resistance,
            )
            for wall in given.walls
        ]
        if not self.zone.tank:
            furniture_j_per_k = self.options.model_error * given.air_j_per_k
            walls.append(Wall(furniture_j_per_k, 1e6, FURNITURE_TAU_S / furniture_j_per_k))
        direct = given.direct_k_per_w and given.direct_k_per_w * resistance
        return Envelope(given.air_j_per_k * capacity, direct, tuple(walls))

    def _discretise_anew(self, step_s: float, window_open: bool) -> tuple[Floats, Floats, Floats]:
        envelope = self.envelope
        if window_open:
            closed_w_per_k = 1 / envelope.direct_k_per_w if envelope.direct_k_per_w else 0.0
            open_w_per_k = closed_w_per_k + WINDOW_LOSS * envelope.heat_loss_w_per_k
            envelope = replace(envelope, direct_k_per_w=1 / open_w_per_k)
        return envelope.discretise(step_s)

    def changes_s(self, around: Surroundings) -> Floats:
        (start_s, end_s), tank, rng = around.span_s, self.zone.tank, self.rng
        self._draws: list[Span] = [
            self._draw(*span_s, draw.energy_wh)
            for draw in (tank.draws if tank else ())
            for span_s in occurrences(draw.daily, around.site.tz, start_s, end_s)
        ]
        self._windows: list[Span] = []
        if self.options.windows_per_day and not tank:
            count = rng.poisson(self.options.windows_per_day * (end_s - start_s) / DAY_S)
            opens_s = rng.uniform(start_s, end_s, count).round()
            self._windows = [(time_s, time_s + round(rng.uniform(*WINDOW_OPEN_S)), 1.0) for time_s in opens_s]
        surprises = self._windows + (self._draws if self.options.draw_variation else [])
        return np.array([time_s for span in surprises for time_s in span[:2]])

    def _draw(self, opens_s: float, closes_s: float, energy_wh: float) -> Span:
        """As the site file has it, a steady flow. In truth, a tap that runs for some minutes."""
        if variation := self.options.draw_variation:
            energy_wh *= 1 + variation * self.rng.uniform(-1, 1)
            energy_wh *= BATH_SIZE if self.rng.random() < BATH_SHARE else 1.0
            opens_s = round(self.rng.uniform(opens_s, closes_s))
            closes_s = opens_s + np.ceil(energy_wh / TAP_W * HOUR_S + 1e-9)
        return opens_s, closes_s, energy_wh * HOUR_S / (closes_s - opens_s)

    def look_ahead(self, around: Surroundings) -> None:
        zone, outdoor_c = self.zone, around.outdoor_c
        self._around_c = np.full(around.rows, zone.tank.room_c) if zone.tank else outdoor_c
        self._gain_w = (zone.gain_w + zone.solar_m2 * around.irradiance_w_m2) * self._gain_error
        self._draw_w = np.zeros(around.rows)
        for draw in self._draws:
            self._draw_w += piecewise([draw], 0.0, *around.span_s).mean_over(around.edges_s)
        self._window_open = piecewise(self._windows, 0.0, *around.span_s).mean_over(around.edges_s) > 0.5
        self._heating_cop = zone.heating_cop(outdoor_c) * self._output_error
        self._cooling_cop = zone.chilling_cop(outdoor_c) * self._output_error
        # At each row's end, the tighter of the bands on either side holds. Where they do not overlap, warmth.
        self._min_c = np.max(self._band_edge_c(around, 0), axis=0)
        self._max_c = np.maximum(np.min(self._band_edge_c(around, 1), axis=0), self._min_c)

    def _band_edge_c(self, around: Surroundings, side: int) -> Floats:
        """Shape (2, rows): the band's lower or upper edge, just before and just after each row's end."""
        zone, span_s = self.zone, (around.span_s[0], around.span_s[1] + HOUR_S)
        spans = [
            (*times_s, zone.band_c(period)[side])
            for period in zone.comfort
            for times_s in occurrences(period.daily, around.site.tz, *span_s)
        ]
        bookings = around.inputs.bookings.get(zone.name, ())
        spans += [(booking.start_s, booking.end_s, zone.band_c(zone.booked)[side]) for booking in bookings]
        edge = piecewise(spans, zone.band_c()[side], *span_s)
        ends_s = around.edges_s[1:]
        return edge.values[
            [edge.start_s.searchsorted(ends_s, "left") - 1, edge.start_s.searchsorted(ends_s, "right") - 1]
        ]

    def expose(self, row: int) -> None:
        self._row = row
        if not len(self.nodes_c):
            self.nodes_c = self.envelope.steady_c(self.zone.start_c, self._around_c[row])
        self._regulate()

    def set_thermostat(self, order: ThermostatOrder | None) -> None:
        """None is the programme that it came with."""
        self._order = order
        self._regulate()

    @property
    def setpoints(self) -> Setpoints:
        """Those that its own control works to."""
        (low_c, high_c), order = self.band_c, self._order
        if order and self.zone.sg_ready:
            boost_k = TANK_BOOST_K if self.zone.tank else ROOM_BOOST_K
            shift_k = {"block": -np.inf, "normal": 0.0, "boost": boost_k}[order.request]
            low_c, high_c = low_c + shift_k, high_c - shift_k * (not self.zone.heat_w or shift_k < 0)
        elif order:
            low_c, high_c = order.setpoints.heating_c or low_c, order.setpoints.cooling_c or high_c
        return Setpoints(low_c if self.zone.heat_w else None, high_c if self.zone.cool_w else None)

    def _regulate(self) -> None:
        air_c, setpoints = self.temperature_c, self.setpoints
        low_c, high_c = setpoints.heating_c, setpoints.cooling_c
        if low_c is not None and air_c < low_c + THERMOSTAT_BAND_K * (self._thermostat_w > 0):
            self._thermostat_w = self.zone.heat_w
        elif high_c is not None and air_c > high_c - THERMOSTAT_BAND_K * (self._thermostat_w < 0):
            self._thermostat_w = -self.zone.cool_w
        else:
            self._thermostat_w = 0.0
        self._cut_out()

    def follow(self, setpoint_w: float | None) -> None:
        self.setpoint_w, self._relay_closed = setpoint_w, False

    def switch(self, on: bool) -> None:
        self.setpoint_w, self._relay_closed = 0.0, on
        self._cut_out()

    def _cut_out(self) -> None:
        """A heater behind a closed relay runs flat out, until its own thermostat finds it too hot."""
        if self._relay_closed:
            full_w = self.traits.on_setpoint_w
            self.setpoint_w = None if full_w > 0 and self.temperature_c > self.zone.highest_c else full_w

    @property
    def temperature_c(self) -> float:
        return float(self.nodes_c[0])

    @property
    def band_c(self) -> tuple[float, float]:
        return float(self._min_c[self._row]), float(self._max_c[self._row])

    @property
    def discomfort_k(self) -> float:
        (low_c, high_c), tank = self.band_c, self.zone.tank
        if tank and tank.hot_cycle_days:  # the heat of a hygiene cycle is wanted
            high_c = max(high_c, self.zone.highest_c)
        return max(low_c - self.temperature_c, self.temperature_c - high_c, 0.0)

    @property
    def _signed_w(self) -> float:
        """Electric power, negative while it cools."""
        wanted_w = self._thermostat_w if self.setpoint_w is None else self.setpoint_w
        if wanted_w and not self.zone.modulating:
            wanted_w *= np.inf
        return min(max(wanted_w, -self.zone.cool_w), self.zone.heat_w)

    @property
    def power_w(self) -> float:
        return abs(self._signed_w)

    def advance(self, hours: float) -> Flows:
        row, signed_w = self._row, self._signed_w
        cop = (self._heating_cop if signed_w > 0 else self._cooling_cop)[row]
        transition, per_w, per_k = self._discretise(hours * HOUR_S, bool(self._window_open[row]))
        heat_w = signed_w * cop + (self._gain_w[row] - self._draw_w[row])
        before_c = self.temperature_c
        self.nodes_c = transition @ self.nodes_c + per_w * heat_w + per_k * self._around_c[row]
        if self._draw_w[row]:  # a tap cannot take a tank under the water that refills it
            self.nodes_c[0] = max(self.nodes_c[0], min(before_c, MAINS_WATER_C))
        return Flows(load_wh=hours * abs(signed_w), discomfort_kh=hours * self.discomfort_k)

    @property
    def relays(self) -> Bools:
        return NO_RELAYS if self.zone.modulating else np.array([self.power_w > 0])
