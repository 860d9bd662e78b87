"""The daemon and the driver against rusty-bacnet.

That server binds every address, so this file runs itself again in a network namespace that has only loopback.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from drivers.bacnet import BacnetDriver
from ems.devices import Setpoints
from tests.drivers.wire import failure, running
from tests.peers.daemon import Daemon
from tests.peers.installed import peer_python
from tests.peers.namespace import LOOPBACK_UP, UNSHARE, require_namespaces
from tests.support import ROOT, free_port, run_ems, wait_for

IS_INSIDE = "EMS_TEST_NAMESPACE" in os.environ
SITE = """
[[link]]
name = "bms"
driver = "bacnet"
host = "127.0.0.1"
port = {port}

[grid]
meter = {{ link = "bms", object = "analog-input,1" }}

[[load]]
name = "pump"
sheddable = true
meter = {{ link = "bms", object = "analog-input,4" }}
outlet = {{ link = "bms", object = "binary-output,1" }}

[[battery]]
name = "bank"
capacity_wh = 10000
sensor = {{ link = "bms", object = "analog-input,2" }}
control = {{ link = "bms", object = "analog-output,1" }}
"""


class Controller:
    def __init__(self, process, port):
        self._process, self.port = process, port

    def __call__(self, *request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return tuple(json.loads(self._process.stdout.readline()))


@pytest.fixture
def controller():
    port = free_port()
    command = [peer_python("bacnet"), Path(__file__).with_name("bacnet_controller.py"), str(port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        ask = Controller(process, port)
        ask("pump", 1, 16)  # the building's own schedule
        yield ask


class TestOutside:
    __test__ = not IS_INSIDE

    @pytest.mark.timeout(900)
    def test_in_a_namespace(self):
        peer_python("bacnet")
        require_namespaces()
        inside = ["sh", "-c", f'{LOOPBACK_UP} && exec "$@"', "sh", sys.executable, "-m", "pytest", __file__]
        environment = os.environ | {"EMS_TEST_NAMESPACE": "1"}
        result = subprocess.run([*UNSHARE, *inside, "--tb=short"], cwd=ROOT, env=environment, check=False)
        assert result.returncode == 0


class TestInside:
    __test__ = IS_INSIDE

    async def test_units_mistakes_and_a_thermostat(self, controller):
        controller("heating", 68.0, 16)
        async with running(BacnetDriver, host="127.0.0.1", port=controller.port) as link:
            assert (await link.device({"object": "AI 100"}).read_temperature_c()).value == approx(20)
            await failure(link.device({"object": "AI 9"}).read_power_w, "no such object. `ems discover`")
            await failure(
                link.device({"object": "AI 3"}).read_power_w, "'pascals', which cannot be converted"
            )
            zone = link.device({"heating": "AV 1"})
            await zone.set_setpoints(Setpoints(25))
            assert controller("heating") == (77, [10, 16])
            await zone.release()
            assert controller("heating") == (68, [16])

    def test_discover_reads_a_list_that_is_too_long_for_one_reply(self, controller):
        listed = run_ems("discover", f"bacnet://127.0.0.1:{controller.port}")
        assert listed.stdout.count("sensor = { link") == 400 + 2, listed.stderr
        assert 'control = { link = "bacnet", setpoint = "analog-output,1" }' in listed.stdout

    def test_an_override_is_noticed_and_a_stop_leaves_no_write_standing(self, controller, tmp_path):
        daemon = Daemon(tmp_path, SITE.format(port=controller.port))
        with daemon.running() as process:
            wait_for(lambda: daemon.metric("ems_power_watts", 'flow="grid"') == 2500, "the first reading")
            wait_for(lambda: controller("battery")[1] == [10], "a set-point")
            controller("pump", 1, 8)
            controller("battery", 9.0, 8)
            daemon.command("force", target="pump", state="off")
            wait_for(lambda: daemon.says("is held at 1 by priority 8"), "the pump's override")
            wait_for(lambda: daemon.says("is held at 9 by priority 8"), "the battery's override")
            assert controller("pump", None, 8) == (0, [10, 16])
            process.terminate()
            assert process.wait(90) == 0
        assert (controller("pump"), controller("battery")) == ((1, [16]), (9, [8]))

    def test_a_release_after_a_crash_leaves_none_either(self, controller, tmp_path):
        daemon = Daemon(tmp_path, SITE.format(port=controller.port))
        with daemon.running():
            wait_for(lambda: controller("battery")[1] == [10], "a set-point")
            wait_for(lambda: daemon.metric("ems_healthy", "") == 1, "the page")
            daemon.command("force", target="pump", state="off")
            wait_for(lambda: controller("pump") == (0, [10, 16]), "the cut")
        assert run_ems("release", cwd=tmp_path).returncode == 0
        assert (controller("pump"), controller("battery")[1]) == ((1, [16]), [])
