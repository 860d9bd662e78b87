"""What a cycle's record says of the building."""

import asyncio

import pytest

from ems.control.orders import Orders
from tests.control.classroom import classroom


def test_safe_mode_records_the_same_load_as_the_outlets_come_on():
    loop = classroom("soc = 0.8\nload_w = 30", sun_w=0).loop("rule").run(8.5)
    assert not loop.building.classrooms["room"].on.any()
    loop.cycle.orders = Orders(mode="safe")
    record = asyncio.run(loop.cycle.run())
    assert record.load_w == pytest.approx(5 * 30, rel=0.05)
    assert record.grid_w == pytest.approx(loop.building.grid_w, rel=0.05)
