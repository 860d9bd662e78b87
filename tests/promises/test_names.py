"""A program written against the release keeps working: no public name is lost."""

import json

import pytest

from tests.promises.declared import DECLARED
from tests.promises.names import assert_none_lost, fields_of
from tests.promises.outputs import STORED, daemon_names, offline_commands, rig_commands


@pytest.mark.parametrize("title", DECLARED)
def test_declared_names_are_kept(title):
    assert_none_lost(title, DECLARED[title]())


def test_the_fields_that_commands_print_are_kept(tmp_path):
    """Those of `ems demo` are checked where it runs anyway, in tests/operate/test_demo.py."""
    assert_none_lost("offline-commands", offline_commands(tmp_path))


def test_the_fields_of_the_rig_its_state_file_and_the_commands_that_use_devices_are_kept(tmp_path):
    assert_none_lost("rig-commands", rig_commands(tmp_path))
    then, now = (json.loads((folder / "rig-state.json").read_text()) for folder in (STORED, tmp_path))
    assert now["version"] == then["version"]
    assert set(fields_of(then, "state")) <= set(fields_of(now, "state"))


async def test_the_daemons_topics_commands_entities_routes_and_metrics_are_kept(tmp_path, broker):
    assert_none_lost("daemon", await daemon_names(tmp_path, broker))
