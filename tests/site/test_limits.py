"""Inverters and circuits as a tree."""

import re

import numpy as np
import pytest

from ems.errors import InputError
from tests.support import make_site

ASSETS = """
load = [{ name = "house", rest = true }, { name = "oven", generated = { profile = "constant", mean_w = 1 } }]
pv = [{ name = "roof", series.file = "-" }]
battery = [{ name = "bank", capacity_wh = 5000 }]
"""
TREE = """
grid = { limit_a = 25, export_limit_w = 9000 }
inverter = [{ name = "hybrid", ac_w = 3000, members = ["roof", "bank"] }]
circuit = [
    { name = "kitchen", limit_a = 16, phases = [2], members = ["oven"] },
    { name = "annex", limit_w = 7000, members = ["kitchen", "hybrid"] },
]
"""


def test_limits_in_amperes_become_watts_over_the_nodes_phases():
    limits = {n.name: (n.import_w, n.export_w) for n in make_site(ASSETS + TREE).limit_tree().walk()}
    assert limits == {
        "kitchen": (3680, 3680),
        "hybrid": (3000, 3000),
        "annex": (7000, 7000),
        "grid": (17250, 9000),
    }


def test_power_and_currents_add_up_along_each_assets_path():
    root = make_site(ASSETS + TREE).limit_tree()
    assert [node.name for node in root.path("oven")] == ["kitchen", "annex", "grid"]
    drawn_w = {"house": 690.0, "oven": 2300.0, "roof": -4000.0, "bank": 550.0}
    hybrid, annex, _ = root.path("roof")
    assert annex.net_w(drawn_w) == -1150
    assert root.currents_a(drawn_w) == pytest.approx([1 - 5, 1 - 5 + 10, 1 - 5])
    assert root.currents_a(drawn_w, {"house": np.array([3.0, 0, 0])}) == pytest.approx([-2, 5, -5])
    assert (hybrid.clipped_w(drawn_w), annex.clipped_w(drawn_w)) == (450, 0)


def circuits(*tables):
    return f"circuit = [{', '.join(f'{{ limit_a = 16, {table} }}' for table in tables)}]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (circuits('name = "a", members = ["ovn"]'), "nothing is named 'ovn'. Did you mean 'oven'"),
        (
            circuits('name = "a", members = ["oven"]', 'name = "b", members = ["oven"]'),
            "already in circuit[a]",
        ),
        (circuits('name = "a", members = ["b"]', 'name = "b", members = ["a"]'), "a loop of circuits"),
        (circuits('name = "a", members = ["a"]'), "a loop of circuits"),
        (circuits('name = "oven", members = ["house"]'), "the name 'oven' is taken"),
        (circuits('name = "a", members = ["oven"], phases = [4]'), "Write 1, 2 or 3"),
        ("grid.phases = 1\n" + circuits('name = "a", members = ["oven"], phases = 3'), "only [1] reach it"),
        (circuits('name = "a", members = ["oven"], meter.link = "bus"'), "a.meter: no [[link]]"),
        ('circuit = [{ name = "a", members = ["oven"] }]', "give `limit_w` or `limit_a`"),
        ('inverter = [{ name = "a", ac_w = 1, members = ["oven"] }]', "'oven' is no PV array or battery"),
    ],
)
def test_a_tree_that_cannot_be_wired_is_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_site(ASSETS + text)
