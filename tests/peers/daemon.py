"""`ems run` in a process of its own, watched and commanded as its page would."""

import contextlib
import json
import time
import urllib.error
import urllib.request

from tests.operate.harness import TARIFF, ems_process
from tests.support import free_port

TOKEN = "a-token-that-is-made-up-for-this-test"


class Daemon:
    def __init__(self, folder, tables):
        self.folder, self.port = folder, free_port()
        (folder / "web.token").write_text(TOKEN)
        place = '[site]\nname = "peers"\ntimezone = "Europe/Paris"\n'
        web = f'[web]\nport = {self.port}\ntoken.file = "web.token"\n'
        control = TARIFF.replace("[control]", "[control]\nstep_minutes = 1")
        (folder / "site.toml").write_text(f"{place}{control}{web}{tables}")

    @contextlib.contextmanager
    def running(self):
        with ems_process(self.folder, "run") as process:
            yield process
        assert "Traceback" not in process.log.read_text()

    def _ask(self, path, body=None):
        time.sleep(0.1)  # the tests ask in a loop
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", body, headers)
        try:
            with urllib.request.urlopen(request, timeout=30) as reply:
                return reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.read().decode()
        except OSError:
            return ""

    def command(self, command, **fields):
        reply = json.loads(self._ask("/api/command", json.dumps({"command": command, **fields}).encode()))
        assert reply["ok"], reply

    def metric(self, name, label):
        lines = self._ask("/metrics").splitlines()
        values = [line.rpartition(" ")[2] for line in lines if line.startswith(name) and label in line]
        return float(values[0]) if values else None

    def says(self, words):
        return words in self._ask("/api/state")
