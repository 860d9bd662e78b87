"""Thermostats and SG-Ready contacts on each link of the rig."""

import json
import signal
from contextlib import asynccontextmanager

import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock, ScaledClock
from ems.control.plant import Commands, ThermostatOrder
from ems.devices import DeviceError, Setpoints
from ems.errors import InputError
from ems.service.hardware import DevicePlant
from simulators.rig.rig import Rig
from simulators.rig.scenario import Fault, Quirk, Scenario
from tests.drivers.wire import eventually
from tests.mosquitto import Mosquitto
from tests.rig.bench import running_rig
from tests.rig.test_devices import ADDRESS, MODBUS, MQTT, NOON_S, RFXCOM, XBEE, sensed
from tests.support import free_port, make_site, run_ems, until

PLACE = '[site]\nname = "test"\ntimezone = "Europe/Paris"\nlatitude = 45\nlongitude = 5\n'
MAP = """
temperature = { address = 0, table = "input", type = "float32" }
heating = { address = 4, type = "float32" }
cooling = { address = 6, type = "float32" }
"""
THERMOSTATS = {
    "inline": "heating = { address = 10, scale = 0.1 }, temperature = { address = 11, scale = 0.01 }",
    "map": 'profile = "stat.toml", unit = 2',
    "topics": (
        'heating = { topic = "t/state", key = "target", command = { topic = "t/target/set" } }, '
        'temperature = { topic = "t/state", key = "air" }'
    ),
    "valve": 'profile = "zigbee2mqtt-valve", topic = "zigbee2mqtt/valve"',
    "tuya": 'profile = "zigbee2mqtt-valve", topic = "zigbee2mqtt/tuya"',
}
ON_MODBUS = ("inline", "map")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


def zone(name, devices):
    """Its thermostat starts at 21.5 °C, which only the morning needs."""
    return (
        f'[[zone]]\nname = "{name}"\nheat_w = 2000\nmin_c = 16\n{devices}\n'
        'model = { kind = "1R1C", r_k_per_w = 0.02, c_j_per_k = 5e6 }\n'
        'comfort = [{ from = "08:00", to = "10:00", min_c = 21.5 }]\n'
    )


def place(folder):
    (folder / "stat.toml").write_text(MAP)
    return '[weather]\nsource = "generated"\n'


def rooms(folder, broker, names, timeout_s=5):
    links = {"bus": MODBUS.format(port=free_port()), "broker": MQTT.format(port=broker.port)}
    used = {name: "bus" if name in ON_MODBUS else "broker" for name in names}
    text = place(folder)
    for link in dict.fromkeys(used.values()):
        text += f'[[link]]\nname = "{link}"\ntimeout_s = {timeout_s}\n{links[link]}\n'
    for name, link in used.items():
        text += zone(name, f'thermostat = {{ link = "{link}", {THERMOSTATS[name]} }}')
    return text


@asynccontextmanager
async def started(site, clock, read_only=False):
    """It ends as a crash does: with no release."""
    plant = DevicePlant(site, clock, Alarms(clock), read_only)
    await plant.start()
    try:
        yield plant
    finally:
        await plant.close()


def quirks(name, *kinds):
    return Scenario(quirk=tuple(Quirk(kind=kind, names=(name,)) for kind in kinds))


async def heats_to(rig, name, value_c):
    await until(lambda: rig.state()["assets"][name]["heating_c"] == value_c, 30)


@pytest.mark.parametrize("name", THERMOSTATS)
async def test_it_is_read_written_on_change_and_restored_after_a_crash(tmp_path, broker, name):
    site, clock = make_site(rooms(tmp_path, broker, [name], 20), tmp_path), ScaledClock(NOON_S, 20)
    rig = Rig(site, clock, quirks(name, *["tuya-valve"] * (name == "tuya")))
    async with rig.serving():
        async with started(site, clock) as plant:
            thermostat = plant.endpoints[0].device
            if name == "tuya":
                await plant.drivers["broker"].ready()
                valve = rig.links["broker"].bench.thermostats[name]
                valve.turn("heating", 21.0)
                await eventually(thermostat.read_setpoints)
                valve.turn("heating", 21.5)
            await eventually(thermostat.read_setpoints, lambda read: read.value.heating_c == 21.5)
            assert (await eventually(thermostat.read_temperature_c)).value == pytest.approx(20, abs=0.5)
            for value_c in (21.5, 18, 18, 19.5, 19.5):
                await thermostat.set_setpoints(Setpoints(value_c))
                await heats_to(rig, name, value_c)
            assert sum(plant.write_counts().values()) == 2
        async with started(site, clock, read_only=True) as plant:
            with pytest.raises(DeviceError, match="dry run"):
                await plant.endpoints[0].device.release()
        async with started(site, clock) as plant:
            assert await plant.make_safe() == []
            await heats_to(rig, name, 21.5)
    assert not list(site.state_dir.glob("restore-*"))


async def test_a_sleeping_valve_keeps_its_old_set_point_on_disk_until_it_shows_it(tmp_path, broker):
    site, clock = make_site(rooms(tmp_path, broker, ["valve"], 0.3), tmp_path), ManualClock(NOON_S)
    rig = Rig(site, clock, quirks("valve", "sleepy"))
    async with rig.serving():
        async with started(site, clock) as plant:
            valve = plant.endpoints[0].device
            await eventually(valve.read_setpoints)
            await valve.set_setpoints(Setpoints(18.25))
            await rig.links["broker"].deliver()
            await clock.advance(601)
            await heats_to(rig, "valve", 18.5)
        async with started(site, clock) as plant:
            valve = plant.endpoints[0].device
            with pytest.raises(DeviceError, match=r"21\.5 °C was sent"):
                await valve.release()
            assert list(site.state_dir.glob("restore-*"))
            await rig.links["broker"].deliver()
            await clock.advance(601)
            await eventually(valve.release)
            await heats_to(rig, "valve", 21.5)
    assert not list(site.state_dir.glob("restore-*"))


