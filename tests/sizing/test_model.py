"""Small studies that can be solved by hand, and those that have no answer."""

import re

import pytest

from ems.errors import InputError
from tests.sizing.studies import ONE_DAY, SHIPPED, hours, solve
from tests.support import call_ems

NOON = hours((10, 0), (4, 1), (10, 0))
LOAD = f'{ONE_DAY}[[demand]]\nname = "load"\nkw = 1\n'
GRID = "[grid]\nimport_price = 0.3\n"
PV = f"""[[technology]]
name = "pv"
gives = {{ electricity = 1 }}
availability = {NOON}
investment = 1000
life_years = 10
"""
BATTERY = """[[storage]]
name = "battery"
investment = 100
life_years = 10
charge_c = 1
discharge_c = 1
charge_efficiency = 0.8
discharge_efficiency = 0.5
"""
HEAT = '[[demand]]\nname = "radiators"\ncarrier = "heat"\nkw = 3\n'
PUMP = """[[technology]]
name = "pump"
gives = { heat = 1 }
takes = { electricity = 0.25 }
investment = 100
life_years = 10
"""
RULE = '[study]\noperation = "rule"\n'
ROOM = """[[zone]]
name = "room"
model = { kind = "1R1C", r_k_per_w = 0.01, c_j_per_k = 1e6 }
outdoor_c = 0
"""


def test_an_island_pays_for_losses_both_ways(tmp_path):
    """20 dark hours need 20 / 0.5 = 40 kWh stored, and so 50 kWh charged in 4 hours."""
    design = solve(tmp_path, LOAD + PV + BATTERY).design
    assert design.sizes == pytest.approx({"pv": 1 + 50 / 4, "battery": 40})
    assert design.objectives["cost"] == pytest.approx(1350 + 400)


def test_payback_is_the_investment_over_the_saving(tmp_path):
    design = solve(tmp_path, LOAD + GRID + PV + "[finance]\nupkeep = 0.02").design
    assert design.sizes == pytest.approx({"pv": 1})
    assert design.payback_years() == pytest.approx(1000 / (4 * 365 * 0.3 - 20))


def test_a_heat_pump_joins_two_carriers(tmp_path):
    design = solve(tmp_path, ONE_DAY + HEAT + GRID + PUMP).design
    assert design.sizes == pytest.approx({"pump": 3})
    assert design.objectives["cost"] == pytest.approx(30 + 0.75 * 8760 * 0.3)


def test_comfort_is_a_demand_unless_it_is_an_objective(tmp_path):
    assert solve(tmp_path, ONE_DAY + GRID + PUMP + ROOM).design.sizes == pytest.approx({"pump": 2})


def test_a_cheap_shortfall_is_taken(tmp_path):
    design = solve(tmp_path, LOAD + "shortfall_per_kwh = 0.1\n" + PV).design
    assert design.objectives["cost"] == pytest.approx(100 + 20 * 365 * 0.1)


@pytest.mark.parametrize(("fee", "sizes"), [(500, (2, 3)), (110, (0, 6))])
def test_a_battery_is_bought_for_a_lower_tier_only_if_that_pays(tmp_path, fee, sizes):
    """Shaving one hour from 4 kW to 3 takes 2 kWh: 20 a year, and 1.5 x 365 kWh of losses at 0.3."""
    tiers = "".join(
        f"[[grid.tiers]]\nkw = {kw}\nper_year = {eur}\n" for kw, eur in ((3, 100), (6, fee), (9, 900))
    )
    design = solve(
        tmp_path, LOAD.replace("= 1\n", f"= {hours((23, 1), (1, 4))}\n") + GRID + tiers + BATTERY
    ).design
    assert tuple(design.sizes.values()) == pytest.approx(sizes)


def test_a_demand_charge_is_due_twelve_times(tmp_path):
    design = solve(tmp_path, LOAD + GRID + "demand_charge_per_kw = 5\n" + PV).design
    assert design.costs["demand_charge"] == pytest.approx(60)


def test_a_generous_export_price_is_paid_only_on_the_net_flow(tmp_path):
    design = solve(tmp_path, LOAD + GRID + "export_price = 0.5\n" + PV + "max = 5").design
    assert design.objectives["cost"] == pytest.approx(500 + 365 * (20 * 0.3 - 4 * 4 * 0.5))


@pytest.mark.parametrize("operation", ["optimal", "rule"])
def test_zero_energy_covers_the_year(tmp_path, operation):
    study = f'[study]\nzero_energy = "both"\noperation = "{operation}"\n'
    low, zero = solve(tmp_path, study + LOAD + GRID + PV + "max = 10").designs
    assert (low.sizes["pv"], zero.sizes["pv"]) == pytest.approx((1, 6), abs=0.01)


def test_co2_trades_against_cost(tmp_path):
    study = '[study]\nobjectives = ["cost", "co2"]\nweights = [[1, 0], [0, 1]]\n'
    cheap, clean = solve(tmp_path, study + LOAD + GRID + "co2_kg_per_kwh = 0.5\n" + PV + "max = 4").designs
    assert (cheap.objectives["co2"], clean.objectives["co2"]) == pytest.approx((3650, 1460))


