"""Dinh's house on Lyon's weather of 2019. `python -m tests.building.lyon` prints its bills."""

import calendar
from datetime import datetime, timedelta
from itertools import product

from ems.feeds.load import load_inputs
from ems.series import DAY_S
from simulators.backtest import backtest
from tests.support import make_site, shared

HOUSE = """
[weather]
file = "weather/pvgis_hourly_Lyon_2018-2020.csv"

[[zone]]
name = "house"
model = { kind = "9R5C" }
heat_w = 2500
cool_w = 1500
cop = 4.0
solar_m2 = 4
gain_w = 300
temperature_c = %g
min_c = 17
max_c = 27
comfort = [{ from = "06:30", to = "22:30", min_c = 20, max_c = 26 }]
"""
SPOT = """
[prices]
file = "prices/entsoe_csv_FR_2019.csv"

[tariff]
import_fee_per_kwh = 0.05
"""
TWO_RATES = """
[tariff]
periods = [
    { from = "06:00", to = "22:00", per_kwh = 0.1593 },
    { from = "22:00", to = "06:00", per_kwh = 0.1048 },
]
"""
TARIFFS = {"spot": SPOT, "two rates": TWO_RATES, "spot and PV": SPOT + '[[pv]]\nname = "roof"\npeak_w = 3000'}
START_C = {1: 19, 7: 25}


def run(tariff, month, days, forecast="perfect", first_day=1, bound=True, horizon_h=24):
    text = f"[control]\nhorizon_hours = {horizon_h}\n{HOUSE % START_C[month]}{TARIFFS[tariff]}"
    site = make_site(text, shared("data"), latitude=45.75, longitude=4.95)
    start = datetime(2019, month, first_day, tzinfo=site.tz)
    start_s, end_s = start.timestamp(), (start + timedelta(days=days)).timestamp()
    inputs = load_inputs(site, start_s, end_s + 2 * DAY_S)
    return backtest(site, inputs, start_s, end_s, forecast, strategies=("mpc", "rule"), bound=bound)


def row(month, tariff, horizon_h=24):
    perfect = run(tariff, month, 31, horizon_h=horizon_h)
    realistic = run(tariff, month, 31, "realistic", bound=False, horizon_h=horizon_h)
    cells, discomfort_kh = [calendar.month_name[month], tariff, f"{horizon_h} h"], []
    for result in (perfect, realistic):
        mpc, rule = result.summary("mpc"), result.summary("rule")
        cells += [f"{rule['cost']:.2f}", f"{mpc['cost']:.2f} ({mpc['cost'] / rule['cost'] - 1:+.1%})"]
        if result.bound_cost:
            cells.append(f"{result.bound_cost:.2f} ({mpc['cost'] / result.bound_cost - 1:+.1%})")
        discomfort_kh.append(f"{rule['discomfort_kh']:.2f} / {mpc['discomfort_kh']:.2f}")
    return f"| {' | '.join(cells + discomfort_kh)} |"


if __name__ == "__main__":
    for case in [*product((1, 7), TARIFFS), (7, "spot and PV", 72)]:
        print(row(*case), flush=True)
