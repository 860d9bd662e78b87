"""The sites and periods. Their files are third-party data, in a folder beside the project."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.service.processes import CLASSROOM

NIGHT_TARIFF = """[tariff]
periods = [{ from = "22:00", to = "06:00", per_kwh = 0.08 }, { from = "06:00", to = "22:00", per_kwh = 0.12 }]
"""
SEASONS = {"autumn": "2016-09-15", "winter": "2016-11-17", "spring": "2017-02-15", "summer": "2017-05-16"}
LESSONS = (("08:15", "10:15"), ("10:30", "12:30"), ("13:45", "15:45"), ("16:00", "18:00"))
TIMETABLES, TIMETABLE_DAYS = 20, 7


class Case(NamedTuple):
    name: str
    text: str
    """The site file."""
    start: str
    days: int


def _site(shared: Path, name: str) -> str:
    text = (shared / "sites" / f"{name}.toml").read_text()
    return re.sub(r'"\.\./(data/[^"]*)"', lambda found: json.dumps(str(shared / found[1])), text)


def campus(shared: Path) -> list[Case]:
    """There are no spot prices for 2018, so it has the night tariff."""
    spot = _site(shared, "campus-2019")
    night = re.sub(r"\[prices\].*?import_fee_per_kwh = 0.04\n", NIGHT_TARIFF, spot, flags=re.DOTALL)
    return [
        Case("campus-2019", spot, "2019-02-01", 181),
        Case("campus-2019-night", night, "2019-02-01", 181),
        Case("campus-2018-night", night, "2018-02-01", 181),
    ]


def homes(shared: Path, season: str) -> list[Case]:
    days = 90 if season == "spring" else 60
    return [Case(f"home-{n}-{season}", _site(shared, f"home-{n}"), SEASONS[season], days) for n in (2, 5, 9)]


def home_peaks(shared: Path) -> list[Case]:
    """The demand charge is invented."""
    text = _site(shared, "home-9").replace("[tariff]\n", "[tariff]\ndemand_charge_per_kw = 4\n")
    return [Case("home-9-peaks", text, "2017-04-01", 30)]


def solar_home(shared: Path) -> list[Case]:
    """The bench's own 30 days, and then all the others that have enough history."""
    starts = np.datetime64("2011-11-29") + 30 * np.array([0, -3, -2, -1, 1, 2, 3, 4, 5, 6])
    return [Case(f"solar-home-{start}", _site(shared, "solar-home"), str(start), 30) for start in starts]


def predis(shared: Path) -> Case:
    return Case("predis-2023", _site(shared, "predis-2023"), "2023-01-09", 56)


def classroom(shared: Path) -> Case:
    text = CLASSROOM.read_text()
    files = {"prices": "prices/entsoe_csv_FR_2019.csv", "weather": "weather/pvgis_hourly_Lyon_2018-2020.csv"}
    for table, file in files.items():
        path = json.dumps(str(shared / "data" / file))
        text = text.replace(f'[{table}]\nsource = "generated"', f"[{table}]\nfile = {path}")
    return Case("classroom-2019", text, "2019-01-01", 365)


def timetable(shared: Path, seed: int) -> Case:
    """A generated week of 2019. Odd seeds have small classes, and every fourth has absences."""
    rng = np.random.default_rng(seed)
    busy, sizes = rng.uniform(0.3, 0.9), (2, 7) if seed % 2 else (8, 16)
    classes = [
        f'{{ days = "{day}", from = "{opens}", to = "{closes}", students = {rng.integers(*sizes)} }}'
        for day in ("mon", "tue", "wed", "thu", "fri")
        for opens, closes in LESSONS
        if rng.random() < busy
    ]
    text = (
        classroom(shared).text.partition("calendar.weekly")[0] + f"calendar.weekly = [{', '.join(classes)}]\n"
    )
    text += "[simulation]\nattendance = 0.6\n" * (seed % 4 == 0)
    return Case(
        f"timetable-{seed}", text, str(np.datetime64("2019-01-14") + 7 * (seed * 5 // 2)), TIMETABLE_DAYS
    )
