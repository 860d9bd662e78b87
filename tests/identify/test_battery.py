"""Shepherd fits: on real cells, and on generated logs of a known battery, spelt in many ways."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ems.errors import InputError
from ems.identify.battery import identify_battery
from ems.identify.curves import CurveColumns, read_curve
from ems.identify.log import LogOptions
from ems.models.shepherd import terminal_v
from tests.support import call_ems, make_site, shared

TRUE = {"v0_v": 11.0, "r_ohm": 0.12, "k_ohm": 0.02, "a_v": 1.4, "b_per_ah": 0.5, "capacity_ah": 6.0}


def nasa(age):
    return [shared(f"data/load/battery_nasa_B0005_{age}_{way}.csv") for way in ("charge", "discharge")]


def fit(charge, discharge, **columns):
    return identify_battery(charge, discharge, CurveColumns(**columns), LogOptions())


def generated(charging):
    """Seconds, volts and amps at uneven steps, between two rests. A charge is at 4 A, then 2 A."""
    seconds = np.cumsum(np.random.default_rng(1).integers(5, 40, 400))
    amps = np.where(seconds < 3000, 4.0, 2.0) if charging else np.full(400, 3.0)
    moved = np.append(0, np.cumsum(np.diff(seconds) * (amps[1:] + amps[:-1]) / 7200))
    kept = moved < 5.6
    drawn = (moved[kept][-1] - moved[kept]) if charging else moved[kept]
    open_v = 11 + 1.4 * np.exp(-0.5 * drawn)
    drop = (0.12 + 0.02 / (0.1 + drawn / 6)) if charging else -(0.12 + 0.02 / (1 - drawn / 6))
    rows = np.column_stack([seconds[kept], open_v + drop * amps[kept], amps[kept] * (1 if charging else -1)])
    return np.vstack([[0, open_v[0], 0], rows, [rows[-1, 0] + 600, open_v[-1], 0]])


def written(folder, spell):
    paths = folder / "charge.csv", folder / "discharge.csv"
    for path, charging in zip(paths, (True, False), strict=True):
        header, *_ = spell(0, 0, 0)
        path.write_text("\n".join([header, *(spell(*row)[1] for row in generated(charging))]))
    return paths


def clock(seconds):
    return f"{pd.Timestamp('2024-05-20 23:30') + pd.Timedelta(seconds=seconds)}"


SPELLINGS = {
    "plain": lambda t, v, i: ("time,voltage,current", f"{t},{v},{i}"),
    "other sign": lambda t, v, i: ("t,U,I", f"{t},{v},{-i}"),
    "no sign": lambda t, v, i: ("I [A]\tU [V]\tTime [h]", f"{abs(i)}\t{v}\t{t / 3600}"),
    "milli": lambda t, v, i: ("time_ms,cellVoltage_mV,current_mA", f"{t * 1e3},{v * 1e3},{i * 1e3}"),
    "unstated milli": lambda t, v, i: ("Time,Voltage,Current", f"{t},{v * 1e3:.0f},{i * 1e3}"),
    "french": lambda t, v, i: (
        "Essai du 20/05/2024\nTemps (min);Tension;Courant",
        f"{t / 60};{v};{i}".replace(".", ","),
    ),
    "dated": lambda t, v, i: ("date,Voltage(V),Current(A),Capacity(Ah)", f"{clock(t)},{v},{i},1"),
    "past midnight": lambda t, v, i: ("Time,Volts,Amps", f"{clock(t)[11:]},{v},{i}"),
    "two times": lambda t, v, i: (
        "Step_Time(s),Test_Time(s),Current(A),Voltage(V)",
        f"{t % 3000},{t},{i},{v}",
    ),
    "spaces": lambda t, v, i: ("time/s  Ewe/V  I/mA", f"{t}  {v}  {i * 1e3}"),
    "units row": lambda t, v, i: ("Time,Voltage,Current\nmin,V,A", f"{t / 60},{v},{i}"),
    "long decimal commas": lambda t, v, i: ("t;U;I", f"{t:.1f};{v:.9f}1;{i:.1f}".replace(".", ",")),
    "micro": lambda t, v, i: ("time,Current (µA),Voltage (µV)", f"{t},{i * 1e6:.0f},{v * 1e6:.0f}"),
    "sysfs": lambda t, v, i: ("time,current_now,voltage_now", f"{t},{i * 1e6:.0f},{v * 1e6:.0f}"),
    "only a step's time": lambda t, v, i: ("Step Time (s),Current,Voltage", f"{t % 3000},{i},{v}"),
    "two clocks": lambda t, v, i: (
        "Step Time,Total Time,Cur(mA),Voltage(V)",
        f"{clock(1800 + t % 3000)[11:]},0d {clock(1800 + t)[11:]},{i * 1e3},{v}",
    ),
    "settings above": lambda t, v, i: (
        "Limits\t9.0\t12.6\n" * 160 + "mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\t(Q-Qo)/mA.h",
        f"1\t{t}\t5\t{v}\t{i * 1e3}\t0",
    ),
    "spikes": lambda t, v, i: ("time,voltage,current", f"{t},{v if t % 61 else 65.535},{i}"),
    "lost readings": lambda t, v, i: (
        "time,voltage,current",
        f"{t},{v},{i}" if t % 17 or not t else f"{t},,",
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_known_battery_is_found_again(tmp_path, spelling):
    found = fit(*written(tmp_path, SPELLINGS[spelling]))
    assert found.figures["rmse_v"] < 0.003
    assert {name: found.parameters[name] for name in TRUE} == pytest.approx(TRUE, rel=0.03)


def test_a_workbook_without_dates_reads_alike(tmp_path):
    paths = written(tmp_path, SPELLINGS["plain"])
    for path in paths:
        pd.read_csv(path).to_excel(path.with_suffix(".xlsx"), index=False)
    assert fit(*(path.with_suffix(".xlsx") for path in paths)).parameters == pytest.approx(
        fit(*paths).parameters
    )


@pytest.mark.parametrize("signed", [True, False])
def test_one_log_of_a_whole_cycle_serves_for_both(tmp_path, signed):
    first, second = generated(False), generated(True)
    rows = np.vstack([first, second + np.array([first[-1, 0] + 1, 0, 0])])
    log = pd.DataFrame(rows, columns=["time", "voltage", "current"])
    if not signed:
        log = log.assign(Charging=1 * (log.current > 0), current=log.current.abs())
    log.to_csv(path := tmp_path / "cycle.csv", index=False)
    assert fit(path, path).figures["rmse_v"] < 0.003


def test_bare_minutes_earn_a_warning(tmp_path):
    found = fit(*written(tmp_path, lambda t, v, i: ("time,voltage,current", f"{t / 60},{v},{i}")))
    assert "set --time-unit" in found.warnings[0]


def test_a_laptops_short_log_is_read_with_a_warning():
    path = shared("data/load/battery_laptop_sysfs_sample.csv")
    curve, notes = read_curve(path, False, CurveColumns(), LogOptions())
    assert curve.voltage_v.mean() == pytest.approx(16.2867, abs=1e-4)
    assert "hardly falls" in notes.warnings[-1]


@pytest.mark.parametrize(("age", "ah"), [("new", 1.846), ("aged", 1.325)])
def test_real_cells_fit_within_60_mv(age, ah):
    found = fit(*nasa(age))
    assert max(found.figures[f"{part}rmse_v"] for part in ("", "charge_", "discharge_")) < 0.060
    assert found.figures["discharged_ah"] == pytest.approx(ah, rel=0.005)  # the data set's own index


def test_the_block_loads_and_gives_the_measured_discharge():
    charge, discharge = nasa("new")
    result = json.loads(
        call_ems("identify", "battery", "--charge", charge, "--discharge", discharge, "--json").stdout
    )
    cells = make_site('[[fleet]]\nname = "room"\ncount = 1\n' + result["toml"]).fleet[0].curve.cells
    log = pd.read_csv(discharge)
    drawn_ah = -(log.Current_measured * log.Time.diff().fillna(0)).cumsum() / 3600
    inside = (log.Current_measured < -1) & (drawn_ah < 0.95 * drawn_ah.max())
    model_v = terminal_v(cells, 1 - drawn_ah[inside] / cells.capacity_ah, -log.Current_measured[inside])
    assert list(model_v) == pytest.approx(list(log.Voltage_measured[inside]), rel=0.02)
    assert cells.max_voltage_v == pytest.approx(4.2, abs=0.02)
    assert cells.max_current_a == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        (lambda t, v, i: ("time,a1,b1", f"{t},{v},{i}"), "Set --voltage to one of: 'a1', 'b1'"),
        (lambda t, v, i: ("n,voltage,current", f"{t},{v},{i}"), "Set --time to one of"),
        (lambda t, v, i: ("time,voltage,current", f"{t},{v},0"), "fewer than 10 rows"),
        (lambda t, v, i: ("time,voltage,current", f"{t},{24 - v},{i}"), "swapped"),
        (lambda t, v, i: ("time,voltage,current", ""), "no rows of numbers"),
    ],
)
def test_a_refusal_names_the_file_and_the_fix(tmp_path, spell, message):
    with pytest.raises(InputError, match=f"charge.csv: .*{message}"):
        fit(*written(tmp_path, spell))


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"nowhere\.csv: cannot be read"):
        fit(Path("nowhere.csv"), Path("nowhere.csv"))
