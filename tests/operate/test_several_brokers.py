"""`[mqtt]` with a list of brokers. tests/peers/test_cluster.py has a real cluster."""

import pytest

from ems.errors import InputError
from ems.service.mqtt.broker import BrokerAccess
from ems.service.mqtt.remote import NoAnswerError, ask
from ems.service.mqtt.topics import Topics
from tests.mosquitto import Mosquitto
from tests.operate.harness import FLEET, TARIFF, operator_at, running, until
from tests.support import free_port, make_site


async def test_the_daemon_and_ctl_go_to_the_next_broker_and_only_the_loss_of_all_is_an_alarm(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("ems.service.mqtt.service.RETRY_S", (0.02, 0.1))
    with Mosquitto(tmp_path) as first, Mosquitto(tmp_path) as second:
        hosts = [f"127.0.0.1:{port}" for port in (free_port(), first.port, second.port)]
        async with running(tmp_path, f"{TARIFF}{FLEET}[mqtt]\nhost = {hosts}") as building:
            daemon = building.daemon

            async def send(**command):
                return await ask(BrokerAccess(daemon.site.mqtt), Topics("test"), command, 60)

            for broker in (first, second):
                async with operator_at(broker) as operator:
                    await operator.sees("online")
                reply = await send(id="once", command="limit", import_w=2000)
                assert (reply["ok"], "repeated" in reply) == (True, broker is second)
                assert "Alarm" not in caplog.text
                broker.stop()
            assert len(daemon.orders.overrides) == 1
            assert "any other broker" in (await until(lambda: daemon.alarms.active.get("mqtt"))).message
            with pytest.raises(NoAnswerError, match="No link"):
                await send(command="replan")
            first.start()
            await until(lambda: not daemon.alarms.active)


def test_each_node_may_have_its_own_port():
    mqtt = make_site('[mqtt]\nhost = ["a.lan", "b.lan:1884", "[::1]:1885", "a.lan"]\ntls = true').mqtt
    assert mqtt.addresses == (("a.lan", 8883), ("b.lan", 1884), ("::1", 1885))


@pytest.mark.parametrize(
    ("host", "said"),
    [("[]", "or a list"), ("[1883]", "or a list"), ('["a:b"]', "HOST:PORT"), ('["u:pw@a"]', "HOST:PORT")],
)
def test_a_bad_list_is_explained(host, said):
    with pytest.raises(InputError, match=said):
        make_site(f"[mqtt]\nhost = {host}")
