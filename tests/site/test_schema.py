"""The site file: its defaults, its spellings, and what it refuses."""

import re
from pathlib import Path

import pytest
from pydantic import TypeAdapter, ValidationError

from ems.errors import InputError
from ems.site import load_site
from ems.site.table import Table
from tests.support import ROOT, make_site

BATTERY = '[[battery]]\nname = "b"\ncapacity_wh = 5000\n'
PUMP = '[[shiftable]]\nname = "s"\npower_w = 1000\n'
WINDOW = 'windows = [{ from = "08:00", to = "18:00" }]\n'
ZONE = '[weather]\nsource = "generated"\n[[zone]]\nname = "z"\nheat_w = 1000\n'
HOUSE, TANK = ZONE + 'model.kind = "9R5C"\n', ZONE + "tank.volume_l = 200\n"
TEXT = '# Salle à 20 °C\n[site]\nname = "école"\ntimezone = "Europe/Paris"\n' + BATTERY

REFUSED = [
    (BATTERY + "soc_mim = 0.1", "battery[b].soc_mim: unknown key. Did you mean 'soc_min'?"),
    ("[batteries]", "batteries: unknown key. Did you mean 'battery'?"),
    (TANK + "tank.volume = 3", "zone[z].tank.volume: unknown key. Did you mean 'volume_l'?"),
    (BATTERY + "soc = 50", "battery[b].soc: 50 should be less than or equal to 1. It is a fraction"),
    (BATTERY + "soc = nan", "battery[b].soc: nan should be a finite number"),
    (BATTERY + 'charge_w = "3 kW"', "charge_w: '3 kW' should be a number, with no quotes and no unit"),
    (BATTERY + "soc_min = 0.9\nsoc_max = 0.8", "battery[b]: soc_min must be under soc_max"),
    (BATTERY + BATTERY, "the name 'b' is taken"),
    (BATTERY + 'meter = { link = "bus" }', "b.meter: no [[link]] is named 'bus'"),
    ('[[battery]]\nname = "b"', "battery[b].capacity_wh: this key is required"),
    ('[battery]\nname = "b"', "double brackets: [[battery]]"),
    ("version = 2", "version 2 is newer than this program reads. Upgrade"),
    ("[control]\nhorizon_hours = 0", "control.horizon_hours: 0 should be greater than or equal to 1"),
    ("[control]\nstep_minutes = 7", "7 does not divide an hour"),
    ('[control]\nobjective = "Cost"', "Did you mean 'cost'?"),
    ('[control]\nobjective = "co2"', "needs an intensity"),
    ("[tariff]\nimport_fee_per_kwh = 1e300", "import_fee_per_kwh: 1e+300 is too large"),
    ('[tariff]\nexport_per_kwh = "spot"', "there are no spot prices. Add [prices]"),
    ('[tariff]\nperiods = [{ from = "06:00", to = "22:00", per_kwh = 0.2 }]', "no price at 00:00"),
    ('[tariff]\nperiods = [{ from = "6h", to = "22:00", per_kwh = 0.2 }]', "periods[1].from: '6h' is not a"),
    ('[prices]\nfile = "~nobody-has-this/a.csv"', "prices.file: ~nobody-has-this is nobody's home"),
    ('[prices]\nfile = "C:\\new\\tariff.csv"', "Write a path with /"),
    ('[[pv]]\nname = "p"\npeak_w = 1000', "Add a [weather] table"),
    ('[[pv]]\nname = "p"\npeak_w = 1000\nazimuth_deg = -30', "pv[p].azimuth_deg: -30 should be greater"),
    ('[[fleet]]\nname = "f"\ncount = 2\nsoc_min = 20', "fleet[f].soc_min: 20 should be less than"),
    (PUMP + WINDOW, "give either `energy_wh` or `run_minutes`"),
    (PUMP + WINDOW + "run_minutes = 1e9", "run_minutes: 1000000000.0 should be less than or equal to 1440"),
    (PUMP + "energy_wh = 1\nwindows = []", "windows: this list is empty"),
    (PUMP + "energy_wh = 1\n" + WINDOW.replace(" }", ", days = [] }"), "days: no day is named"),
    (
        PUMP + "energy_wh = 1\n" + WINDOW.replace("]", ', { from = "20:00", to = "09:00" }]'),
        "windows overlap",
    ),
    (HOUSE + "min_c = 30", "a band's min_c is above its max_c"),
    (HOUSE + "min_c = 2\nmax_c = 5", "frost_c must be under each max_c"),
    (TANK + "limit_c = 58", "limit_c must be above the tank's hot_cycle_c"),
    (ZONE + 'model = { kind = "1R1C", r_k_per_w = 0.01 }', "1R1C takes c_j_per_k, r_k_per_w"),
    (ZONE + 'model = { kind = "1R1C", r_k_per_w = 1e12, c_j_per_k = 1e12 }', "Check the units"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_mistake_is_named_with_its_fix(text, message):
    with pytest.raises(InputError, match=f"^site.toml: .*{re.escape(message)}"):
        make_site(text)


def test_no_keys_limit_is_replaced_by_its_types():
    def tables(base):
        return [base, *(table for kind in base.__subclasses__() for table in tables(kind))]

    checked = 0
    for table in tables(Table):
        for field in table.model_fields.values():
            for rule in field.metadata:
                for limit, beyond in (("ge", -1), ("gt", 0), ("le", 1)):
                    if hasattr(rule, limit):
                        checked += 1
                        adapter = TypeAdapter(field.rebuild_annotation())
                        with pytest.raises(ValidationError):
                            adapter.validate_python(getattr(rule, limit) + beyond)
    assert checked > 100


def test_a_secret_in_the_file_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="keep a secret out of this file") as error:
        make_site('[mqtt]\nusername = "u"\npassword = "hunter2"')
    assert "hunter2" not in str(error.value)


def test_the_defaults_of_the_public_interface():
    site = make_site(BATTERY + '[[fleet]]\nname = "f"\ncount = 15')
    tariff, battery = site.tariff, site.battery[0]
    assert (site.control.step_minutes, site.control.objective) == (6, "cost")
    assert tariff.import_fee_per_kwh == tariff.vat == tariff.export_per_kwh == 0
    assert site.grid.import_limit_w is site.grid.export_limit_w is None
    assert battery.wear_per_kwh == battery.self_discharge_per_day == site.fleet[0].wear_per_kwh == 0
    assert battery.grid_charge and battery.grid_export


def test_a_cool_tank_may_still_have_its_hot_cycle():
    assert make_site(TANK + "max_c = 55").zone[0].highest_c == 65


def test_paths_start_from_the_site_file():
    assert make_site('[prices]\nfile = "data/p.csv"', Path("/a/b")).prices.file == Path("/a/b/data/p.csv")


@pytest.mark.parametrize(
    ("typed", "name"),
    [("utc", "UTC"), ("europe/paris ", "Europe/Paris"), ("America/New York", "America/New_York")],
)
def test_a_time_zone_may_be_typed_loosely(typed, name):
    assert make_site(timezone=typed).tz.key == name


def test_an_offset_is_never_answered_with_the_zone_of_the_opposite_sign():
    with pytest.raises(InputError, match="Use a name such as 'Europe/Paris'"):
        make_site(timezone="UTC+1")


@pytest.mark.parametrize(
    ("days", "numbers"),
    [('"Mon-Fri"', {0, 1, 2, 3, 4}), ('"sat-mon"', {5, 6, 0}), ('["tues", "sunday"]', {1, 6})],
)
def test_days_and_times_as_people_write_them(days, numbers):
    site = make_site(f'{PUMP}energy_wh = 1\nwindows = [{{ from = 08:30:00, to = "9:15", days = {days} }}]')
    window = site.shiftable[0].windows[0]
    assert (window.from_, window.to, window.days) == (510, 555, numbers)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_file_as_any_editor_saves_it(tmp_path, encoding, newline):
    (tmp_path / "site.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    site = load_site(tmp_path / "site.toml")
    assert (site.name, site.battery[0].capacity_wh) == ("école", 5000)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("soc = 0,5", "line 8.*decimal point"),
        ("soc = " + "9" * 5000, "not valid TOML"),
        ('[prices]\nfile = "C:\\Users\\p.csv"', "line 9.*Write a path with /"),
        ("[site]", "line 8.*once"),
        ("soc =\N{NO-BREAK SPACE}0.5", "line 8.*no-break space"),
        ("# \udce9", "line 8 has a damaged character"),
        ("#" * 2**22, "larger than 4 MiB"),
    ],
    ids=["comma", "endless number", "backslash", "twice", "pasted", "stray byte", "huge"],
)
def test_a_file_that_is_not_toml(tmp_path, line, message):
    (tmp_path / "site.toml").write_text(TEXT + line + "\n", encoding="utf-8", errors="surrogateescape")
    with pytest.raises(InputError, match=f"site.toml: .*{message}"):
        load_site(tmp_path / "site.toml")


def test_the_papers_building_has_its_15_kwp_and_lifepo4_bank():
    site = load_site(ROOT / "config/building.toml")
    assert (site.pv[0].peak_w, site.battery[0].shepherd.chemistry) == (15_000, "lifepo4")
