"""Look-alikes of the exports of meters, portals and markets. Every number in `exports/` is invented."""

import json
import random
from datetime import datetime
from pathlib import Path

import pytest

from ems.errors import InputError
from ems.feeds.files import Options, read_bytes
from ems.feeds.files.listing import list_file

EXPORTS = Path(__file__).with_name("exports")
VIENNA, PARIS = {"timezone": "Europe/Vienna"}, {"timezone": "Europe/Paris"}
# The options, when the rows start on 14 March 2024, and the kWh: of import and export, if there are two.
ENERGIES = {
    "index_whole_kwh.csv": ({"unit": "kWh"}, "00:00:00+00:00", [16]),
    "index_ha_history.csv": ({"unit": "kWh"}, "00:00:00+00:00", [24]),
    "index_two_tariffs.csv": ({}, "00:00:00+00:00", [10.6, 1]),
    "fluvius.csv": ({"timezone": "Europe/Brussels"}, "06:00:00+01:00", [1.5, 0.75]),
    "esb_hdf.csv": ({"timezone": "Europe/Dublin"}, "00:00:00+00:00", [1.5, 0.75]),
    "sce.csv": ({"timezone": "America/Los_Angeles"}, "00:00:00-07:00", [1.5, 0.75]),
    "import_export_pv.csv": ({}, "00:00:00+00:00", [15, 23]),
    "enedis_courbe.csv": (PARIS, "00:00:00+01:00", [3]),
    "enedis_courbe_13_digits.csv": (PARIS, "00:00:00+01:00", [3]),
    "enedis_r63.csv": (PARIS, "00:00:00+01:00", [3]),
    "end_stamps.csv": (VIENNA, "00:00:00+01:00", [24]),
    "day_per_row.csv": ({"unit": "kWh", "timezone": "Europe/Rome"}, "00:00:00+01:00", [43.2]),
    "ha_energy.csv": ({}, "00:00:00+00:00", [1.5, 0.75]),
    "nem12.csv": ({}, "00:00:00+10:00", [20, 8]),
    "greenbutton.xml": ({}, "00:00:00+00:00", [6]),
    "solaredge.json": ({}, "07:00:00+00:00", [6]),
    "unit_in_column.csv": ({}, "00:00:00+00:00", [1.5]),
    "same_names.csv": ({"column": "#3", **VIENNA}, "00:00:00+01:00", [1.5]),
}
MEANS = {
    "sma_webui.csv": ({"column": "GridMs.TotW (Avg)"}, "12:00:00+00:00", 1200, "W"),
    "omie.txt": ({"column": "Spain"}, "00:00:00+01:00", 0.0515, "EUR/kWh"),
    "aemo.csv": ({}, "00:00:00+10:00", 0.0855, "AUD/kWh"),
}


def kwh(listing):
    assert listing["unit"] == "W"
    spans = (
        (datetime.fromisoformat(r["end"]) - datetime.fromisoformat(r["start"]), r) for r in listing["rows"]
    )
    return sum(span.total_seconds() * row["value"] for span, row in spans) / 3.6e6


def ways_to_read(name):
    options, _, energies = ENERGIES[name] if name in ENERGIES else (MEANS[name][0], "", [0])
    return [options] if len(energies) == 1 else [options | {"column": way} for way in ("import", "export")]


@pytest.mark.parametrize("name", ENERGIES)
def test_energies(name):
    _, start, energies = ENERGIES[name]
    for options, energy in zip(ways_to_read(name), energies, strict=True):
        found = list_file(EXPORTS / name, Options(**options), None, None)
        assert kwh(found) == pytest.approx(energy)
        assert found["rows"][0]["start"] == f"2024-03-14T{start}"
        assert min(row["value"] for row in found["rows"]) >= 0 and not found["gaps"]
        assert len(found["warnings"]) == (name == "index_ha_history.csv"), "only its dip is worth a warning"


@pytest.mark.parametrize("name", MEANS)
def test_means(name):
    options, start, mean, unit = MEANS[name]
    found = list_file(EXPORTS / name, Options(**options), None, None)
    values = [row["value"] for row in found["rows"]]
    assert (sum(values) / len(values), found["unit"]) == (pytest.approx(mean), unit)
    assert found["rows"][0]["start"] == f"2024-03-14T{start}" and not found["warnings"]


@pytest.mark.parametrize("name", [name for name, case in ENERGIES.items() if len(case[2]) == 2])
def test_two_directions_are_never_mixed(name):
    with pytest.raises(InputError, match=r"--column.*import or export"):
        list_file(EXPORTS / name, Options(**ENERGIES[name][0]), None, None)


def damaged(data, rng):
    lines = data.split(b"\n")
    for _ in range(rng.choice([1, 1, 2, 5])):
        row, other = rng.randrange(len(lines)), rng.randrange(len(lines))
        line = lines[row]
        at = rng.randrange(len(line) + 1)
        junk = rng.choice(
            [b'"', b",", b";", b"-", b"9" * 30, b"1e999", b"\xff", b"\0", b"<", b"nan", b"0", b":"]
        )
        match rng.randrange(7):
            case 0:
                lines[row] = line[:at] + junk + line[at:]
            case 1:
                lines[row] = line[:at] + junk + line[at + rng.randrange(1, 12) :]
            case 2:
                lines[row] = line[:at]
            case 3:
                lines[row], lines[other] = lines[other], line
            case 4:
                lines.insert(other, line)
            case 5:
                lines[row] = b""
            case 6:
                lines[row:] = [line[:at]]
    return b"\n".join(lines)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*ENERGIES, *MEANS])
def test_a_damaged_file_gives_rows_or_a_clear_refusal(name, rounds=25):
    rng, whole = random.Random(name), (EXPORTS / name).read_bytes()
    for _ in range(rounds):
        options = Options(**rng.choice([*ways_to_read(name), {"use": "power", "net": True}]))
        try:
            contents = read_bytes(damaged(whole, rng), name, options)
        except InputError as error:
            assert str(error).startswith(f"{name}: ") and str(error).endswith((".", "?"))
            continue
        for series in contents.series.values():
            assert (series.end_s > series.start_s).all() and (series.start_s[1:] >= series.end_s[:-1]).all()
            json.dumps(series.values.tolist(), allow_nan=False)
