"""Keeps the spread that a backtest's forecasts claimed, to set beside what happened."""

import numpy as np

from ems.planning.plan import Plan
from ems.series import DAY_S, Floats


class BandRecorder:
    """One plan a day gives the band for the next 24 hours, or for as far as it reaches."""

    def __init__(self, edges_s: Floats) -> None:
        self._starts_s, self._until_s = edges_s[:-1], -np.inf
        self.band_w: Floats | None = None
        """Of the `[[load]]` tables less PV, shape (2, steps). NaN where no plan had scenarios."""

    def note(self, plan: Plan) -> None:
        edges_s = plan.forecast.edges_s
        if plan.scenarios is None or edges_s[0] < self._until_s - 1:
            return
        if self.band_w is None:
            self.band_w = np.full((2, len(self._starts_s)), np.nan)
        self._until_s = min(edges_s[-1], edges_s[0] + DAY_S)
        ours = slice(*self._starts_s.searchsorted([edges_s[0] - 1, self._until_s - 1]))
        theirs = edges_s.searchsorted(self._starts_s[ours] + 1) - 1
        self.band_w[:, ours] = (plan.scenarios.net_load_w + plan.scenarios.error_band_w)[:, theirs]
