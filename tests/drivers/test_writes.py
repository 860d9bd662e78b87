"""Settings are written when they differ, counted, and put back by a later process."""

import json
from pathlib import Path

import pytest

from drivers.writes import Writes
from ems.clock import ManualClock
from ems.devices import DeviceError, DriverContext

VERSION_1 = '{"version": 1, "devices": {"unit 1": {"limit": 500}}}'


def writes(folder, link="plant"):
    return Writes(DriverContext(link, ManualClock(0), Path(), state_dir=folder))


class Setting:
    def __init__(self, value):
        self.value, self.written = value, []

    async def write(self, value):
        self.value = value
        self.written.append(value)


@pytest.mark.parametrize("link", ["plant", "../a b/c.d"])
async def test_the_first_value_comes_back_after_two_crashes(tmp_path, link):
    limit, first = Setting(500), writes(tmp_path / "state", link)
    for wanted in (500, 1, 1, 1):
        await first.change("unit 1", "limit", limit.value, wanted, limit.write)
    assert first.counts == {(link, "unit 1", "limit"): 1}
    (kept,) = (tmp_path / "state").iterdir()
    assert json.loads(kept.read_text()) == json.loads(VERSION_1)
    await writes(tmp_path / "state", link).change("unit 1", "limit", limit.value, 2, limit.write)
    for _ in range(2):
        await writes(tmp_path / "state", link).restore("unit 1", "limit", limit.value, limit.write)
    assert (limit.written, kept.exists()) == ([1, 2, 500], False)


async def test_a_restore_that_fails_is_left_for_the_next_release(tmp_path):
    async def refuse(_):
        raise DeviceError("asleep")

    (tmp_path / "restore-plant.json").write_text(VERSION_1)
    with pytest.raises(DeviceError, match="asleep"):
        await writes(tmp_path).restore("unit 1", "limit", 1, refuse)
    assert writes(tmp_path).originals("unit 1") == {"limit": 500}


async def test_what_cannot_be_kept_is_not_changed(tmp_path):
    (tmp_path / "file").touch()
    limit = Setting(500)
    with pytest.raises(DeviceError, match="cannot be written"):
        await writes(tmp_path / "file" / "state").change("unit 1", "limit", 500, 1, limit.write)
    assert limit.written == []


@pytest.mark.parametrize("text", ["", VERSION_1[:30], "[]", '{"version": 1, "devices": {"a": 3}}', "\xff"])
def test_a_damaged_file_is_set_aside(tmp_path, caplog, text):
    (tmp_path / "restore-plant.json").write_text(text, "latin-1")
    assert writes(tmp_path).originals("unit 1") == {}
    assert [path.read_text("latin-1") for path in tmp_path.glob("*.damaged-*")] == [text]
    assert "is damaged" in caplog.text


def test_a_newer_file_is_left_alone(tmp_path):
    (tmp_path / "restore-plant.json").write_text('{"version": 2}')
    with pytest.raises(DeviceError, match="newer version"):
        writes(tmp_path).keep("unit 1", "limit", 1)
    assert (tmp_path / "restore-plant.json").read_text() == '{"version": 2}'
