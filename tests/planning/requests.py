"""Plan requests written by hand."""

import numpy as np

from ems.forecast.forecast import Forecast, Scenarios, Usage
from ems.planning.plan import PlanRequest
from tests.support import make_site

MIDNIGHT_S = 1780264800.0  # 2026-06-01 in Paris
# The requests bring their own forecasts, so these sources are never read.
SOURCES = """
prices.source = "generated"
weather.source = "generated"
load = [{ name = "load", generated = { profile = "constant", mean_w = 0 } }]
"""
PACK = "battery = { voltage_v = 11.1, capacity_wh = 85, charge_c = 0.7, max_voltage_ratio = 1.13 }"


def keys(**values):
    return "".join(f"{key} = {str(value).lower()}\n" for key, value in values.items() if value is not None)


def battery_site(grid=None, curtailable=False, **battery):
    battery = {"capacity_wh": 10_000, "charge_efficiency": 1, "discharge_efficiency": 1} | battery
    return make_site(
        f"{SOURCES}[grid]\n{keys(**grid or {})}[[pv]]\nname = 'pv'\n{keys(peak_w=1, curtailable=curtailable)}"
        f"[[battery]]\nname = 'bank'\n{keys(**battery)}"
    )


def fleet_site(grid=None, more="", **fleet):
    fleet = {"count": 3, "load_w": 30, "soc_min": 0.2} | fleet
    return make_site(
        f"{SOURCES}[grid]\n{keys(**grid or {})}[[pv]]\nname = 'pv'\npeak_w = 1\n"
        f"[[fleet]]\nname = 'laptops'\n{keys(**fleet)}{PACK}\n{more}"
    )


def request(
    import_price, export_price=0.0, pv_w=0.0, load_w=0.0, in_use=None, step_h=1.0, objective="cost", **others
):
    flat = np.zeros(len(import_price))
    edges_s, usage = MIDNIGHT_S + 3600 * step_h * np.arange(len(flat) + 1), {}
    if in_use is not None:
        starts_s = edges_s[:-1][np.diff(flat + in_use, prepend=0) > 0]
        usage["laptops"] = Usage(flat + in_use, 30.0, 0.0, starts_s)
    forecast = Forecast(
        *(edges_s, flat + import_price, flat + export_price, flat > 0, flat),
        pv_w={"pv": flat + pv_w},
        load_w={"load": flat + load_w},
        usage=usage,
    )
    return PlanRequest(forecast, objective, **others)


def scenarios_of(forecast_w, outcomes_w, past_w=None, worst_error_w=None):
    """Of net load, with known prices. `past_w` has a row of half hours for each day before the plan."""
    errors_w = np.array(outcomes_w, dtype=float) - forecast_w
    past_w = np.full((1, 48), np.nan) if past_w is None else np.array(past_w, dtype=float)
    return Scenarios(
        np.array(forecast_w, dtype=float),
        errors_w,
        np.zeros_like(errors_w),
        np.zeros_like(errors_w),
        errors_w.max() if worst_error_w is None else worst_error_w,
        past_w,
        MIDNIGHT_S + 1800.0 * np.arange(-past_w.size, 1),
    )
