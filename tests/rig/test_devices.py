"""Each fake device against its driver, and against code that is neither's."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from xbee.frame import APIFrame

from ems.alarms import Alarms
from ems.clock import ScaledClock
from ems.control.plant import Commands
from ems.errors import InputError
from ems.service.hardware import DevicePlant
from ems.site import load_site
from simulators.rig.radio import Unframer
from simulators.rig.rig import Rig
from simulators.rig.scenario import Fault, Scenario, load_scenario
from tests.mosquitto import Mosquitto
from tests.rig.bench import copy_site
from tests.support import ROOT, free_port, make_site, until

NOON_S = 1750500000.0
FAN = '[[load]]\nname = "fan"\ngenerated = { profile = "constant", mean_w = 460 }\nsheddable = true\n'
ADDRESS = 'address = "0013A20040A1B2C3"'
XBEE, RFXCOM = (
    'driver = "xbee"\nport = "socket://127.0.0.1:{port}"',
    'driver = "rfxcom"\nport = "socket://127.0.0.1:{port}"',
)
MODBUS, MQTT = 'driver = "modbus"\nhost = "127.0.0.1"\nport = {port}', 'driver = "mqtt"\nport = {port}'
GENERIC = (
    'power = { topic = "f/status", key = "a.kw", scale = 1000 }, state = { topic = "f/status", key = "on" }, '
    'switch = { topic = "f/set", on = "1", off = "0" }, '
    'off_for = { topic = "f/set", payload = "0 for {seconds}" }'
)
METER_MAP = '[power]\naddress = 7\ntype = "int32"\nscale = -0.1\n[switch]\naddress = 20\non = 5\noff = 4\n'


@asynccontextmanager
async def bench(site, speed=20):
    clock = ScaledClock(NOON_S, speed)
    rig, plant = Rig(site, clock, Scenario()), DevicePlant(site, clock, Alarms(clock))
    async with rig.serving():
        await plant.start()
        try:
            yield rig, plant
        finally:
            await plant.close()


async def sensed(plant, condition, commands=None):
    """`commands` are repeated, as each cycle repeats them: that is when an outlet is checked again."""

    async def look():
        if condition(snapshot := await plant.sense()):
            return snapshot
        if commands:
            await plant.act(commands)
        return None

    return await until(look, 60, every_s=0.03)


def fan_site(folder, settings, port, **roles):
    devices = "".join(f'{role} = {{ link = "it", {keys} }}\n' for role, keys in roles.items() if keys)
    (folder / "map.toml").write_text(METER_MAP)
    return make_site(f'[[link]]\nname = "it"\n{settings.format(port=port)}\n{FAN}{devices}', folder)


def mqtt(profile):
    return f'profile = "{profile}", topic = "a/fan"'


@pytest.mark.parametrize(
    ("settings", "meter", "outlet"),
    [
        (XBEE, ADDRESS, ADDRESS),
        (
            'driver = "xbee"\nport = "radio.tty"\napi_mode = 1',
            *[f'{ADDRESS}, cluster = "metering", endpoint = 3'] * 2,
        ),
        (XBEE, f"{ADDRESS}, scale = 0.25, invert = true, relay = false", None),
        (XBEE, *[f'{ADDRESS}, profile = "digi-smart-plug", power_factor = 0.9'] * 2),
        ('driver = "rfxcom"\nport = "rfx.tty"\nboot_s = 0', None, 'address = "P16"'),
        (RFXCOM, None, 'protocol = "arc", address = "C2"'),
        (RFXCOM, None, 'protocol = "ac", address = "1234567:2"'),
        (RFXCOM + '\ndialect = "lan"\nreceiver = true', None, 'address = "I10"'),
        (MODBUS, 'profile = "sunspec-meter", invert = true', "coil = 9, invert = true"),
        (MODBUS + '\nframing = "rtu"', 'profile = "eastron-sdm72", unit = 7', "coil = 0"),
        ('driver = "modbus"\nserial = "bus.tty"', *['profile = "map.toml"'] * 2),
        *[
            (MQTT, *[mqtt(f"{maker}-plug")] * 2)
            for maker in ("zigbee2mqtt", "tasmota", "shelly", "shelly-gen1")
        ],
        *[(MQTT, mqtt(f"{maker}-meter"), None) for maker in ("zigbee2mqtt", "tasmota", "shelly")],
        (MQTT, GENERIC, GENERIC),
    ],
)
async def test_a_driver_reads_and_switches_its_fake(tmp_path, settings, meter, outlet):
    broker = Mosquitto(tmp_path).start() if settings == MQTT else None
    try:
        site = fan_site(
            tmp_path, settings, broker.port if broker else free_port(), meter=meter, outlet=outlet
        )
        async with bench(site) as (rig, plant):
            for power_w in (460, 0, 460) if outlet else (460,):
                await plant.act(Commands(power_w={"fan": power_w}))
                await sensed(plant, lambda _, wanted=power_w: rig.terminals.true_power_w("fan") == wanted)
                if meter:
                    await sensed(
                        plant, lambda seen, w=power_w: seen.assets["fan"].power_w == pytest.approx(w, abs=4)
                    )
    finally:
        if broker:
            broker.stop()


@pytest.mark.parametrize("keys", [mqtt("tasmota-plug"), mqtt("shelly-plug"), GENERIC])
async def test_a_plugs_own_timer_restores_power_when_the_daemon_is_gone(tmp_path, keys):
    with Mosquitto(tmp_path) as broker:
        async with bench(fan_site(tmp_path, MQTT, broker.port, outlet=keys), speed=1000) as (rig, plant):
            await plant.act(Commands(power_w={"fan": 0.0}))
            await sensed(plant, lambda _: rig.terminals.switchings == 1)
            await plant.close()
            async with asyncio.timeout(60):
                while not rig.terminals.is_on("fan"):
                    await asyncio.sleep(0.05)


@pytest.mark.parametrize("place", ['folder = "drop"', 'port = {port}\ntoken = {{ file = "token" }}'])
async def test_every_format_separator_and_encoding_of_an_export_is_read(tmp_path, place):
    (tmp_path / "token").write_text("a token for this test")
    count = 7 * 5 * 4
    laptops = "".join(
        f'[[fleet.laptop]]\nname = "pc{n}"\nsensor = {{ link = "it", id = "pc{n}" }}\n' for n in range(count)
    )
    text = f'[[link]]\nname = "it"\ndriver = "battery-reports"\n{place.format(port=free_port())}\n'
    text += f'[simulation]\nageing = 0.3\n[[fleet]]\nname = "room"\ncount = {count}\n{laptops}'
    async with bench(make_site(text, tmp_path), speed=5) as (rig, plant):
        room = rig.terminals.building.classrooms["room"]
        room.soc, room.on = np.linspace(0.15, 0.95, count), np.arange(count) % 3 > 0

        def agrees(snapshot):
            return np.allclose(snapshot.fleets["room"].soc, room.soc, atol=0.01)

        read = (await sensed(plant, agrees)).fleets["room"]
    assert (read.on_mains == room.on).all()
    not_a_log = np.arange(count) % 7 != 6
    np.testing.assert_allclose(read.capacity_share[not_a_log], room.capacity_share[not_a_log], atol=1e-3)


async def test_set_points_arrive_and_are_written_again_after_a_restart(tmp_path):
    pytest.importorskip("amqtt")
    wanted_w = {"roof": 1200.0, "bank": -1500.0, "hall": -700.0, "car": 2300.0}
    async with bench(load_site(copy_site("rig-building", tmp_path)), speed=300) as (rig, plant):
        equipment = rig.terminals.building.equipment

        def obeyed(_):
            return {name: equipment[name].setpoint_w for name in wanted_w} == pytest.approx(wanted_w, abs=1)

        await plant.act(Commands(power_w=wanted_w))
        await sensed(plant, obeyed, Commands(power_w=wanted_w))
        restart = Fault(kind="restart", link="modbus")
        await rig.strike(restart)
        assert equipment["bank"].setpoint_w is None
        await rig.lift(restart)
        async with asyncio.timeout(60):
            while not obeyed(await plant.sense()):
                await plant.act(Commands(power_w=wanted_w))
                await asyncio.sleep(0.05)


async def test_pysunspec2_and_mbpoll_read_the_modbus_fakes(tmp_path):
    port = free_port()
    text = f'[[link]]\nname = "it"\n{MODBUS.format(port=port)}\n{FAN}'
    text += 'meter = { link = "it", unit = 2, profile = "eastron-sdm630" }\n'
    text += '[grid]\nmeter = { link = "it", profile = "sunspec-meter" }\n'
    text += '[[battery]]\nname = "bank"\ncapacity_wh = 8000\nsoc = 0.62\n'
    text += 'control = { link = "it", profile = "sunspec-storage" }\n'

    def discharge():
        device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=30)
        device.scan()
        storage = device.models[124][0]
        storage.InWRte.cvalue, storage.OutWRte.cvalue, storage.StorCtl_Mod.value = -25, 25, 3
        storage.write()
        device.scan()
        battery = device.models[802][0]
        return device.models[203][0].W.cvalue, battery.W.cvalue, battery.SoC.cvalue

    async with bench(make_site(text, tmp_path), speed=1):
        assert await asyncio.to_thread(discharge) == pytest.approx((460 - 1000, 1000, 62), abs=0.2)
        if not shutil.which("mbpoll"):
            pytest.skip("needs the mbpoll program")
        command = f"mbpoll -m tcp -p {port} -0 -1 -a 2 -o 10 -t 3:float -B -r 52 127.0.0.1"
        poll = await asyncio.create_subprocess_exec(*command.split(), stdout=asyncio.subprocess.PIPE)
        assert (await poll.communicate())[0].split()[-2:] == [b"[52]:", b"460"]


@given(noise=st.binary(max_size=60), frame=st.binary(min_size=1, max_size=40))
def test_the_fake_radio_finds_a_frame_after_any_noise(noise, frame):
    unframer = Unframer(escaped=True)
    list(unframer.feed(noise))
    assert list(unframer.feed(APIFrame(frame, escaped=True).output())) == [frame]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('driver = "xbee"\nport = "socket://radio.invalid:9750"', "not a loopback address"),
        ('driver = "modbus"\nhost = "plc.invalid"', "not a loopback address"),
        ('driver = "mqtt"\nhost = "broker.invalid"', "not a loopback address"),
        (
            'driver = "battery-reports"\nhost = "0.0.0.0"\nport = 1\ntoken = { env = "X" }',
            "not a loopback address",
        ),
        ('driver = "xbee"\nport = "/dev/no-such-radio"', "will not take the place"),
        ('driver = "xbee"\nport = "notes.txt"', "will not take the place"),
        ('driver = "simulated"', "cannot fake 'simulated'"),
    ],
)
def test_the_rig_refuses_what_is_not_its_own_before_it_opens_anything(tmp_path, settings, message):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=message):
        Rig(make_site(f'[[link]]\nname = "it"\n{settings}', tmp_path), ScaledClock(NOON_S, 1), Scenario())


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ('kind = "los"', "Did you mean 'loss'"),
        ('kind = "unplug"\nlink = "radoi"', "Did you mean 'radio'"),
        ('kind = "stuck"\nnames = ["roof"]', "'roof' is not something that 'stuck' can strike"),
        ('kind = "swap"\nnames = ["pc01", "pc01"]', "two laptops"),
        ('kind = "asleep"', "Give their `names`"),
        ('kind = "loss"\nshare = 10', "It is a fraction"),
    ],
)
def test_a_bad_scenario_is_named(tmp_path, fault, message):
    (tmp_path / "faults.toml").write_text(f"[[fault]]\n{fault}")
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "faults.toml", load_site(ROOT / "config" / "rig.toml"))


async def test_a_scenarios_faults_reach_the_daemons_readings(tmp_path):
    site = load_site(copy_site("rig", tmp_path))
    async with bench(site, speed=600) as (rig, plant):
        await sensed(
            plant, lambda seen: seen.grid_w is not None and (seen.fleets["laptops"].outlet_w > 0).all()
        )
        for fault in load_scenario(tmp_path / "scenarios" / "worn-devices.toml", site).fault:
            await rig.strike(fault)
        all_off = Commands({"laptops": np.zeros(15, dtype=bool)})

        def shows_the_faults(snapshot):
            room = snapshot.fleets["laptops"]
            drawing, unheard = np.flatnonzero(room.outlet_w > 0), np.flatnonzero(np.isnan(room.soc))
            stuck = {device.owner for device in plant.health() if "does not go off" in (device.problem or "")}
            return (8 in drawing, list(unheard)) == (True, [6]) and "pc09" in stuck

        def only_the_stuck_relay_is_on(_):
            return [name for name, on in rig.state()["outlets"].items() if on] == ["pc02"]

        await sensed(plant, shows_the_faults, all_off)
        await sensed(plant, only_the_stuck_relay_is_on, all_off)
