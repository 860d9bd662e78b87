"""A real MQTT broker on loopback, for any test."""

import pytest

from benchmarks.service.processes import HOST, MosquittoProcess, find_program


class Mosquitto(MosquittoProcess):
    """`with Mosquitto(tmp_path) as broker:` serves on `broker.port`. With no mosquitto, the test skips."""

    host, running = HOST, None

    def __init__(self, folder, *config, **options):
        if not find_program("mosquitto"):
            pytest.skip("needs the mosquitto program")
        super().__init__(folder, *config, **options)

    def stop(self):
        if self.running:
            self.kill()

    def restart(self):
        """On the same port, with no retained message or session left."""
        self.stop()
        return self.start()
