"""Fits a room's RC model and its gains to its own history, by least error in forecasts some hours ahead.

The model has an air node, which leaks to outdoors, and a mass between the two. It is written per unit
of the air's heat capacity, so that it can be fitted with no meter, from the stretches in which the room
drifts freely. Occupants and the sun warm the mass as well as the air, and the mass gives that back over
the next hours. Only the rates are searched: for given rates, the gains follow by linear least squares.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ems.models.thermal import Envelope, Wall, free_response_c, one_node
from ems.series import DAY_S, HOUR_S, Bools, Floats, Ints

FIT_HORIZON_H = 12.0
# A row counts half as much for each of these that it lies in the past, so that the fit follows the season.
HALF_LIFE_S = 14 * DAY_S
# Time constants in hours: of the air against outdoors and against the mass, and of the mass against the air
# and against outdoors.
USUAL_TAU_H = (20.0, 1.0, 20.0, 150.0)
LEAST_TAU_H, MOST_TAU_H = (0.5, 0.1, 2.0, 5.0), (2000.0, 100.0, 40.0, 5000.0)
# How much the usual values, and gains of zero, weigh against the data, in K of rms error.
# How quick the air is differs most between rooms, so the first row holds only the ratio of its two rates.
RATE_PRIOR_K = np.array([[0.04, -0.04, 0, 0], [0, 0.015, 0, 0], [0, 0, 0.06, 0], [0, 0, 0, 0.02]])
GAIN_PRIOR_H = 0.02
# The same for an even split of each gain between the air and the mass. A room that is always heated or cooled
# while it is occupied shows only the mass's part, in the hours after.
SPLIT_PRIOR_H = 0.03
# With no meter, only the hours after heating or cooling stops show how the room answers to it. Unless they
# count this much more, the quiet hours make the air seem slow and the mass far away.
STOP_WEIGHT, STOP_FADES_H = 20.0, 1.0
# An error beyond this, such as from an open window, counts less.
OUTLIER_K = 1.0
BIAS_HALF_LIFE_S, BIAS_PRIOR_H = DAY_S, 6.0
MOST_FORECASTS = 200
FULL_SUN_W_M2 = 1000.0
# A fit's unknowns: the `gain_terms`, the `stored_terms`, the usual heat, and the mass's start.
OCCUPANTS, SUN, STORED_OCCUPANTS, STORED_SUN = 1, [2, 3, 4, 5], 6, 7
GAINS, UNKNOWNS = 8, 10


def gain_terms(middles_s: Floats, sun_w_m2: Floats, occupied: Floats) -> Floats:
    """Shape (rows, 6): a steady gain, occupants, and the sun in each quarter of the day."""
    quarters = np.cos(2 * np.pi * (middles_s[:, None] / DAY_S - np.arange(4) / 4)).clip(0.0) ** 2
    return np.column_stack([np.ones_like(middles_s), occupied, quarters * sun_w_m2[:, None] / FULL_SUN_W_M2])


def mass_lag_h(taus_h: tuple[float, ...]) -> float:
    """The mass's time constant while the air is held."""
    return 1 / (1 / taus_h[2] + 1 / taus_h[3])


def _lagged(values: Floats, per_row: float) -> Floats:
    """A first-order lag along the first axis, from 0. `per_row` is a row's length in time constants."""
    lagged, reach = -np.expm1(-per_row) * values, 1
    while reach < len(lagged):  # each pass doubles the number of rows that a row has absorbed
        lagged[reach:] += np.exp(-per_row * reach) * lagged[:-reach]
        reach *= 2
    return lagged


