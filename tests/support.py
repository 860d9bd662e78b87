"""Helpers that tests of every part share."""

import io
import subprocess
import tomllib
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import pytest

from benchmarks.service.processes import EMS, free_port, is_listening, until, wait_for
from ems.cli import main
from ems.site import Site
from ems.site.validate import validate

__all__ = [
    "EMS",
    "ROOT",
    "call_ems",
    "free_port",
    "is_listening",
    "make_site",
    "run_ems",
    "shared",
    "until",
    "wait_for",
]

ROOT = Path(__file__).parent.parent


def shared(relative):
    """A reference file kept beside the project. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is third-party data and not part of the project")
    return path


def run_ems(*arguments, timeout=300, **options):
    command = [EMS, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


def call_ems(*arguments, cwd="."):
    """As `run_ems`, but in this process, which saves seconds of imports."""
    command, out, err, code = ["ems", *map(str, arguments)], io.StringIO(), io.StringIO(), 0
    with patch("sys.argv", command), chdir(cwd), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    return subprocess.CompletedProcess(command, code, out.getvalue(), err.getvalue())


def make_site(text="", folder=Path(), **place):
    """A site in Grenoble from the TOML of everything but its [site] table."""
    place = {"name": "test", "timezone": "Europe/Paris", "latitude": 45.2, "longitude": 5.7, **place}
    return validate(Site, {"site": place, **tomllib.loads(text)}, "site.toml", folder)
