"""A minimal Debian 12, booted under its own systemd, with no network but its own loopback."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.peers.installed import peer_folder
from tests.support import ROOT, wait_for

CLONE = "/root/predis-ems"
LONGEST_LIFE_S = 3600
# Packages come from those that `make peers` fetched.
ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/root",
    "USER": "root",
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": "/srv/wheels",
}


class Debian:
    def __init__(self, root, machine, init_pid):
        self.root, self._machine, self.init_pid = root, machine, init_pid

    def is_up(self):
        return self._machine.poll() is None

    def attempt(self, script):
        """As root's shell would run it."""
        command = [shutil.which("nsenter"), "--target", str(self.init_pid), "--all", "/bin/sh", "-ec", script]
        return subprocess.run(
            command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )

    def run(self, script):
        result = self.attempt(script)
        assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}\n{self.journal()[-4000:]}"
        return result.stdout.strip()

    def journal(self):
        return self.attempt("journalctl --no-pager --output cat --unit 'predis-ems*'").stdout

    def show(self, name, unit="predis-ems"):
        return self.run(f"systemctl show --value --property {name} {unit}")

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(text)


def _copy_clone(target):
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)


def _children(pid):
    with suppress(OSError):
        return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
    return []


def _init_below(pid):
    for child in _children(pid):
        with suppress(OSError):
            if Path(f"/proc/{child}/comm").read_text().strip() == "systemd":
                return child
        if found := _init_below(child):
            return found
    return None


@contextmanager
def booted(folder):
    """A fresh copy, with this project's files as a clone. It is removed afterwards."""
    peer, root, log = peer_folder("debian"), folder / "root", folder / "console.log"
    subprocess.run(["cp", "--archive", peer / "root", root], check=True)
    _copy_clone(root / CLONE.lstrip("/"))
    command = ["timeout", str(LONGEST_LIFE_S), "systemd-nspawn", "--directory", root, "--boot"]
    command += ["--private-network", "--register=no", "--keep-unit", "--console=pipe"]
    command += [f"--bind-ro={peer.resolve() / 'wheels'}:/srv/wheels"]
    with log.open("w") as console:
        machine = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=console, stderr=console)
    try:
        init_pid = wait_for(lambda: machine.poll() is not None or _init_below(machine.pid), "systemd")
        assert machine.poll() is None, log.read_text()
        debian = Debian(root, machine, init_pid)
        is_up = "systemctl is-system-running --wait"
        wait_for(lambda: debian.attempt(is_up).stdout.strip() in ("running", "degraded"), "the boot")
        try:
            yield debian
        finally:
            if debian.is_up():
                debian.attempt("systemctl poweroff")
            with suppress(subprocess.TimeoutExpired):
                machine.wait(150)
    finally:
        if machine.poll() is None:
            if init_pid := _init_below(machine.pid):
                os.kill(init_pid, signal.SIGKILL)
            machine.terminate()
            machine.wait()
        shutil.rmtree(root)
