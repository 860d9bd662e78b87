"""The example rigs as real processes, on free ports."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from tests.support import EMS, ROOT, free_port, wait_for


def copy_site(name, folder):
    """config/NAME.toml, with nothing changed but its ports."""
    shutil.copytree(ROOT / "config", folder, ignore=shutil.ignore_patterns(".ems"), dirs_exist_ok=True)
    path, ports = folder / f"{name}.toml", {}
    text = path.read_text()
    for fixed in set(re.findall(r"\b197\d\d\b", text)):
        while (port := free_port()) in ports.values():
            pass
        ports[fixed] = port
    path.write_text(re.sub(r"\b197\d\d\b", lambda fixed: str(ports[fixed[0]]), text))
    return path


class Process:
    def __init__(self, log, *arguments):
        self._log = log
        with log.open("w") as file:
            self.popen = subprocess.Popen([EMS, *map(str, arguments)], stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def alive(self):
        return self.popen.poll() is None

    @property
    def cpu_s(self):
        fields = Path(f"/proc/{self.popen.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def wait_for_line(self, text):
        wait_for(lambda: text in self.log or not self.alive, repr(text))
        assert text in self.log, self.log

    def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self.popen.wait(120)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.kill()
        self.popen.wait()


class RigProcess(Process):
    def __init__(self, site, *options):
        self.site, self._state = site, site.with_name("state.json")
        super().__init__(site.with_name("rig.log"), "rig", site, "--state", self._state, *options)

    @property
    def state(self):
        return json.loads(self._state.read_text())

    def until(self, condition, what, seconds=120):
        return wait_for(lambda: condition(state := self.state) and state, what, seconds)

    def until_time(self, iso_time, seconds=900):
        moment = datetime.fromisoformat(iso_time)
        return self.until(lambda state: datetime.fromisoformat(state["time"]) >= moment, iso_time, seconds)

    def start(self, command, *options):
        return Process(self.site.with_name(f"{command}.log"), command, self.site, *options)


@contextmanager
def running_rig(site, *options):
    with RigProcess(site, *options) as rig:
        rig.wait_for_line("The rig is ready")
        yield rig
