"""Plans where export pays more than import, and plans behind fuses."""

import numpy as np
from pytest import approx

from tests.building.bench import Bench, hourly

BANK = '[[battery]]\nname = "bank"\ncapacity_wh = 10000\nsoc = 0\n'
BANK += "charge_efficiency = 1\ndischarge_efficiency = 1\n"
HOUSE = '[[load]]\nname = "house"\nseries.file = "-"\n'


def reversals(power_w):
    return np.count_nonzero(np.diff(power_w[np.abs(power_w) > 1] > 0))


def test_a_battery_trades_in_whole_cycles_when_short_ones_earn_no_more():
    # At 5 kW it fills in two hours and empties in two, six times. Each of the 60 kWh earns 0.2.
    plan = Bench("[tariff]\nexport_per_kwh = 0.4\n" + BANK, minutes=6).plan()
    assert plan.cost == approx(-12, rel=1e-3)
    assert reversals(plan.storage_w) == 11


def test_it_reverses_more_often_only_when_that_pays():
    # Import is cheap only in even hours, so it must reverse each hour to earn 0.3 on all 60 kWh.
    plan = Bench("[tariff]\nexport_per_kwh = 0.4\n" + BANK, minutes=6, price=[0.1, 0.3] * 12).plan()
    assert plan.cost == approx(-18, rel=1e-3)
    assert reversals(plan.storage_w) == 23


def waiting(name):
    return (
        f'[[shiftable]]\nname = "{name}"\npower_w = 3000\nenergy_wh = 3000\nmodulating = true\n'
        'windows = [{ from = "00:00", to = "06:00" }]\n'
    )


def test_loads_on_one_phase_share_its_fuse_while_the_total_has_room():
    def cost(second_phase):
        circuits = "".join(
            f'[[circuit]]\nname = "to-{name}"\nlimit_a = 16\nphases = [{phase}]\nmembers = ["{name}"]\n'
            for name, phase in (("car", 1), ("van", second_phase))
        )
        text = "[grid]\nlimit_a = 20\nvoltage_v = 200\n" + waiting("car") + waiting("van") + circuits
        return Bench(text, price=hourly(0.3, h1_2=0.1)).plan().cost

    assert cost(2) == approx(6 * 0.1)
    assert cost(1) == approx(4 * 0.1 + 2 * 0.3)


def test_a_circuit_that_cannot_be_kept_is_named_and_a_battery_does_not_add_to_it():
    text = HOUSE + BANK + '[[circuit]]\nname = "shed"\nlimit_w = 2000\nmembers = ["house", "bank"]\n'
    plan = Bench(text, price=hourly(0.3, h0_6=0.1), house=2500).plan()
    assert [(b.name, b.asset, b.amount) for b in plan.breaches] == [("import_limit", "shed", approx(500))]


def test_on_off_heaters_take_turns_behind_their_fuse():
    heater = (
        '[[zone]]\nname = "%s"\ntank.volume_l = 200\nheat_w = 2000\nmodulating = false\ntemperature_c = 46\n'
    )
    text = (
        heater % "a" + heater % "b" + '[[circuit]]\nname = "cellar"\nlimit_w = 3000\nmembers = ["a", "b"]\n'
    )
    plan = Bench(text, minutes=15, price=hourly(0.3, h1_2=0.1)).plan()
    assert plan.load_w.max() == approx(2000) and not plan.breaches
    assert all(plan.assets[name].load_w.any() for name in "ab")
