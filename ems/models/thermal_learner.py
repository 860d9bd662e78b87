"""Refits a room's model day by day, and scores each fit on the days that came after it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ems.models.thermal_fit import GAINS, RoomFit, RoomLog, fit_room
from ems.series import DAY_S, HOUR_S

HISTORY_S, LEAST_HISTORY_S = 28 * DAY_S, 2 * DAY_S
LEAST_USABLE_H = 12.0
SCORED_AHEAD_H, LEAST_SCORES = 6.0, 4
# Of the score, from one day to the next.
KEPT_SHARE = 0.85
# Its error, as a share of that of "no change": under the first it gains trust, and over the second loses it.
TRUSTED_SHARE, DISTRUSTED_SHARE = 0.8, 1.0
POOR_K, STEADY_K = 1.5, 0.15


@dataclass
class Score:
    """Sums over forecasts of up to `SCORED_AHEAD_H`, each made by a fit that had not seen those hours."""

    model_k2: float = 0.0
    unchanged_k2: float = 0.0
    count: float = 0.0
    days: int = 0

    @property
    def error_k(self) -> float:
        return (self.model_k2 / self.count) ** 0.5 if self.count else 0.0

    @property
    def unchanged_k(self) -> float:
        return (self.unchanged_k2 / self.count) ** 0.5 if self.count else 0.0


class RoomLearner:
    def __init__(self) -> None:
        self.fit: RoomFit | None = None
        self.score = Score()
        self.fitted_s = -np.inf
        """The start of the last row that it has looked at."""
        self.problem: str | None = "It has less than two days of history."
        """Why its model may not be planned with. None once its forecasts have proved good."""

    def review(self, log: RoomLog) -> None:
        """About once a day, with all the history so far."""
        log = log[int(log.start_s.searchsorted(log.start_s[-1] - HISTORY_S)) :]
        if self.fit and log.usable.any():
            self._score(self.fit, log)
        self.fitted_s = float(log.start_s[-1])
        if log.start_s[-1] - log.start_s[0] < LEAST_HISTORY_S - HOUR_S:
            return
        if log.usable.sum() * log.step_h < LEAST_USABLE_H:
            self.fit, self.score = None, Score()
            self.problem = (
                "Too few hours have a temperature, the weather and a known heat. "
                "It needs a meter of its own, or a setback in which it drifts."
            )
            return
        self.fit = fit_room(log, self.fit)
        self.problem = self._problem(self.fit, log)

    def _score(self, fit: RoomFit, log: RoomLog) -> None:
        model_k, unchanged_k = fit.errors_k(log, SCORED_AHEAD_H, int(log.start_s.searchsorted(self.fitted_s)))
        if count := int(np.isfinite(model_k).sum()):
            old = self.score
            self.score = Score(
                KEPT_SHARE * old.model_k2 + float(np.nansum(model_k**2)),
                KEPT_SHARE * old.unchanged_k2 + float(np.nansum(unchanged_k**2)),
                KEPT_SHARE * old.count + count,
                old.days + 1,
            )

    def _problem(self, fit: RoomFit, log: RoomLog) -> str | None:
        score, heat_w = self.score, log.heat_w[log.usable]
        if score.days < LEAST_SCORES:
            return (
                f"Its forecasts have been tried on {score.days} of the {LEAST_SCORES} days that are needed."
            )
        if score.unchanged_k < STEADY_K:
            return "Its temperature hardly moves, so nothing shows how it stores heat. Give it a setback."
        if heat_w.any() and fit.k_per_wh <= 0:
            return "Its temperature does not follow its meter. Check that the meter is this zone's."
        if heat_w.any() and heat_w.std() < 0.1 * np.abs(heat_w).mean():
            return "Its heating never changes, so nothing shows what it does."
        if score.error_k > POOR_K:
            return f"Its forecasts miss by {score.error_k:.1f} K. Windows or other rooms may matter too much."
        if score.error_k > (TRUSTED_SHARE if self.problem else DISTRUSTED_SHARE) * score.unchanged_k:
            return "Its forecasts are not clearly better than assuming no change."
        return None

    def memory(self) -> dict[str, Any]:
        fitted_s = self.fitted_s if np.isfinite(self.fitted_s) else None
        fit = self.fit and asdict(self.fit)
        return {"fit": fit, "score": asdict(self.score), "fitted_s": fitted_s, "problem": self.problem}

    def restore(self, memory: dict[str, Any]) -> None:
        score, fit = Score(**memory["score"]), memory["fit"]
        if fit:
            # Earlier releases had no gains through the mass.
            gains = (*fit["gains_k_per_h"], *[0.0] * GAINS)[:GAINS]
            self.fit = RoomFit(tuple(fit["taus_h"]), gains, float(fit["k_per_wh"]))
        self.score, self.problem, self.fitted_s = score, memory["problem"], memory["fitted_s"] or -np.inf
