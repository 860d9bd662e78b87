"""Seeded random sites, on generated data: a tariff, a tree of limits, loads, PV and batteries."""

from datetime import datetime
from pathlib import Path

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast import make_forecaster
from ems.planning.plan import PlanRequest
from ems.series import HOUR_S, Series
from ems.site import Site
from ems.site.validate import validate
from tests.tariffs.simple_biller import PARIS

# Across a change of season, both clock changes, holidays and a weekend.
STARTS = (
    "2025-03-31T12:00",
    "2025-03-29T18:00",
    "2025-10-25T15:00",
    "2025-04-30T06:00",
    "2025-06-06T00:00",
    "2025-01-14T00:00",
)
DATA_HOURS = 24 * 5


def _when(rng, minutes):
    """Periods start on multiples of `minutes`, and not in the hour that the clocks change in."""
    times = [f"{m // 60:02d}:{m % 60:02d}" for m in range(0, 1440, minutes) if m // 60 != 2]
    keys = (
        dict(zip(("from", "to"), map(str, rng.choice(times, 2)), strict=True)) if rng.random() < 0.85 else {}
    )
    if rng.random() < 0.3:
        keys["days"] = str(rng.choice(["mon-fri", "sat,sun", "fri-mon"]))
    if rng.random() < 0.3:
        keys["months"] = str(rng.choice(["nov-mar", "apr-oct", "jan,apr,jun"]))
    return keys


def random_tariff(rng, minutes):
    def pay():
        return [round(rng.uniform(0, 0.2), 3), 0.0, "spot", "import"][rng.integers(4)]

    periods = [{"per_kwh": 0.12}]
    for _ in range(rng.integers(0, 4)):
        kind, keys = rng.random(), _when(rng, minutes)
        if kind < 0.8:
            keys["per_kwh"] = round(rng.uniform(0, 0.25), 3)
        if kind > 0.6:
            keys["export_per_kwh"] = pay()
        if kind < 0.35:
            keys["allowance_kwh"] = round(rng.uniform(1, 12), 1)
        periods.append(keys)
    demand = [
        _when(rng, minutes)
        | {"per_kw": round(rng.uniform(0.1, 4), 2), "minutes": int(rng.choice([15, 30, 60]))}
        | {"floor_w": float(rng.choice([0, 1500])), "peaks": int(rng.choice([1, 1, 2, 3]))}
        for _ in range(rng.choice([0, 0, 1, 2]))
    ]
    tariff = {
        "periods": periods,
        "demand": demand,
        "export_per_kwh": pay(),
        "vat": float(rng.choice([0, 0.2])),
    }
    tariff |= {"import_fee_per_kwh": 0.03, "export_fee_per_kwh": float(rng.choice([0, 0.02]))}
    return tariff | ({"holidays": "FR"} if rng.random() < 0.5 else {})


def _battery(rng, name):
    return {
        "name": name,
        "capacity_wh": round(rng.uniform(3000, 12_000), -2),
        "charge_w": round(rng.uniform(1500, 5000), -2),
        "discharge_w": round(rng.uniform(1500, 5000), -2),
        "soc": round(rng.uniform(0.1, 1), 2),
        "soc_min": 0.1,
        "soc_max": float(rng.choice([0.8, 1.0])),
        "grid_charge": bool(rng.random() < 0.75),
        "grid_export": bool(rng.random() < 0.7),
    }


def _tree(rng, batteries):
    """Fuses are large enough for the loads and for the PV that cannot be curtailed."""
    tables, top = {"inverter": [], "circuit": []}, ["roof", "bank"]
    if rng.random() < 0.6:
        tables["inverter"].append(
            {"name": "hybrid", "ac_w": round(rng.uniform(2000, 5000), -2), "members": top}
        )
        top = ["hybrid"]
    inner = ["workshop", *batteries[1:]]
    if rng.random() < 0.6:
        limit = {"limit_w": 2000.0} if rng.random() < 0.5 else {"limit_a": 10.0, "phases": [2]}
        tables["circuit"].append({"name": "garage", "members": inner, **limit})
        inner = ["garage"]
    if rng.random() < 0.4:
        tables["circuit"].append({"name": "annex", "limit_w": 6200.0, "members": top + inner})
    grid = [{}, {"limit_a": 13.0}, {"import_limit_w": 4200.0}][rng.integers(3)]
    return tables | {"grid": grid}


class RandomSite:
    def __init__(self, seed, step_minutes=60, period_minutes=60):
        rng = np.random.default_rng(seed)
        batteries = ["bank", "spare"][: rng.choice([1, 1, 2])]
        self.raw = {
            "site": {"name": f"random-{seed}", "timezone": "Europe/Paris"},
            "control": {"step_minutes": step_minutes},
            "prices": {"file": "-"},
            "tariff": random_tariff(rng, period_minutes),
            "load": [{"name": name, "series": {"file": "-"}} for name in ("house", "workshop")],
            "pv": [{"name": "roof", "series": {"file": "-"}, "curtailable": bool(rng.random() < 0.4)}],
            "battery": [_battery(rng, name) for name in batteries],
            **_tree(rng, batteries),
        }
        if self.raw["pv"][0]["curtailable"] and rng.random() < 0.5:
            self.raw["grid"]["export_limit_w"] = 2000.0
        self.site = validate(Site, self.raw, "site.toml", Path())
        start = datetime.fromisoformat(str(rng.choice(STARTS))).replace(tzinfo=PARIS)
        self.start_s, hours = start.timestamp(), start.hour + np.arange(DATA_HOURS)
        sun = np.maximum(np.sin((hours % 24 - 6) / 14 * np.pi), 0)
        dip = 0.35 * sun * (rng.random() < 0.25)  # which makes some prices negative
        spot = 0.08 + 0.05 * np.sin((hours - 12) / 24 * 2 * np.pi) + rng.normal(0, 0.02, DATA_HOURS) - dip
        power_w = {
            "house": rng.uniform(200, 2400, DATA_HOURS),
            "workshop": rng.uniform(0, 1500, DATA_HOURS),
            "roof": 6000 * sun * rng.uniform(0.6, 1, DATA_HOURS),
        }
        edges_s = self.start_s + HOUR_S * np.arange(DATA_HOURS + 1)
        self.inputs = Inputs(
            spot_per_kwh=Series.on_edges(edges_s, spot),
            measured_w={name: Series.on_edges(edges_s, values) for name, values in power_w.items()},
        )

    def edges_s(self, hours):
        return self.start_s + np.arange(0, hours * HOUR_S + 1, self.site.step_s)

    def spot(self, edges_s):
        return self.inputs.spot_per_kwh.mean_over(edges_s)

    def request(self, hours):
        forecaster = make_forecaster(self.site, self.inputs, "perfect")
        return PlanRequest(forecaster.forecast(self.start_s, self.edges_s(hours)), "cost")
