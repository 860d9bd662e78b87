"""`ems compare`, whole bills in `ems simulate`, and the shipped tariffs."""

import json
from pathlib import Path

import pytest
from pytest import approx

from ems.site import load_site
from tests.cli.test_site_commands import SITE, ems
from tests.support import ROOT

__all__ = ["ems"]

DAY = "--start 2024-01-08 --days 1 --forecast perfect"
NO_BATTERY = SITE.partition("[[battery]]")[0]
FLAT = NO_BATTERY.replace('[prices]\nfile = "prices.csv"', "") + (
    "[tariff]\nimport_fee_per_kwh = 0.1\nstanding_charge_per_day = 0.5\ndemand = [{ per_kw = 2 }]\n"
)


def test_compare_sets_whole_bills_side_by_side(ems):
    Path("plain.toml").write_text(NO_BATTERY)
    Path("flat.toml").write_text(FLAT)
    status, out, _ = ems(f"compare plain.toml site.toml flat.toml {DAY} --json")
    sites = json.loads(out)["sites"]
    assert status == 0 and [site["file"] for site in sites] == ["plain.toml", "site.toml", "flat.toml"]
    assert [site["strategies"]["mpc"]["total_cost"] for site in sites] == approx([6, 5.6, 2.4 + 0.5 + 2])
    assert [site["saving"] for site in sites] == approx([0, 0.4, 1.1])
    _, out, _ = ems(f"compare plain.toml site.toml flat.toml {DAY}")
    assert "that of flat, 1.10 EUR under plain" in out and "compare whole months" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"compare site.toml {DAY}", "use `ems simulate`"),
        (f"compare site.toml crowns.toml {DAY}", "crowns.toml is in SEK"),
        ("compare flat.toml site.toml --start 2023-06-01", "site.toml: "),
        (f"compare site.toml missing.toml {DAY}", "missing.toml"),
    ],
)
def test_compare_names_the_file_at_fault(ems, line, message):
    Path("flat.toml").write_text(FLAT)
    Path("crowns.toml").write_text(FLAT.replace('name = "flat"', 'name = "flat"\ncurrency = "SEK"'))
    status, _, error = ems(line)
    assert status == 2 and message in error


def test_the_bound_on_the_whole_bill_weighs_the_peak_against_cheap_hours(ems):
    # Shifting 2 kWh saves 0.40, but raises the peak by a third of a kW, which costs 1.
    _, out, _ = ems(f"simulate {DAY} --json", SITE + "[[tariff.demand]]\nper_kw = 3\n")
    assert json.loads(out)["bound"] == approx({"cost": 5.6, "demand_cost": 3, "total_cost": 9})


def test_no_strategy_is_paid_for_export_over_the_limit(ems):
    Path("pv.csv").write_text(
        Path("prices.csv").read_text().replace("price (EUR/kWh)", "pv (kW)").replace("0.3", "5")
    )
    more = '[[pv]]\nname = "roof"\nseries.file = "pv.csv"\n'
    more += "[grid]\nexport_limit_w = 1000\n[tariff]\nexport_per_kwh = 0.05\n"
    _, out, _ = ems(f"simulate {DAY} --json", NO_BATTERY + more)
    result = json.loads(out)
    costs = [figures["cost"] for figures in (*result["strategies"].values(), result["bound"])]
    assert costs == approx([6 * 0.9 * 0.1 - 18 * 0.05] * 4)


@pytest.mark.parametrize("path", sorted((ROOT / "config/tariffs").glob("*.toml")), ids=lambda path: path.stem)
def test_each_shipped_tariff_can_be_planned(ems, path):
    status, out, _ = ems(f"plan {path} --start 2025-01-14 --hours 12 --forecast perfect --json")
    plan = json.loads(out)
    assert status == 0 and not plan["breaches"]
    assert (plan["demand_cost"] > 0) == bool(load_site(path).tariff.demand)
