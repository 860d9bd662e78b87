"""A real MQTT broker on loopback, for any test."""

import getpass
import socket
import subprocess
import time

import pytest

from benchmarks.service.processes import find_program
from tests.support import free_port


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` serves on `broker.port`. It skips the test if none is installed.

    `config` lines follow the listener's line, so they can add TLS, passwords or limits to it.
    """

    host = "127.0.0.1"

    def __init__(self, folder, *config, port=None, anonymous=True):
        self._program = find_program("mosquitto")
        if not self._program:
            pytest.skip("needs the mosquitto program")
        self.port = port or free_port()
        self.log = folder / f"mosquitto-{self.port}.log"
        self._config = folder / f"mosquitto-{self.port}.conf"
        lines = [
            # Started by root, it would otherwise become a user who cannot read the test's files.
            f"user {getpass.getuser()}",
            f"allow_anonymous {str(anonymous).lower()}",
            "set_tcp_nodelay true",
            f"listener {self.port} {self.host}",
            *config,
        ]
        self._config.write_text("\n".join(lines) + "\n")
        self._process = None

    def start(self):
        with self.log.open("ab") as log:
            self._process = subprocess.Popen([self._program, "-c", self._config], stdout=log, stderr=log)
        deadline = time.monotonic() + 30
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((self.host, self.port)) == 0:
                    return self
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"mosquitto did not start:\n{self.log.read_text()}")

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self):
        """On the same port, with no retained message or session left."""
        self.stop()
        return self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
