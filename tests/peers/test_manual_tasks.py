"""The manual's task pages, followed as typed after each way of installing.

Only what a reader must put in is changed: the addresses, which become the rig's, and the weather, which is
generated. test_systemd.py follows the page on running it.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.drivers.test_manual import blocks
from tests.peers.installed import peer_python
from tests.peers.namespace import namespace
from tests.support import ROOT, wait_for

pytestmark = pytest.mark.timeout(1800)

PACKAGES = {
    "clone": ".[demo,bacnet]",
    "wheel": "{wheel}[demo,bacnet]",
    "git": "predis-ems[demo,bacnet] @ git+file://localhost{clone}",
}


def page(name, language):
    return blocks((ROOT / "docs" / f"{name}.md").read_text(), language)


class Terminal:
    def __init__(self, inside, clone, folder):
        self.inside, self.clone, self.folder = inside, clone, folder
        path = f"{clone}/.venv/bin:/usr/bin:/bin"
        self._options = {"env": {"PATH": path, "HOME": str(folder), "LANG": "C.UTF-8"}, "text": True}

    def run(self, script):
        result = subprocess.run(
            [*self.inside, "sh", "-ec", script],
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
            **self._options,
        )
        assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
        return result.stdout

    @contextmanager
    def running(self, line, until):
        """In another terminal, until Ctrl-C. `until` is what it prints once it is at work."""
        log = self.folder / f"{line.split()[1]}.log"
        command = [*self.inside, "sh", "-c", f"exec {line}"]
        with (
            log.open("w") as output,
            subprocess.Popen(
                command,
                cwd=self.folder,
                stdout=output,
                stderr=output,
                # A job in the background of a shell would inherit a deafness to Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                **self._options,
            ) as process,
        ):
            try:
                wait_for(lambda: process.poll() is not None or until in log.read_text(), line)
                assert process.poll() is None, log.read_text()
                yield
            finally:
                process.send_signal(signal.SIGINT)
        assert process.returncode == 0 and "Traceback" not in log.read_text(), log.read_text()

    def save_site(self, name, text):
        text = re.sub(r"192\.168\.1\.\d+", "127.0.0.1", text).replace('"open-meteo"', '"generated"')
        (self.folder / name).write_text(re.sub(r"/dev/serial/by-id/([^\"]+)", r"\1.tty", text))


@pytest.fixture(scope="module", params=PACKAGES)
def clone(request, tmp_path_factory):
    """Of the last commit, with the package installed as the first page says."""
    clone = tmp_path_factory.mktemp(request.param) / "predis-ems"
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    if request.param == "wheel":
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "."], cwd=clone, check=True
        )
    package = PACKAGES[request.param].format(clone=clone, wheel=next(clone.glob("*.whl"), None))
    script = page("getting-started", "sh")[0].replace("pip install .", f"pip install '{package}'")
    path = f"{Path(sys.executable).resolve().parent}:{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", script], cwd=clone, env=os.environ | {"PATH": path}, check=True)
    yield clone
    shutil.rmtree(clone)


@pytest.fixture
def terminal(clone, tmp_path):
    with namespace() as inside:
        yield Terminal(inside, clone, tmp_path)


def test_see_what_it_would_save(terminal):
    _, start, compare = page("getting-started", "sh")
    shutil.copy(terminal.clone / "config/meter.csv", terminal.folder)
    assert "uncontrolled" in terminal.run(start)
    site = terminal.folder / "home/site.toml"
    (tariff,) = page("getting-started", "toml")
    site.write_text(re.sub(r"(?ms)^\[tariff\].*?(?=^\[|\Z)", tariff, site.read_text()))
    assert "battery" in terminal.run(compare)
    assert "<html" in (terminal.folder / "january.html").read_text()


def test_connect_a_home(terminal):
    terminal.save_site("site.toml", *page("connect-a-home", "toml"))
    probe, dry = page("connect-a-home", "sh")
    run, history = dry.splitlines()
    with terminal.running("ems rig site.toml", until="The rig is ready"):
        assert 'profile = "tasmota-plug", topic = "pool"' in terminal.run("ems discover plugs")
        assert "pool pump" in terminal.run(probe)
        with terminal.running(run, until="Now "):
            wait_for(lambda: "pool pump" in terminal.run(history), "a decision")


def test_connect_a_school(terminal):
    site = "\n".join(page("connect-a-school", "toml")).replace("analog-input,1", "analog-input,100")
    terminal.save_site("site.toml", site)
    # The rig has no BACnet, so another's controller plays that part.
    terminal.save_site("rig.toml", re.sub(r'(?s)(\[\[zone\]\]|\[\[link\]\]\nname = "bms").*?\n\n', "", site))
    terminal.run("mkdir secrets && openssl rand -hex 16 > secrets/battery")
    probe, pair, run = page("connect-a-school", "sh")[0].splitlines()
    bms = [*terminal.inside, peer_python("bacnet"), Path(__file__).with_name("bacnet_controller.py"), "47808"]
    with (
        subprocess.Popen(bms, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as controller,
        terminal.running("ems rig rig.toml", until="The rig is ready"),
    ):
        print('["heating", 68.0, 16]', file=controller.stdin, flush=True)
        controller.stdout.readline()
        assert "analog-value,1" in terminal.run("ems discover bms")
        assert "ground floor" in terminal.run(probe)
        assert "The wiring is as the site file says" in terminal.run(pair)
        with terminal.running(run, until="Now "):
            pass


def test_extend_it(terminal):
    shutil.copytree(terminal.clone / "config", terminal.folder / "config")
    rig, probe, run = page("extending", "sh")[0].splitlines()
    with terminal.running(rig, until="The rig is ready"):
        assert "hall" in terminal.run(probe)
        with terminal.running(run, until="Now "):
            pass