async def test_a_register_that_does_not_take_its_old_value_back_is_reported_and_spared(tmp_path, broker):
    site, clock = make_site(rooms(tmp_path, broker, ["map"]), tmp_path), ScaledClock(NOON_S, 10)
    rig = Rig(site, clock, Scenario())
    async with rig.serving(), started(site, clock) as plant:
        thermostat = plant.endpoints[0].device
        await eventually(lambda: thermostat.set_setpoints(Setpoints(18.3, 24)))
        assert (await thermostat.read_setpoints()).value == Setpoints(18.3, 24)
        await rig.strike(Fault(kind="stuck", names=("map",)))
        for _ in range(7):
            with pytest.raises(DeviceError, match="does not take back"):
                await thermostat.release()
        assert rig.state()["links"]["bus"]["writes"] == {"unit 2 holding 4": 6, "unit 2 holding 6": 6}


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("bus", "heating = { address = 1, table = 'input' }", "holding"),
        ("bus", "heating = { address = 1, min_c = 30, max_c = 5 }", "`min_c` must be under"),
        ("bus", "heating = { address = 1 }, cooling = { address = 1 }", "one register"),
        ("bus", "heating = { address = 1 }, coil = 3", "give either"),
        ("bus", "heating = { address = 1 }", "Add a `sensor`"),
        ("broker", "heating = { topic = 'a' }", r"heating\.command"),
        ("broker", "temperature = { topic = 'a' }, step_k = 1", "a thermostat's key"),
    ],
)
def test_bad_keys(tmp_path, name, keys, words):
    link = f'[[link]]\nname = "it"\n{(MODBUS if name == "bus" else MQTT).format(port=1)}\n'
    site = make_site(
        place(tmp_path) + link + zone("hall", f'thermostat = {{ link = "it", {keys} }}'), tmp_path
    )
    with pytest.raises(InputError, match=words):
        DevicePlant(site, clock := ManualClock(0), Alarms(clock))


@pytest.mark.parametrize(
    ("link", "block", "boost"),
    [
        (MODBUS, "coil = 0", "coil = 1, invert = true"),
        (MQTT, 'profile = "shelly-plug", topic = "a"', 'profile = "tasmota-plug", topic = "b"'),
        (XBEE, ADDRESS, ADDRESS.replace("C3", "C4")),
        (RFXCOM, 'protocol = "arc", address = "C2"', 'protocol = "arc", address = "C3"'),
        ('driver = "simulated"', 'name = "pump", contact = "block"', 'name = "pump", contact = "boost"'),
    ],
    ids=["modbus", "mqtt", "xbee", "rfxcom", "simulated"],
)
async def test_sg_ready_contacts_are_never_closed_together(tmp_path, broker, link, block, boost):
    contacts = f'sg_ready = {{ block = {{ link = "it", {block} }}, boost = {{ link = "it", {boost} }} }}'
    settings = link.format(port=broker.port if link == MQTT else free_port())
    site = make_site(
        f'{place(tmp_path)}[[link]]\nname = "it"\n{settings}\n{zone("pump", contacts)}', tmp_path
    )
    clock = ScaledClock(NOON_S, 200)

    async def ask_in_turn(plant, terminals):
        for request, closed in (("block", {"block"}), ("boost", {"boost"}), ("block", {"block"})):
            commands = Commands(thermostats={"pump": ThermostatOrder(Setpoints(), request)})
            await sensed(
                plant, lambda _, closed=closed: terminals.closed_contacts["pump"] == closed, commands
            )
            assert terminals.setpoints("pump").heating_c == (18 if request == "boost" else float("-inf"))
        await plant.release()
        await until(lambda: not terminals.closed_contacts["pump"], 30)
        assert terminals.both_closed["pump"] == 0

    if "simulated" in link:
        async with started(site, clock) as plant:
            await ask_in_turn(plant, plant.drivers["it"].terminals)
        return
    rig = Rig(site, clock, Scenario())
    async with rig.serving(), started(site, clock) as plant:
        await ask_in_turn(plant, rig.terminals)
        assert rig.state()["assets"]["pump"].items() >= {"block": False, "both_closed": 0}.items()


def test_after_sigkill_and_a_release_every_thermostat_has_its_old_set_point(tmp_path, broker):
    names, site = ["inline", "map", "topics", "valve"], tmp_path / "site.toml"
    site.write_text(PLACE + rooms(tmp_path, broker, names))

    def setpoints_c(state):
        return [state["assets"][name]["heating_c"] for name in names]

    with running_rig(site, "--speed", 20, "--start", "2025-01-14T18:00") as rig:
        probed = run_ems("check", site, "--probe")
        assert (probed.returncode, probed.stdout.count("heats to 21.5 °C")) == (0, 4), probed.stdout
        with rig.start("run") as daemon:
            rig.until(lambda state: max(setpoints_c(state)) < 20, "the evening's set-points")
            daemon.stop(signal.SIGKILL)
        assert max(setpoints_c(rig.state)) < 20
        released = run_ems("release", site, "--json")
        assert json.loads(released.stdout) == {"ok": True, "failed": []}
        rig.until(lambda state: setpoints_c(state) == [21.5] * 4, "the old set-points")
