import pytest

from benchmarks.service.processes import find_program
from benchmarks.soak import LEAST_DAYS, soak


@pytest.mark.skipif(not find_program("mosquitto"), reason="needs the mosquitto program")
async def test_a_few_days_with_every_kind_of_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("ems.service.mqtt.service.RETRY_S", (0.05, 0.2))
    figures = {figure.name: figure for figure in await soak(tmp_path, LEAST_DAYS, seed=0, whole=False)}
    # Over so few days, the database's size depends on how well the disk keeps up.
    assert [f for f in figures.values() if not f.met and not f.name.startswith("Database")] == []
    assert figures["Cycles"].value == str(LEAST_DAYS * 240)
    assert {"mqtt", "planner", "silent"} <= set(figures["Alarms raised"].target.split(", "))