def test_a_profile_comes_from_a_file_in_its_own_unit(tmp_path):
    rows = "".join(f"2024-03-01 {hour:02d}:{minute};1000\n" for hour in range(24) for minute in ("00", "30"))
    (tmp_path / "load.csv").write_text("time;use (Wh)\n" + rows)
    design = solve(tmp_path, LOAD.replace("= 1\n", '= { file = "load.csv" }\n') + GRID + PV).design
    assert design.sizes == pytest.approx({"pv": 2})


def test_any_price_can_be_swept(tmp_path):
    sweeps = '[[sweep]]\nkey = "grid.import_price.scale"\nvalues = [0.1]\n'
    sweeps += '[[sweep]]\nkey = "pv.investment"\nvalues = [4000, 5000]\n'
    designs = solve(tmp_path, LOAD + GRID + PV + sweeps).designs
    assert [design.sizes["pv"] for design in designs] == [1, 0, 1, 0]


REFUSED = {
    r"demand 'load' cannot be met: it is 1 kW short at 00:00 on day 'any'": LOAD + PV,
    r"demand 'load' cannot be met.*import limit": LOAD + GRID + "import_limit_kw = 0.5\n" + PV,
    r"demand 'radiators' cannot be met.*Add a technology that gives heat": LOAD + HEAT + GRID + PV,
    r"demand 'radiators'.* 1 kW short.*`max` of 'pump'": ONE_DAY + HEAT + GRID + PUMP + "max = 2",
    r"demand 'load' cannot be met.*`max` of 'pv'": RULE + LOAD + PV + "max = 3",
    r"demand for electricity cannot be met": RULE + ONE_DAY + HEAT + PUMP + 'max = 5\nfollows = "heat"',
    r"'room' for comfort cannot be met: it is 10 K": ONE_DAY + GRID + ROOM + PUMP + "max = 1",
    r"stays 5,840 kWh under the demand": "[study]\nzero_energy = true\n" + LOAD + GRID + PV + "max = 2",
    r"stays 1,460 kWh over": RULE + "zero_energy = true\n" + LOAD + GRID + PV + "min = 7\nmax = 8",
    r"export limit can take": LOAD + GRID + "export_limit_kw = 0\n" + PV + "min = 2\ncurtailable = false",
    r"no bound.*grid.export_price.*'pv'": LOAD + GRID + "export_price = 0.1\n" + PV,
    r"no bound.*price_per_kwh of 'pv'": LOAD + GRID + PV + "price_per_kwh = -0.1",
    r"no bound.*grid.import_price.*'battery'": LOAD
    + GRID.replace("0.3", "-0.3\nexport_limit_kw = 0")
    + BATTERY,
    r"pv\]: under a rule, its size has no bound": RULE + LOAD + GRID + PV,
    r"'battery' is free and has no bound": LOAD + GRID + PV + BATTERY.replace("investment = 100", ""),
    r"'pv' is free and has no bound": LOAD + GRID + BATTERY + PV.replace("investment = 1000", ""),
    r"nothing emits": '[study]\nobjectives = ["cost", "co2"]\n' + LOAD + GRID + PV,
    r"demand\[load\].kw: .*no.csv: no such file": LOAD.replace("= 1\n", '= { file = "no.csv" }\n') + PV,
    r"no rule runs 'battery'": RULE + LOAD + GRID + BATTERY,
    r"investmnet: unknown key. Did you mean 'investment'": LOAD + PV.replace("investment", "investmnet"),
    r"nothing needs 'electricty'. Did you mean 'electricity'": LOAD + PV.replace("electricity", "electricty"),
    r"it has 23 values": LOAD + PV.replace("[0, ", "["),
    r"availability is 800 at 10:00": LOAD + PV.replace("1,", "800,"),
    r"needs `life_years`": LOAD + PV.replace("life_years = 10", ""),
    r"the name 'pv' is taken": LOAD + PV + PV,
    r"nothing to size": LOAD + GRID,
    r"either `start`": PV + GRID,
    r"grid.import_price: this key is required": LOAD + PV + "[grid]",
    r"a list for each \[\[day\]\] \(any\)": LOAD + PV.replace("availability", "availability.days.june"),
    r"Did you mean 'pv'": LOAD + GRID + PV + '[[sweep]]\nkey = "pvs.investment"\nvalues = [1]',
    r"version 2 is newer": "version = 2\n" + LOAD + PV,
    r"this is a site file": (SHIPPED / "home-site.toml").read_text(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=f"^{re.escape(str(tmp_path))}.*{message}"):
        solve(tmp_path, REFUSED[message])


def test_the_command_exits_2_without_a_bound(tmp_path):
    (tmp_path / "study.toml").write_text(LOAD + GRID + "export_price = 0.1\n" + PV)
    done = call_ems("size", tmp_path / "study.toml", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "export price" in done.stderr
    assert "Traceback" not in done.stderr
