import pytest

from tests.mosquitto import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as started:
        yield started


@pytest.fixture(autouse=True)
def prompt_cycles(monkeypatch):
    monkeypatch.setattr("ems.service.daemon.WAKE_GAP_S", 0.01)
