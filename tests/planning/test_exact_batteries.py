"""The planner against a plain MILP with a binary for every direction, which shares no code with it."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from ems.planning.planner import Planner
from tests.planning.requests import battery_site, request

KINDS = ("plain", "negative", "export pays more", "tight", "all")


def random_case(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    steps = int(rng.choice([12, 24, 36]))
    hour = np.arange(steps) * 24 / steps
    spot = 0.1 + 0.07 * np.sin(hour / 2 + rng.uniform(0, 6)) + rng.normal(0, 0.02, steps)
    if kind in ("negative", "all"):
        spot -= rng.uniform(0.1, 0.35) * (np.abs(hour - rng.uniform(3, 21)) < 2.5)
    buy = spot + rng.choice([0.0, 0.05])
    sell = rng.choice([0.0, 0.5, 1.0]) * spot
    if kind in ("export pays more", "all"):
        sell = sell + rng.uniform(0.03, 0.2) * (rng.random(steps) < 0.4)
    load_w = rng.uniform(100, 2500, steps)
    pv_w = rng.uniform(0, 7000) * np.maximum(np.sin(np.pi * (hour - 6) / 13), 0)
    soc_min, soc_max = rng.uniform(0, 0.2), rng.uniform(0.8, 1)
    battery = {
        "capacity_wh": rng.uniform(3000, 15000),
        "charge_w": rng.uniform(1000, 6000),
        "discharge_w": rng.uniform(1000, 6000),
        "charge_efficiency": rng.uniform(0.85, 1),
        "discharge_efficiency": rng.uniform(0.85, 1),
        "soc": rng.uniform(soc_min, soc_max),
        "soc_min": soc_min,
        "soc_max": soc_max,
        "soc_target": rng.uniform(soc_min, 0.6),
    }
    grid, curtailable = {}, bool(rng.integers(2))
    if kind in ("tight", "all"):
        spilt_w = 0.0 if curtailable else max((pv_w - load_w).max(), 0.0)
        grid = {"import_limit_w": rng.uniform(2100, 3000), "export_limit_w": spilt_w + rng.choice([0, 800])}
    return battery, grid, curtailable, request(buy, sell, pv_w, load_w, step_h=24 / steps)


def exact_cost(battery, grid, curtailable, forecast):
    """In kW and kWh. The columns are: in, out, buy, sell, curtail, stored, charging, buying."""
    n, h = forecast.steps, forecast.hours[0]
    pv, load, size = forecast.pv_w["pv"] / 1000, forecast.load_w["load"] / 1000, battery["capacity_wh"] / 1000
    p_in, p_out = battery["charge_w"] / 1000, battery["discharge_w"] / 1000
    buy_max, sell_max = (grid.get(key, 20_000) / 1000 for key in ("import_limit_w", "export_limit_w"))
    eye, o = np.eye(n), np.zeros((n, n))
    gain, loss = h * battery["charge_efficiency"], h / battery["discharge_efficiency"]
    start = eye[0] * battery["soc"] * size
    rows = [
        ([-eye, eye, eye, -eye, -eye, o, o, o], load - pv, load - pv),
        ([-gain * eye, loss * eye, o, o, o, eye - np.eye(n, k=-1), o, o], start, start),
        ([eye, o, o, o, o, o, -p_in * eye, o], -np.inf, 0),
        ([o, eye, o, o, o, o, p_out * eye, o], -np.inf, p_out),
        ([o, o, eye, o, o, o, o, -buy_max * eye], -np.inf, 0),
        ([o, o, o, eye, o, o, o, sell_max * eye], -np.inf, sell_max),
    ]
    low, high, cost, whole = np.zeros((8, n)), np.full((8, n), np.inf), np.zeros((8, n)), np.zeros((8, n))
    high[4], high[6:], whole[6:] = pv * curtailable, 1, 1
    low[5], high[5] = battery["soc_min"] * size, battery["soc_max"] * size
    low[5, -1] = battery["soc_target"] * size
    cost[2], cost[3] = h * forecast.import_price, -h * forecast.export_price
    return milp(
        cost.ravel(),
        constraints=[LinearConstraint(np.hstack(blocks), least, most) for blocks, least, most in rows],
        bounds=Bounds(low.ravel(), high.ravel()),
        integrality=whole.ravel(),
        options={"mip_rel_gap": 1e-6},
    ).fun


@pytest.mark.parametrize("first_seed", range(0, 200, 20))
def test_random_battery_cases_cost_what_the_exact_milp_does(first_seed):
    compared = 0
    for seed in range(first_seed, first_seed + 20):
        battery, grid, curtailable, asked = random_case(seed)
        plan = Planner(battery_site(grid, curtailable, **battery)).plan(asked, seconds=300)
        exact = exact_cost(battery, grid, curtailable, asked.forecast)
        assert (exact is None) == bool(plan.breaches), seed
        # Net power explains the whole change in charge only if no step goes both ways.
        power_w = plan.storage_w
        factor = np.where(power_w > 0, battery["charge_efficiency"], 1 / battery["discharge_efficiency"])
        soc = battery["soc"] + np.cumsum(power_w * factor * asked.forecast.hours) / battery["capacity_wh"]
        assert plan.assets["bank"].soc == pytest.approx(soc, abs=1e-5), seed
        assert curtailable or plan.pv_w == pytest.approx(asked.forecast.pv_w["pv"]), seed
        if exact is not None:
            compared += 1
            assert plan.cost == pytest.approx(exact, rel=1e-3, abs=1e-3), seed
    assert compared >= 18
