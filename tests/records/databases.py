"""Real time-series servers on loopback. Each keeps its port and its data when it is started again."""

import json
import shutil
import subprocess
import time
import urllib.request
from contextlib import suppress
from urllib.parse import urlencode

import pytest

from tests.support import free_port


class Server:
    def __init__(self, folder):
        if not shutil.which(self.program):
            pytest.skip(f"needs the {self.program} program")
        self.folder, self.address, self._process = folder, f"127.0.0.1:{free_port()}", None
        self.url = f"http://{self.address}"

    def ask(self, path, body=None, **parameters):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.url}/{path}?{urlencode(parameters)}", body, timeout=60) as response:
            return response.read().decode()

    def start(self):
        log = self.folder / f"{self.program}.log"
        with log.open("ab") as stream:
            self._process = subprocess.Popen([self.program, *self.arguments()], stdout=stream, stderr=stream)
        deadline = time.monotonic() + 90
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                self.ask("ping")
                return self
            time.sleep(0.05)
        self.stop()
        raise RuntimeError(f"{self.program} did not start:\n{log.read_text()}")

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()
            self._process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class InfluxDb(Server):
    program, settings, login = "influxd", "", None

    def arguments(self):
        (config := self.folder / "influxdb.conf").write_text(f"""
            reporting-enabled = false
            bind-address = "127.0.0.1:0"
            [meta]
            dir = "{self.folder}/meta"
            [data]
            dir = "{self.folder}/data"
            wal-dir = "{self.folder}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{self.address}"
            auth-enabled = {json.dumps(bool(self.login))}
            max-body-size = 20000
        """)
        return ["run", "-config", config]

    def query(self, text):
        (result,) = json.loads(self.ask("query", b"", db="ems", q=text, epoch="ms", **self.login or {}))[
            "results"
        ]
        assert "error" not in result, (text, result)
        return result.get("series", [])

    def points(self, measurement, field):
        """As sorted (name, milliseconds, value)."""
        return sorted(
            (series["tags"]["name"], *point)
            for series in self.query(f'SELECT "{field}" FROM {measurement} GROUP BY "name"')
            for point in series["values"]
        )


class VictoriaMetrics(Server):
    program, settings = "victoria-metrics", 'bucket = "ems"'

    def arguments(self):
        return [
            f"-httpListenAddr={self.address}",
            f"-storageDataPath={self.folder}/data",
            "-retentionPeriod=100y",
        ]

    def points(self, measurement, field):
        self.ask("internal/force_flush")
        lines = self.ask("api/v1/export", **{"match[]": f"{measurement}_{field}", "start": 1}).splitlines()
        return sorted(
            (series["metric"].get("name", ""), *point)
            for series in map(json.loads, lines)
            for point in zip(series["timestamps"], series["values"], strict=True)
        )
