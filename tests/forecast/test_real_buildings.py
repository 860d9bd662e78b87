"""Run with `-s` to see the figures."""

import numpy as np
import pytest

from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.series import DAY_S, WEEK_S, step_edges
from tests.support import make_site, shared


@pytest.mark.parametrize(
    ("file", "column", "step_s"),
    [
        ("greener_total_2017-2019.csv", "Global Consumption", 3600),
        ("ausgrid_home12_2011-2012.csv", "GC", 1800),
    ],
)
def test_tomorrows_load_beats_both_naive_forecasts(file, column, step_s):
    path = shared(f"data/load/{file}")
    series = f'{{ file = "{path.name}", column = "{column}", unit = "kW" }}'
    site = make_site(f'load = [{{ name = "load", series = {series} }}]', path.parent, timezone="UTC")
    inputs = load_inputs(site, 0, 1)
    measured, forecaster = inputs.measured_w["load"], make_forecaster(site, inputs, "realistic")
    days = []
    for midnight_s in np.arange(measured.start_s[0] + 90 * DAY_S, measured.end_s[-1], DAY_S):
        edges_s = step_edges(midnight_s, midnight_s + DAY_S, step_s)
        known = [measured.mean_over(edges_s - lag_s) for lag_s in (0, DAY_S, WEEK_S)]
        days.append([*known, forecaster.forecast(midnight_s, edges_s).load_w["load"]])
    truth, yesterday, last_week, learnt = np.concatenate(days, axis=1)
    # Where its own day is missing, a naive forecast borrows the other's, or else ours.
    yesterday = np.where(np.isnan(yesterday), np.where(np.isnan(last_week), learnt, last_week), yesterday)
    last_week = np.where(np.isnan(last_week), yesterday, last_week)
    rmse, *naive = (
        np.sqrt(np.mean((f - truth)[np.isfinite(truth)] ** 2)) for f in (learnt, yesterday, last_week)
    )
    print(f"\n{file}: RMSE {rmse:.0f} W, naive {min(naive):.0f} W, {1 - rmse / min(naive):.1%} lower")
    assert rmse < 0.85 * min(naive)
