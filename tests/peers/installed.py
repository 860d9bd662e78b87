"""Where `make peers` puts other people's programs, which the drivers are tested against."""

import pytest

from tests.support import ROOT


def peer_folder(name):
    """The peer that tests/peers/requirements names so. The test is skipped if it is not installed."""
    folder = ROOT / ".venv-peers" / name
    if not (folder / "stamp").exists():
        pytest.skip(f"needs the peer '{name}': run `make peers`")
    return folder


def peer_python(name):
    return peer_folder(name) / "bin/python"
