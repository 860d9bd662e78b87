"""Studies that start from a site: typical days, the replay, and the site file that comes out."""

import json
import shutil

import pytest

from ems.errors import InputError
from ems.site import load_site
from ems.sizing.report import page
from ems.sizing.run import run_study
from tests.sizing.studies import SHIPPED, hours, solve
from tests.support import call_ems, shared

HOME = (SHIPPED / "home.toml").read_text().replace("typical_days = 36", "").replace("01-01", "04-01")
WEEK = HOME.replace("days = 365", "days = 4")
BUY = """
[[technology]]
name = "roof"
series_kw = 4
investment = 1200
life_years = 25
max = 15
[[storage]]
name = "battery"
investment = 250
life_years = 15
charge_efficiency = 0.95
"""


@pytest.fixture
def home(tmp_path):
    shutil.copy(SHIPPED / "home-site.toml", tmp_path)
    return tmp_path


def extend(home, text):
    with (home / "home-site.toml").open("a") as file:
        file.write(text)


def ausgrid(settings):
    return f"[study]\nsite = '{shared('sites/solar-home.toml')}'\n{settings}\n{BUY}"


def test_typical_days_come_within_5_percent_of_the_real_year(tmp_path):
    year = "start = 2011-07-01\ndays = 366\n"
    whole = solve(tmp_path, ausgrid(year), replay=False).design
    assert min(whole.sizes.values()) > 1
    assert 3 < whole.payback_years() < 25
    for count in (12, 24, 36):
        typical = solve(tmp_path, ausgrid(f"{year}typical_days = {count}"), replay=False).design
        assert typical.case.steps.count == 24 * count
        assert typical.objectives["cost"] == pytest.approx(whole.objectives["cost"], rel=0.05)


def test_fixed_sizes_give_the_published_perfect_foresight_bill(tmp_path):
    """The bench's 0.353734 EUR a day starts and ends half full. A free cycle can only do better."""
    text = ausgrid("start = 2011-11-29\ndays = 30\nstep_minutes = 30").replace("max = 15", "min = 4\nmax = 4")
    design = solve(
        tmp_path, text.replace("charge_efficiency = 0.95", "min = 8\nmax = 8"), replay=False
    ).design
    assert 0.353734 - 4 * 0.2 / 30 <= design.bill / 365 <= 0.353735


def test_the_replayed_bill_is_what_simulate_gives_for_the_written_site(tmp_path):
    (tmp_path / "study.toml").write_text(ausgrid("start = 2011-11-29\ndays = 4"))
    (tmp_path / "out").mkdir()
    sized = tmp_path / "out" / "sized.toml"
    result = json.loads(call_ems("size", tmp_path / "study.toml", "--json", "--write-site", sized).stdout)
    sizes, site = result["designs"][0]["sizes"], load_site(sized)
    assert site.battery[0].capacity_wh == pytest.approx(1000 * sizes["battery"], abs=0.1)
    assert (site.battery[0].charge_efficiency, site.battery[0].discharge_efficiency) == (0.95, 1.0)
    assert site.pv[0].series.scale == pytest.approx(sizes["roof"] / 1.04, rel=1e-5)
    simulated = json.loads(call_ems("simulate", sized, "--start", "2011-11-29", "--days", 4, "--json").stdout)
    assert result["replay"]["bill"] == pytest.approx(simulated["strategies"]["mpc"]["cost"])
    assert result["replay"]["optimiser_bill"] < result["replay"]["bill"] + 0.1 * sizes["battery"]
    assert result["solve_s"] > 0


def test_the_example_says_that_it_is_generated():
    result = run_study(SHIPPED / "home.toml", replay=False)
    assert result.to_json()["generated"] == ["weather", "load house"]
    text = page(result).render()
    assert all(
        words in text for words in ("Generated, not measured", "Winter day", "Summer day", "Cost split")
    )


def test_paths_follow_the_site_into_another_folder(home):
    for name in ("token", "map.toml"):
        (home / name).write_text("x")
    extend(
        home,
        """meter = { link = "token", map = "map.toml" }
        [[link]]
        name = "token"
        driver = "modbus"
        [influx]
        url = "http://127.0.0.1:1"
        bucket = "a \\"b\\" é"
        org = "o"
        token = { file = "token" }
        """,
    )
    (home / "new").mkdir()
    solve(home, WEEK, replay=False, target=home / "new" / "site.toml")
    site = load_site(home / "new" / "site.toml")
    assert site.influx.token.reveal() == "x"
    assert site.influx.bucket == 'a "b" é'
    assert (site.pv[0].meter.link, site.pv[0].meter.settings) == ("token", {"map": "../map.toml"})


def test_what_is_not_worth_buying_is_left_out(home):
    result = solve(home, WEEK.replace("= 1500", "= 1e6").replace("= 400", "= 1e6"), target=home / "out.toml")
    site = load_site(home / "out.toml")
    assert (site.pv, site.battery) == ((), ())
    assert result.replay.bill == pytest.approx(result.replay.optimiser_bill)


def test_a_sites_heating_counts_as_a_demand(home):
    before = solve(home, WEEK, replay=False).design.baseline.bill
    extend(home, '[[zone]]\nname = "tank"\nheat_w = 2000\ntank = { volume_l = 50, loss_w_per_k = 5 }\n')
    after = solve(home, WEEK, replay=False).design.baseline.bill
    # 5 W/K over the 27 to 47 K between the water and its room, at 0.20 to 0.27 EUR a kWh.
    assert 5 * 27 * 8.76 * 0.20 < after - before < 5 * 47 * 8.76 * 0.27


def test_a_sites_tariff_can_be_swept(home):
    text = WEEK + '[[sweep]]\nkey = "tariff.export_per_kwh"\nvalues = [0, 0.15]'
    _, unpaid, paid = solve(home, text, replay=False).designs
    assert unpaid.sizes["roof"] < paid.sizes["roof"] == 9


def test_one_period_of_a_tariff_can_be_swept(home):
    sweep = '[[sweep]]\nkey = "tariff.periods.{}.per_kwh"\nvalues = [0.37]'
    first, dearer = solve(home, WEEK + sweep.format(1), replay=False).designs
    change = dearer.case["grid", "import_price"] - first.case["grid", "import_price"]
    assert change[:24] == pytest.approx(hours((6, 0), (16, 0.1), (2, 0)))
    with pytest.raises(InputError, match="a number from 1 to 2"):
        solve(home, WEEK + sweep.format(3))


def test_the_site_that_it_reads_is_never_overwritten(home):
    with pytest.raises(InputError, match="the study reads this file"):
        solve(home, WEEK, target=home / "home-site.toml")


def test_an_array_that_the_site_lacks_is_refused(home):
    with pytest.raises(InputError, match=r"technology\[rooof\] gives nothing"):
        solve(home, WEEK.replace('"roof"', '"rooof"'))


def test_days_that_the_data_lacks_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"runs from 2011-07-01.*Choose a `start`"):
        solve(tmp_path, ausgrid("start = 2012-01-01"))
