"""RC fits: on real rooms, and on generated logs of a known one."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from ems.errors import InputError
from ems.identify.log import LogOptions
from ems.identify.room import RoomColumns
from ems.identify.thermal import identify_thermal
from tests.support import call_ems, make_site, shared

TRUE = {
    "inner_k_per_w": 0.002,
    "outer_k_per_w": 0.008,
    "air_j_per_k": 2e6,
    "wall_j_per_k": 2e7,
    "solar_m2": 2,
}
WEATHER = '[weather]\nsource = "generated"\n'


def generated(steps_s=(1800,) * 480, gain_w=0.0):
    rng, times_s = np.random.default_rng(2), np.append(0, np.cumsum(steps_s))
    day = np.sin(2 * np.pi * times_s / 86400)
    log = pd.DataFrame({"time": times_s, "out": 5 + 4 * day + 3 * np.sin(times_s / 2e5)})
    log["sun"] = 400 * np.maximum(day, 0) * rng.random(12)[times_s // 86400]
    log["heat"] = 2500.0 * rng.integers(0, 2, 100)[times_s // 14400]
    flows = np.zeros((4, 4))  # air, wall, outdoors, heat
    flows[:2] = np.array([[-500, 500, 0, 1], [500, -625, 125, 0]]) / [[2e6], [2e7]]
    nodes, air = [20.0, 17.0], [20.0]
    for row, step_s in zip(log.itertuples(), steps_s, strict=False):
        nodes = expm(flows * step_s)[:2] @ [*nodes, row.out, row.heat + 2 * row.sun + gain_w]
        air.append(nodes[0])
    return log.assign(inside=air + rng.normal(0, 0.02, len(air)))


def fit(folder, log, kind=None, **columns):
    log.to_csv(folder / "log.csv", index=False)
    named = RoomColumns("inside", "out", "heat", "sun", **columns)
    return identify_thermal(folder / "log.csv", named, LogOptions(), kind)


def with_faults(log):
    log.loc[[30, 400], "inside"] = 85, -127
    log.loc[[50, 51, 300], "out"] = np.nan
    return log


def dated(log):
    stamps = pd.Timestamp("2024-01-13") + pd.to_timedelta(log.time, unit="s")
    return log.assign(time=stamps.dt.strftime("%d/%m/%Y %H:%M"))


def in_kwh(log, energy):
    return log.assign(heat=energy(log.heat / 2000)).rename(columns={"heat": "heat (kWh)"})


CHANGES = {
    "plain": lambda log: log,
    "dated, newest first": lambda log: dated(log)[::-1],
    "hours": lambda log: log.assign(time=log.time / 3600).rename(columns={"time": "Time (h)"}),
    "bare hours": lambda log: log.assign(time=log.time / 3600),
    "bare minutes": lambda log: log.assign(time=log.time / 60),
    "kW": lambda log: log.assign(heat=log.heat / 1000).rename(columns={"heat": "heat [kW]"}),
    "kWh a row": lambda log: in_kwh(log, lambda kwh: kwh),
    "meter index": lambda log: in_kwh(log, lambda kwh: 900 + kwh.cumsum() - kwh),
    "negative heat": lambda log: log.assign(heat=-log.heat),
    "kelvin": lambda log: log.assign(inside=log.inside + 273.15, out=log.out + 273.15),
    "fahrenheit": lambda log: log.assign(out=log.out * 1.8 + 32).rename(columns={"out": "out (°F)"}),
    "means stamped at their end": lambda log: log.assign(**log[["out", "sun", "heat"]].shift().bfill()),
    "faults": with_faults,
    "long gaps": lambda log: log.drop([*range(100, 112), *range(380, 390)]),
    "uneven steps": lambda _: generated(np.random.default_rng(0).integers(1, 7, 420) * 600),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_known_room_is_found_again(tmp_path, change):
    found = fit(tmp_path, CHANGES[change](generated()))
    assert found.figures["rmse_c"] < 0.15
    assert {name: found.parameters[name] for name in TRUE} == pytest.approx(TRUE, rel=0.06)


def test_a_steady_gain_is_found_only_where_there_is_one(tmp_path):
    assert fit(tmp_path, generated()).parameters["gain_w"] == 0
    assert fit(tmp_path, generated(gain_w=400)).parameters["gain_w"] == pytest.approx(400, rel=0.06)


def test_the_last_30_percent_is_only_judged(tmp_path):
    log = generated()
    honest = fit(tmp_path, log)
    log.loc[337:, "inside"] += 3
    shifted = fit(tmp_path, log)
    assert shifted.parameters == honest.parameters
    assert shifted.figures["rmse_c"] == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("kind", ["1R1C", "2R2C"])
def test_the_block_loads_and_is_the_fitted_model(tmp_path, kind):
    log = generated()
    found = fit(tmp_path, log, kind)
    (zone,) = make_site(WEATHER + found.toml).zone
    assert (zone.model.kind, zone.heat_w) == (kind, 2500)
    kept, per_w, per_c = zone.envelope.discretise(1800)
    nodes, errors = np.array([20.0, 17.0][: len(kept)]), []
    inputs = log[["out", "sun", "heat"]]
    log[inputs.columns] = inputs - found.figures["input_lead"] * inputs.diff(-1)
    for row in log[:337].itertuples():
        errors.append(nodes[0] - row.inside)
        nodes = kept @ nodes + per_w * (row.heat + zone.solar_m2 * row.sun + zone.gain_w) + per_c * row.out
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(found.figures["fit_rmse_c"], abs=0.02)


def test_the_armadillo_house_runs_free_within_a_degree(tmp_path):
    columns = "--indoor", "T_int", "--outdoor", "T_ext", "--heat", "P_hea", "--solar", "I_sol"
    log, report = shared("data/load/rc_armadillo_a.csv"), tmp_path / "fit.html"
    result = json.loads(call_ems("identify", "thermal", log, *columns, "--json", "--report", report).stdout)
    assert result["rmse_c"] < 1
    assert "Free run, unseen" in report.read_text(encoding="utf-8")


def test_a_real_office_is_fitted_with_a_warning():
    log = shared("data/load/rc_grenoble_office_h358_2015-2016.csv")
    found = identify_thermal(
        log, RoomColumns("Toffice_reference", "Tout", "power_heater"), LogOptions(), "1R1C"
    )
    assert found.figures["rmse_c"] < 3
    assert any("misses the last 30 %" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.assign(heat=0), "Give a log in which the heating runs"),
        (lambda log: log[:10], "fewer than 24 rows"),
        (lambda log: log.rename(columns={"out": "ext"}), "no column of numbers is called 'out'. Use one of"),
        (lambda log: log.rename(columns={"heat": "heat (°C)"}), "--heat cannot be in '°C'"),
        (lambda log: log.assign(time=log.time / 3600, out=5), "Set --time-unit"),
    ],
)
def test_a_refusal_names_the_file_and_the_fix(tmp_path, change, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        fit(tmp_path, change(generated()))
