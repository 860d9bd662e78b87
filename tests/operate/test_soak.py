import pytest

from benchmarks.service.processes import find_program
from benchmarks.soak import LEAST_DAYS, soak


@pytest.mark.skipif(not find_program("mosquitto"), reason="needs the mosquitto program")
async def test_a_few_days_with_every_kind_of_fault(tmp_path):
    figures = {figure.name: figure for figure in await soak(tmp_path, LEAST_DAYS, seed=0)}
    assert [figure for figure in figures.values() if not figure.met] == []
    assert figures["Cycles"].value == str(LEAST_DAYS * 240)
    assert {"mqtt", "planner", "silent"} <= set(figures["Alarms raised"].target.split(", "))
