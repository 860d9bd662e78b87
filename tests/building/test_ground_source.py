"""A heat pump whose source does not follow the weather."""

from pytest import approx

from tests.building.bench import Bench
from tests.support import make_site

HOUSE = """
[[zone]]
name = "house"
model = { kind = "1R1C", r_k_per_w = 0.005, c_j_per_k = 2e7 }
heat_w = 4000
cop = 4.5
min_c = 20
source = "%s"
"""


def test_it_keeps_its_cop_in_the_cold_in_the_plan_and_in_the_building():
    # 200 W/K over 28 K for a day is 134.4 kWh of heat.
    bench = Bench(HOUSE % "ground", outdoor_c=-8)
    assert bench.plan().load_w.mean() * 24 == approx(134_400 / 4.5, rel=2e-3)
    loop = bench.loop().run(24)
    assert loop.energy_wh("house") == approx(134_400 / 4.5, rel=0.02)
    assert loop.temperature_c("house").min() > 19.9
    assert Bench(HOUSE % "air", outdoor_c=-8).plan().load_w.mean() * 24 == approx(46_100, rel=0.01)


def test_a_tank_on_it_needs_no_weather():
    site = make_site('zone = [{ name = "a", tank.volume_l = 200, heat_w = 900, cop = 3, source = "ground" }]')
    assert site.weather is None
