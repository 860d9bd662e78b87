"""Which mode a battery is put in. It is rated 5 kW, and the expected modes are worked out by hand."""

import itertools
import math
import random

import pytest

from ems.control.plant import StorageIntent
from ems.service.hardware.modes import ModeChooser


def intent(surplus_w, limits_w=(-5000, 5000), limit_w=math.inf, may_fill=True, is_ordered=False):
    return StorageIntent(surplus_w, limits_w, limit_w + surplus_w, limits_w[0] > -2500, may_fill, is_ordered)


@pytest.mark.parametrize(
    ("power_w", "decided_on", "with_watts", "without"),
    [
        (-800, intent(-800), "self-use", "self-use"),
        (-5000, intent(-7000), "self-use", "self-use"),
        (1200, intent(1200), "self-use", "self-use"),
        (0, intent(-800), "hold", "hold"),
        (2000, intent(-800), "charge", "charge"),
        (2000, intent(-800, limit_w=2800), "charge", "hold"),
        (-1000, intent(-4000, limit_w=3000), "discharge", "self-use"),
        (-3000, intent(-800), "discharge", "self-use"),
        (-300, intent(-800, (-300, 5000)), "hold", "hold"),
        (-300, intent(-3400, (-300, 5000), limit_w=3000), "discharge", "self-use"),
        (0, intent(2000, (-5000, 0)), "self-use", "self-use"),
        (0, intent(2000, (-5000, 0), may_fill=False), "charge", "self-use"),
    ],
)
def test_the_mode_that_gives_a_power(power_w, decided_on, with_watts, without):
    chosen = [ModeChooser(5000, able, able).choose(power_w, decided_on, 0) for able in (True, False)]
    assert chosen == [with_watts, without]


def test_a_forced_mode_outlasts_its_need_by_half_an_hour():
    chooser = ModeChooser(5000, True, True)
    chooser.choose(-500, intent(-900), 0)
    assert [chooser.choose(-400, intent(-400), t) for t in (10, 1790, 1800)] == [
        *["discharge"] * 2,
        "self-use",
    ]


@pytest.mark.parametrize("seed", range(5))
def test_a_restless_plan_gets_18_changes_a_day_and_no_discharge_is_withheld(seed):
    chooser, dice, modes = ModeChooser(5000, True, True), random.Random(seed), ["self-use"]
    for now_s in range(0, 86_400, 60):
        power_w, surplus_w = dice.choice([-3000, -900, 0, 900, 3000]), dice.choice([-3000, -900, 900])
        modes.append(chooser.choose(power_w, intent(surplus_w), now_s))
        assert power_w >= 0 or modes[-1] in ("self-use", "discharge")
    assert 12 <= sum(a != b for a, b in itertools.pairwise(modes)) <= 18


def test_the_last_changes_are_kept_for_large_powers():
    chooser, unworn = ModeChooser(5000, True, True), ModeChooser(5000, True, True, wears=False)
    for power_w in (0, -300) * 10:
        for each in (chooser, unworn):
            each.choose(power_w, intent(-300), 0)
    assert [each.choose(0, intent(-300), 0) for each in (chooser, unworn)] == ["self-use", "hold"]
    assert chooser.choose(4000, intent(-300), 0) == "charge"


@pytest.mark.parametrize("decided_on", [intent(-800, (0, 5000)), intent(-800, is_ordered=True)])
def test_the_reserve_and_an_operator_are_not_rationed(decided_on):
    chooser = ModeChooser(5000, True, True)
    for power_w in (0, -3000) * 10:
        chooser.choose(power_w, intent(-3000), 0)
    assert (chooser.choose(0, intent(-800), 0), chooser.choose(0, decided_on, 0)) == ("self-use", "hold")