@dataclass(frozen=True, eq=False)
class RoomLog:
    """Rows of equal length. Arrays have shape (rows,), and NaN is unknown."""

    start_s: Floats
    air_c: Floats
    """At each row's start. The others are means over the row."""
    outdoor_c: Floats
    sun_w_m2: Floats
    occupied: Floats
    heat_w: Floats
    """Thermal, and negative for cooling. Without a meter it is known only where it is 0."""

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, rows: slice) -> "RoomLog":
        return RoomLog(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def step_h(self) -> float:
        return float(self.start_s[1] - self.start_s[0]) / HOUR_S

    @cached_property
    def terms(self) -> Floats:
        return gain_terms(self.start_s + self.step_h * HOUR_S / 2, self.sun_w_m2, self.occupied)

    @cached_property
    def usable(self) -> Bools:
        """The rows whose inputs and whose temperatures at both ends are known."""
        return np.isfinite(
            self.air_c
            + np.append(self.air_c[1:], np.nan)
            + self.outdoor_c
            + self.heat_w
            + self.terms.sum(axis=1)
        )

    @cached_property
    def _surroundings_c(self) -> Floats:
        """Shape (2, rows - 1): the air and the outdoors, as means over each row, with gaps bridged."""
        air_c, outdoor_c = (
            np.interp(self.start_s, self.start_s[np.isfinite(c)], c[np.isfinite(c)])
            for c in (self.air_c, self.outdoor_c)
        )
        return np.array([(air_c[:-1] + air_c[1:]) / 2, outdoor_c[:-1]])

    def stored_terms(self, taus_h: tuple[float, ...]) -> Floats:
        """Shape (rows, 2): the occupants and the sun, lagged by the mass. A gap has their usual values."""
        sources = np.column_stack([self.occupied, self.sun_w_m2 / FULL_SUN_W_M2])
        known = np.isfinite(sources)
        usual = np.nansum(sources, axis=0) / np.maximum(known.sum(axis=0), 1)
        return usual + _lagged(np.where(known, sources - usual, 0.0), self.step_h / mass_lag_h(taus_h))

    def mass_c(self, taus_h: tuple[float, ...]) -> Floats:
        """At each row's start. It lags behind the measured air and the outdoors, and starts as settled."""
        rates = 1 / np.array(taus_h[2:])
        settled_c = rates @ self._surroundings_c / rates.sum()
        return settled_c[0] + np.append(0.0, _lagged(settled_c - settled_c[0], self.step_h * rates.sum()))


@dataclass(frozen=True)
class RoomFit:
    taus_h: tuple[float, ...]
    """As in `USUAL_TAU_H`."""
    gains_k_per_h: tuple[float, ...]
    """For each of `gain_terms`, and then of `stored_terms`."""
    k_per_wh: float
    """One over the air's heat capacity. 0 if the log has no known heat."""

    def envelope(self, air_j_per_k: float) -> Envelope:
        leak_s, coupling_s, mass_s, mass_leak_s = (HOUR_S * tau_h for tau_h in self.taus_h)
        mass_j_per_k = air_j_per_k * mass_s / coupling_s
        mass = Wall(mass_j_per_k, mass_leak_s / mass_j_per_k, coupling_s / air_j_per_k)
        return Envelope(air_j_per_k, leak_s / air_j_per_k, (mass,))

    def gains_ahead_k_per_h(
        self, log: RoomLog, edges_s: Floats, sun_w_m2: Floats, occupied: Floats
    ) -> Floats:
        """By step, for a forecast that starts where the log ends."""
        lag_s = HOUR_S * mass_lag_h(self.taus_h)
        direct = gain_terms((edges_s[:-1] + edges_s[1:]) / 2, sun_w_m2, occupied)
        gains, stored_gains = np.split(np.array(self.gains_k_per_h), [STORED_OCCUPANTS])
        into_mass = np.column_stack([occupied, sun_w_m2 / FULL_SUN_W_M2]) @ stored_gains
        first = log.stored_terms(self.taus_h)[-1:] @ stored_gains
        lag = one_node(1.0, lag_s).modes
        return direct @ gains + free_response_c(lag, first, np.diff(edges_s), into_mass, 0 * into_mass)

    def errors_k(self, log: RoomLog, horizon_h: float, first: int = 0) -> tuple[Floats, Floats]:
        """Of its forecasts from row `first` on, and of "no change". Both have shape (forecasts, rows ahead).

        They are NaN from where an input is unknown. The weather and the heat are taken as they came.
        """
        runs = _Runs(log, horizon_h, first)
        free_c, responses = runs.responses(self.taus_h)
        forecast_c = free_c + responses @ [*self.gains_k_per_h, self.k_per_wh * runs.usual_heat_w, 0.0]
        unchanged_c = log.air_c[runs.starts, None]
        model_k, unchanged_k = (
            np.where(runs.known, c - runs.actual_c, np.nan) for c in (forecast_c, unchanged_c)
        )
        return model_k, unchanged_k

    def conditioning_k_per_h(self, log: RoomLog) -> Floats:
        """By row: the heating or cooling that must have acted, for the air to end where it did."""
        transition, per_k_per_h, per_k = _discretised(self.taus_h, log.step_h)
        drift_c = transition[0, 0] * log.air_c + transition[0, 1] * log.mass_c(self.taus_h)
        terms = np.hstack([log.terms, log.stored_terms(self.taus_h)])
        drift_c += per_k[0] * log.outdoor_c + per_k_per_h[0] * (terms @ self.gains_k_per_h)
        return (np.append(log.air_c[1:], np.nan) - drift_c) / per_k_per_h[0]


def _discretised(taus_h: tuple[float, ...], step_h: float) -> tuple[Floats, Floats, Floats]:
    """With an air capacity of 1 Wh/K, a watt is a kelvin an hour."""
    return RoomFit(taus_h, (), 0.0).envelope(HOUR_S).discretise(step_h * HOUR_S)


class _Runs:
    """Forecasts from many starting rows at once. Arrays have shape (forecasts, rows ahead)."""

    def __init__(self, log: RoomLog, horizon_h: float, first: int = 0) -> None:
        self._log, usable = log, log.usable
        starts: Ints = first + np.flatnonzero(usable[first:])
        # The start of a free stretch says the most about how the room coasts, so none is thinned out.
        thinned = np.arange(len(starts)) % -(-max(len(starts), 1) // MOST_FORECASTS) == 0
        self.starts = starts[thinned | ~usable[starts - 1]]
        rows = np.minimum(
            self.starts[:, None] + np.arange(max(round(horizon_h / log.step_h), 1)), len(log) - 1
        )
        self.known = np.logical_and.accumulate(usable[rows], axis=1)
        self.actual_c = np.append(log.air_c[1:], np.nan)[rows]
        self.usual_heat_w = float(np.sqrt(np.mean(log.heat_w[usable] ** 2))) if usable.any() else 0.0
        stored = np.zeros((len(log), GAINS - STORED_OCCUPANTS))  # they depend on the rates
        inputs = np.column_stack([log.terms, stored, log.heat_w / (self.usual_heat_w or 1.0), log.outdoor_c])
        self._rows, self._inputs = rows, np.nan_to_num(inputs)[rows]

    def weights(self) -> Floats:
        """For each row that is `known`."""
        log, before = self._log, self.starts - 1
        recency = 0.5 ** ((log.start_s[-1] - log.start_s[self.starts]) / HALF_LIFE_S)
        # Each forecast counts alike, however long it runs, or quiet weekends would outweigh the working days.
        by_forecast = recency / np.sqrt(self.known.sum(axis=1))
        after_stop = (before >= 0) & np.isnan(log.heat_w[before]) & np.isfinite(log.air_c[before])
        fading = 1 / (1 + np.arange(self.known.shape[1]) * log.step_h / STOP_FADES_H)
        return (by_forecast[:, None] * (1 + STOP_WEIGHT * np.outer(after_stop, fading)))[self.known]

    def responses(self, taus_h: tuple[float, ...]) -> tuple[Floats, Floats]:
        """The air with no gains or heat, and its rise for one unit of each unknown, along a last axis.

        The unknowns are the gains and the usual heat, in K/h, and how far from settled the mass began.
        """
        log, ahead = self._log, self.known.shape[1]
        transition, per_k_per_h, per_k = _discretised(taus_h, log.step_h)
        air_rows = [np.array([1.0, 0.0])]
        for _ in range(ahead):
            air_rows.append(air_rows[-1] @ transition)
        carried, lags = np.array(air_rows), np.subtract.outer(np.arange(ahead), np.arange(ahead))
        by_heat, by_outdoors = (np.tril((carried[:-1] @ pulse)[lags]) for pulse in (per_k_per_h, per_k))
        nodes_c = np.column_stack([log.air_c, log.mass_c(taus_h)])[self.starts]
        by_start = np.outer(np.exp(-self.starts * log.step_h / mass_lag_h(taus_h)), carried[1:, 1])
        self._inputs[..., STORED_OCCUPANTS:GAINS] = log.stored_terms(taus_h)[self._rows]
        free_c = nodes_c @ carried[1:].T + self._inputs[..., -1] @ by_outdoors.T
        return free_c, np.dstack([by_heat @ self._inputs[..., :-1], by_start])


def _gains(normal: Floats, target: Floats) -> Floats:
    """Solves the normal equations. The sun never cools, so a term that comes out negative is left out."""
    warming = [*SUN, STORED_SUN]
    kept, gains = np.ones(len(target), dtype=bool), np.zeros(len(target))
    while True:
        gains[:] = 0.0
        gains[kept] = np.linalg.solve(normal[np.ix_(kept, kept)], target[kept])
        if gains[warming].min() >= 0:
            return gains
        kept[warming[gains[warming].argmin()]] = False


def _ridge(span_s: float) -> Floats:
    """The priors on the unknowns, to be added to the normal equations."""
    # The shorter the log, the less it can tell a steady gain from a leak.
    to_zero = GAIN_PRIOR_H**2 * HALF_LIFE_S / span_s * np.diag([1.0] + [0.02] * (GAINS - 1) + [0.06] * 2)
    unit = np.eye(UNKNOWNS)
    # The sun meets the air less than other gains do, and how much less depends on the windows.
    uneven = np.vstack([unit[OCCUPANTS] - unit[STORED_OCCUPANTS], 0.3 * (unit[SUN] - unit[STORED_SUN] / 2)])
    return to_zero + SPLIT_PRIOR_H**2 * uneven.T @ uneven


def fit_room(log: RoomLog, start: RoomFit | None = None) -> RoomFit:
    """The log needs some usable rows. `start` is an earlier fit, which makes the search shorter."""
    from scipy.optimize import least_squares  # slow to import, and most sites never fit

    runs = _Runs(log, FIT_HORIZON_H)
    known, weights = runs.known, runs.weights()
    ridge = _ridge(float(log.start_s[-1] - log.start_s[0]))

    def solved(log_taus: Floats, weights: Floats) -> tuple[Floats, Floats]:
        free_c, responses = runs.responses(tuple(np.exp(log_taus)))
        left_k, columns = (runs.actual_c - free_c)[known], responses[known]
        weighted = columns.T * (weights / weights.sum())
        gains = _gains(weighted @ columns + ridge, weighted @ left_k)
        return gains, columns @ gains - left_k

    def residuals(log_taus: Floats, weights: Floats) -> Floats:
        errors_k = solved(log_taus, weights)[1] * np.sqrt(weights / weights.sum())
        return np.append(errors_k, RATE_PRIOR_K @ (log_taus - np.log(USUAL_TAU_H)))

    bounds = np.log(LEAST_TAU_H), np.log(MOST_TAU_H)
    log_taus = np.clip(np.log(start.taus_h if start else USUAL_TAU_H), *bounds)
    for _ in range(1 if start else 2):
        robust = weights / np.maximum(np.abs(solved(log_taus, weights)[1]) / OUTLIER_K, 1.0)
        log_taus = least_squares(residuals, log_taus, bounds=bounds, args=(robust,), ftol=3e-3, max_nfev=12).x
    gains, _ = solved(log_taus, robust)
    k_per_wh = float(gains[-2]) / runs.usual_heat_w if runs.usual_heat_w else 0.0
    return _with_recent_bias(
        RoomFit(tuple(np.exp(log_taus).tolist()), tuple(gains[:-2].tolist()), k_per_wh), log
    )


def _with_recent_bias(fit: RoomFit, log: RoomLog) -> RoomFit:
    """The ground and neighbouring rooms change within days. What the last ones leave unexplained is kept."""
    unexplained = (fit.conditioning_k_per_h(log) - fit.k_per_wh * log.heat_w)[log.usable]
    weights = 0.5 ** ((log.start_s[-1] - log.start_s[log.usable]) / BIAS_HALF_LIFE_S)
    bias = float(weights @ unexplained / (weights.sum() + BIAS_PRIOR_H / log.step_h))
    return replace(fit, gains_k_per_h=(fit.gains_k_per_h[0] + bias, *fit.gains_k_per_h[1:]))
