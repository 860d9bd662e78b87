"""What users stored with the release opens whole. `expected.json` is what the release itself made of it."""

import json

import pytest

from tests.promises import state
from tests.promises.outputs import STORED, copy_of_stored, served

EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))


@pytest.fixture
def stored(tmp_path):
    folder = copy_of_stored(tmp_path)
    state.restore_history(folder)
    return folder


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, part in parts for name, leaf in leaves(part, f"{path}/{key}").items()}


def assert_holds(found, expected):
    """What was found may have more fields."""
    found, expected = leaves(found), leaves(expected)
    assert {path: found.get(path, "lost") for path in expected} == pytest.approx(expected)


def test_the_history_is_exported_as_it_was(stored):
    assert_holds(state.exported(stored / "site.toml"), EXPECTED["exported"])


async def test_a_daemon_takes_up_the_orders_totals_and_memories(stored, broker, caplog):
    before = state.control_memory(stored)
    async with served(stored / "site.toml", broker, state.LAST_CYCLE_S) as run:
        assert_holds(await state.remembered(run), EXPECTED["remembered"])
    assert "saved" not in caplog.text
    # A migration may rename these, but must carry their values over.
    assets = before["assets"]
    kept = [before["peak"]["peak_w"], assets["zone:tank"]["hot_due_s"], assets["shiftable:pump"]["done_wh"]]
    after = leaves(state.control_memory(stored)).values()
    assert all(kept)
    assert [value for value in kept if pytest.approx(value, abs=1) not in after] == []
    first_rows = {table: {"first": rows["first"]} for table, rows in EXPECTED["exported"].items()}
    assert_holds(state.exported(stored / "site.toml"), first_rows)


def test_the_feeds_cache_serves_with_no_service(stored):
    assert_holds(state.cached(stored), EXPECTED["cached"])
    assert not list(stored.rglob("*.unread*"))
