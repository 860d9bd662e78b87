"""An array that keeps to an old ceiling after it was raised. Its output is flat, where the sun's is not."""

from math import inf

from ems.series import DAY_S

# The output must keep within this share of one level for this long, while the forecast moves by this share.
FLAT_SHARE, FLAT_W, FLAT_S, FORECAST_MOVE = 0.04, 10.0, 1500.0, 0.05
# It should be giving this many times as much, and this share of its rating more.
SHORT_FACTOR, SHORT_SHARE = 1.5, 0.1
# An inverter's own limit makes a plateau too, but above this share of the array's rating.
HIGHEST_SHARE = 0.55
CEILING_MEMORY_S = 2 * DAY_S


class Plateau:
    """Powers are given, so they are positive."""

    def __init__(self, rating_w: float) -> None:
        self._rating_w = rating_w
        self._lowest_ceiling_w, self._ceiling_s = inf, -inf
        self.level_w, self._since_s = 0.0, inf
        self._first_forecast_w, self._forecast_moved = 0.0, False

    def note_ceiling(self, ceiling_w: float | None, now_s: float) -> bool:
        """Whether it has lately had a ceiling that it could be stuck at."""
        if abs(now_s - self._ceiling_s) > CEILING_MEMORY_S:
            self._lowest_ceiling_w = inf
        if ceiling_w is not None and ceiling_w <= self._lowest_ceiling_w:
            self._lowest_ceiling_w, self._ceiling_s = ceiling_w, now_s
        return self._lowest_ceiling_w < HIGHEST_SHARE * self._rating_w

    def is_at_level(self, output_w: float) -> bool:
        return abs(output_w - self.level_w) <= FLAT_SHARE * self.level_w + FLAT_W

    def holds(self, output_w: float, ceiling_w: float | None, forecast_w: float, now_s: float) -> bool:
        """Notes a look."""
        due_w = forecast_w if ceiling_w is None else min(forecast_w, ceiling_w)
        is_short = due_w > SHORT_FACTOR * output_w + SHORT_SHARE * self._rating_w
        could_be_held = (1 - FLAT_SHARE) * self._lowest_ceiling_w <= output_w < HIGHEST_SHARE * self._rating_w
        if not (is_short and could_be_held):
            self._since_s = inf
            return False
        if now_s < self._since_s or not self.is_at_level(output_w):
            self.level_w, self._since_s = output_w, now_s
            self._first_forecast_w, self._forecast_moved = forecast_w, False
        self._forecast_moved |= abs(forecast_w / self._first_forecast_w - 1) > FORECAST_MOVE
        # At noon the forecast is flat too, so only a longer plateau tells.
        return now_s - self._since_s >= FLAT_S * (1 if self._forecast_moved else 3)
