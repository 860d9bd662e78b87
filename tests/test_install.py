"""The built package, used from another folder as someone who never saw the source would."""

import json
import subprocess
import sys
import tomllib
import venv

import pytest

from tests.support import ROOT

QUIET = {"check": True, "capture_output": True, "text": True}


@pytest.fixture(scope="module")
def installed_ems(tmp_path_factory):
    """The wheel in an environment of its own, which borrows only the dependencies of this one."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, ROOT], **QUIET)
    venv.create(folder / "env")
    python = folder / "env/bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    subprocess.run([*pip, "install", "--no-deps", "--no-index", *folder.glob("*.whl")], **QUIET)
    # Plain paths: the editable install's own .pth file, which leads to the source, is not read.
    borrowed = [path for path in sys.path if path.endswith("site-packages")]
    (next(folder.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(borrowed))
    where = subprocess.run([python, "-c", "import ems; print(ems.__file__)"], cwd=folder, **QUIET).stdout
    assert where.startswith(str(folder))
    return folder / "env/bin/ems"


def test_the_wheel_writes_and_checks_a_site_and_runs_the_demo(installed_ems, tmp_path):
    def ems(*arguments):
        return subprocess.run(
            [installed_ems, *arguments], cwd=tmp_path, stdin=subprocess.DEVNULL, **QUIET
        ).stdout

    ems("init")
    assert json.loads(ems("check", "--json"))
    assert "uncontrolled" in ems("demo", "--speed", "100000")
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert ems("--version") == f"predis-ems {version}\n"
