"""Studies of a site with demand charges, allowances and a tree of limits."""

import pytest

from ems.site import load_site
from tests.sizing.studies import solve

SITE = """
site = { name = "shop", timezone = "Europe/Paris" }
control.step_minutes = 60
load = [{ name = "till", generated = { profile = "constant", mean_w = 2000 } }]
battery = [{ name = "bank", capacity_wh = 1000, charge_efficiency = 1, discharge_efficiency = 1 }]
"""
STUDY = """
[study]
site = "site.toml"
start = 2025-01-13
days = 2
[[storage]]
name = "bank"
investment = %s
life_years = 10
"""
EVENING = (
    'tariff.import_fee_per_kwh = 0.2\ntariff.demand = [{ per_kw = 30, from = "17:00", to = "21:00", %s }]\n'
)


def study(folder, site, investment=100, **options):
    (folder / "site.toml").write_text(SITE + site)
    return solve(folder, STUDY % investment, replay=False, **options)


def test_a_battery_is_sized_to_bring_the_counted_hours_down_to_the_floor(tmp_path):
    result = study(tmp_path, EVENING % "minutes = 60, floor_w = 500")
    assert result.design.sizes["bank"] == pytest.approx(4 * 1.5, abs=1e-3)
    assert result.design.yearly["demand_charge"] == pytest.approx(12 * 30 * 0.5)
    assert not [warning for warning in result.warnings if warning.startswith("Sizing")]


def test_a_charge_out_of_season_buys_nothing(tmp_path):
    design = study(tmp_path, EVENING % 'months = "jun-aug"').design
    assert design.sizes["bank"] == pytest.approx(0, abs=1e-3)


def test_each_rule_that_sizing_cannot_take_is_named_and_the_written_site_keeps_its_tree(tmp_path):
    site = (
        "tariff.periods = [{ per_kwh = 0.2 }, { per_kwh = 0.1, allowance_kwh = 5 }]\n"
        "tariff.demand = [{ per_kw = 1, peaks = 3 }]\n"
        'inverter = [{ name = "hybrid", ac_w = 3000, members = ["bank"] }]\n'
        'circuit = [{ name = "main", limit_a = 16, members = ["hybrid", "till"] }]\n'
    )
    said = " ".join(study(tmp_path, site, investment=1e5, target=tmp_path / "sized.toml").warnings)
    assert all(words in said for words in ("`allowance_kwh`", "not over 15", "`peaks`", "'hybrid', 'main'"))
    sized = load_site(tmp_path / "sized.toml")
    assert (sized.battery, sized.inverter, sized.circuit[0].members) == ((), (), ("till",))
