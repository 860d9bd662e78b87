"""Several zones under a demand charge."""

import pytest

from tests.building.bench import Bench

# Each loses 40 W/K x 20 K = 800 W, so three need 2.4 kW on average, and two pulses at once are enough.
ZONE = """
[[zone]]
name = "{name}"
model = {{ kind = "1R1C", r_k_per_w = 0.025, c_j_per_k = 2e6 }}
heat_w = 2000
modulating = {modulating}
min_c = 19
max_c = 23
temperature_c = 19.5
comfort = [{{ from = "07:00", to = "12:00", min_c = 21 }}]
"""


@pytest.mark.parametrize(("modulating", "most_w"), [("true", 3000), ("false", 4000)])
def test_zones_take_turns_to_warm_up(modulating, most_w):
    zones = "".join(ZONE.format(name=name, modulating=modulating) for name in "abc")
    site = Bench(f"[tariff]\ndemand_charge_per_kw = 10\n{zones}", minutes=15, control="horizon_hours = 12")
    planned, plain = site.loop().run(11), site.loop("rule").run(11)
    assert plain.power_w("grid").max() == pytest.approx(6000)
    assert planned.power_w("grid").max() <= most_w + 1
    assert planned.totals.discomfort_kh < 0.1
