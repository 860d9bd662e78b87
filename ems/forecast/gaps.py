"""Estimates for the holes in a backtest's data, from like days."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.coverage import LONGEST_BRIDGE_S
from ems.forecast.rest import rest_load, with_rest
from ems.series import DAY_S, HOUR_S, WEEK_S, Bools, Floats, Series, step_edges, utc_offset_s
from ems.site import Site

LONGEST_GAP_S = WEEK_S + HOUR_S
"""A week, also one in which the clocks go back."""
LIKE_DAYS = 4
"""How many are averaged."""
DAYS_AWAY = np.concatenate([-np.arange(1, 22), np.arange(1, 22)])
"""In order of preference. Earlier days come first, so that a forecaster learns nothing from the future."""
LONGEST_NIGHT_S = 20 * HOUR_S
KEPT_PAST_S = 400 * DAY_S
"""More than any forecast learns from. Older rows would only take memory."""


def _values_at(series: Series, times_s: Floats) -> Floats:
    rows = np.maximum(series.start_s.searchsorted(times_s, "right") - 1, 0)
    inside = (series.start_s[rows] <= times_s) & (times_s < series.end_s[rows])
    return np.where(inside, series.values[rows], np.nan)


def _is_weekend(clock_s: Floats) -> Bools:
    return (clock_s // DAY_S + 3) % 7 >= 5  # 1 January 1970 was a Thursday


def _mean_of_first(values: Floats) -> Floats:
    """Of each column's first few values. NaN for a column that has none."""
    known = np.isfinite(values)
    used = known & (np.cumsum(known, axis=0) <= LIKE_DAYS)
    return np.where(used, values, 0.0).sum(axis=0) / np.where(used.any(axis=0), used.sum(axis=0), np.nan)


def from_like_days(series: Series, times_s: Floats, zone: ZoneInfo | None) -> Floats:
    """The mean at the same time on the nearest days that have it, or NaN.

    With a `zone` the series follows people: it goes by the local clock, and tells workdays from weekends.
    """
    shifts_s = DAYS_AWAY[:, None] * DAY_S
    if zone is None:
        return _mean_of_first(_values_at(series, times_s + shifts_s))
    clock_s = times_s + utc_offset_s(times_s, zone)
    offsets_s = utc_offset_s((times_s + shifts_s).ravel(), zone).reshape(len(shifts_s), -1)
    values = _values_at(series, clock_s + shifts_s - offsets_s)
    alike = _mean_of_first(np.where(_is_weekend(clock_s + shifts_s) == _is_weekend(clock_s), values, np.nan))
    return np.where(np.isnan(alike), _mean_of_first(values), alike)


class _Filler:
    def __init__(self, site: Site, start_s: float, end_s: float) -> None:
        self._period_s = start_s, end_s
        # The last plans look past the end.
        self._reach_s = end_s + (site.control.horizon_hours + 1) * HOUR_S
        self.hours: dict[str, float] = {}

    def cut(self, series: Series) -> Series:
        return series.between(self._period_s[0] - KEPT_PAST_S, self._reach_s + KEPT_PAST_S / 10)

    def fill(
        self, name: str, series: Series, zone: ZoneInfo | None, solar: bool = False, bridges: bool = True
    ) -> Series:
        """If it `bridges`, short gaps are counted but left, as the forecaster bridges them by itself."""
        whole, series = series, self.cut(series)
        if not len(series):
            return whole
        start_s, end_s = self._period_s
        step_s = float(np.clip(np.median(series.end_s - series.start_s), 60.0, HOUR_S))
        # An inverter that sleeps logs nothing, in the past that a forecast learns from too.
        first_s = max(start_s - 60 * DAY_S, series.start_s[0] - LONGEST_NIGHT_S) if solar else start_s
        patches, filled_s = [], 0.0
        for opens_s, closes_s in series.gaps(
            min(series.start_s[0], first_s), max(series.end_s[-1], self._reach_s)
        ):
            inside = series.start_s[0] < opens_s and closes_s < series.end_s[-1]
            if solar and not inside:
                opens_s = max(opens_s, series.start_s[0] - LONGEST_NIGHT_S)
                closes_s = min(closes_s, series.end_s[-1] + LONGEST_NIGHT_S)
            needed = closes_s > first_s and opens_s < self._reach_s and (inside or solar)
            if not needed or closes_s - opens_s > LONGEST_GAP_S:
                continue
            if inside and bridges and closes_s - opens_s <= LONGEST_BRIDGE_S:
                filled_s += max(min(closes_s, end_s) - max(opens_s, start_s), 0.0)
                continue
            edges_s = step_edges(opens_s, closes_s, step_s)
            values = from_like_days(series, (edges_s[:-1] + edges_s[1:]) / 2, zone)
            estimated = np.isfinite(values)
            if solar and not inside:
                values = np.where(np.nan_to_num(values) <= 0.05 * series.values.max(), 0.0, np.nan)
            elif solar:
                values = np.nan_to_num(values)
            elif not estimated.all() and closes_s - opens_s <= DAY_S / 2:
                # A file of a single day has no like day.
                beside = _values_at(series, np.array([opens_s - 1e-3, closes_s]))
                values, estimated = np.where(estimated, values, beside.mean()), np.ones_like(estimated)
            filled_s += inside * float(np.diff(np.clip(edges_s, start_s, end_s)) @ estimated)
            patches.append(Series.on_edges(edges_s, values))
        if filled_s:
            self.hours[name] = max(self.hours.get(name, 0.0), round(filled_s / HOUR_S, 3))
        return _joined([series, *patches]) if patches else series


def _joined(parts: list[Series]) -> Series:
    """Of series that do not overlap."""
    rows = np.concatenate([(part.start_s, part.end_s, part.values) for part in parts], axis=1)
    return Series(*rows[:, rows[0].argsort()])


def with_gaps_filled(site: Site, inputs: Inputs, start_s: float, end_s: float) -> Inputs:
    """With each gap of up to a week estimated, and the load with `rest = true` worked out."""
    filler, zone, arrays = _Filler(site, start_s, end_s), site.tz, {pv.name for pv in site.pv}
    inputs = replace(
        inputs,
        spot_per_kwh=filler.fill("prices", inputs.spot_per_kwh, zone, bridges=False),
        ghi_w_m2=filler.fill("weather", inputs.ghi_w_m2, None),
        poa_w_m2=filler.fill("weather", inputs.poa_w_m2, None),
        outdoor_c=filler.fill("weather", inputs.outdoor_c, None),
        co2_g_per_kwh=filler.fill("co2", inputs.co2_g_per_kwh, zone),
        grid_w=filler.cut(inputs.grid_w),
        measured_w={
            name: filler.fill(name, series, None if name in arrays else zone, solar=name in arrays)
            for name, series in inputs.measured_w.items()
        },
    )
    if (rest := rest_load(site)) and rest.name not in inputs.measured_w:
        # What the building used is more regular than what the grid gave, which follows the sun too.
        measured_w = dict(with_rest(site, inputs).measured_w)
        measured_w[rest.name] = filler.fill("grid", measured_w[rest.name], zone)
        inputs = replace(inputs, measured_w=measured_w)
    return replace(inputs, filled_hours={**filler.hours, **inputs.filled_hours})
