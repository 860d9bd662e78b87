"""The driver against a coordinator whose frames come from the `xbee` package, on ptys and sockets."""

import asyncio
import struct

import pytest
from xbee.frame import APIFrame

from drivers.xbee import XBeeDriver
from ems.clock import ManualClock, ScaledClock
from ems.devices import DeviceError, Reading
from ems.errors import InputError
from tests.drivers.wire import Pty, Tcp, build, eventually, failure, offers, running, until

PLUG = "00:13:A2:00:40:A1:B2:C3"
RAW = bytes.fromhex(PLUG.replace(":", ""))
h = bytes.fromhex


class Coordinator:
    """One plug behind a radio. Attributes are held as their type and value bytes."""

    def __init__(self, api_mode=2):
        self.escaped, self.frame = api_mode == 2, None
        self.at = {
            b"AP": bytes([api_mode]),
            b"AI": b"\0",
            b"AO": b"\1",
            b"SH": h("0013A200"),
            b"SL": h("40000001"),
        }
        self.clusters = {
            0x0B04: {0x050B: h("29 C501"), 0x0604: h("21 0100"), 0x0605: h("21 0A00")},
            0x0006: {0: h("10 01")},
        }
        self.pins = {b"D4": b"\5", b"IS": h("01 0010 08 0010 00A0")}
        self.changes, self.reads, self.acknowledged = [], 0, 0
        self.lose, self.noise = 0, b""

    def hear(self, data):
        for byte in data:
            self.frame = self.frame or APIFrame(escaped=self.escaped)
            self.frame.fill(bytes([byte]))
            if not self.frame.remaining_bytes():
                frame, self.frame = self.frame, None
                frame.parse()
                self.lose -= 1
                if self.lose < 0:
                    {0x08: self.local, 0x17: self.remote, 0x11: self.transmit}[frame.data[0]](frame.data)

    def emit(self, data):
        self.send(self.noise + APIFrame(data, self.escaped).output())

    def from_plug(self, cluster, payload, profile=0x0104):
        endpoint = int(profile != 0)
        self.emit(
            b"\x91" + RAW + struct.pack(">HBBHHB", 0x7D11, endpoint, endpoint, cluster, profile, 1) + payload
        )

    def announce(self):
        self.from_plug(0x0013, h("01 117D") + RAW[::-1] + b"\x8e", profile=0)

    def command(self, table, name, value):
        if value:
            table[name] = value
            self.changes.append((name, value))
        return name + b"\0" + (b"" if value else table.get(name, b""))

    def local(self, data):
        self.emit(b"\x88" + data[1:2] + self.command(self.at, data[2:4], data[4:]))

    def remote(self, data):
        self.emit(b"\x97" + data[1:12] + self.command(self.pins, data[13:15], data[15:]))

    def transmit(self, data):
        cluster, profile = struct.unpack_from(">HH", data, 14)
        if data[2] == 0xEE:
            return
        if data[1]:
            self.emit(bytes([0x8B, data[1], 0x7D, 0x11, 0, 0 if data[2:10] == RAW else 0x24, 0]))
        if data[2:10] == RAW and profile == 0:
            self.changes.append(("bind", data[21:]))
            self.from_plug(0x8021, data[20:21] + b"\0", profile=0)
        elif data[2:10] == RAW and (reply := self.zcl(cluster, data[20], data[22], data[23:])):
            self.from_plug(cluster, b"\x18" + data[21:22] + reply)

    def zcl(self, cluster, control, command, body):
        if cluster not in self.clusters:
            return bytes([0x0B, command, 0xC3])
        held = self.clusters[cluster]
        if control & 1:
            held[0] = bytes([0x10, command])
            self.changes.append(("switch", command))
            return bytes([0x0B, command, 0])
        if command == 0x0B:
            self.acknowledged += 1
            return None
        if command == 0:
            self.reads += 1
            return b"\1" + b"".join(
                struct.pack("<H", n) + (b"\0" + held[n] if n in held else b"\x86")
                for (n,) in struct.iter_unpack("<H", body)
            )
        self.changes.append((command, body))
        return {2: b"\4\0", 6: b"\7\0"}[command]


@pytest.fixture
def radio():
    return Coordinator()


@pytest.fixture
async def port(radio, tmp_path):
    async with Pty(radio, tmp_path) as wire:
        yield wire.port


@pytest.fixture
async def link(port):
    async with running(XBeeDriver, port=port, clock=ManualClock(1000)) as link:
        yield link


@pytest.mark.parametrize("kind", [Pty, Tcp])
@pytest.mark.parametrize("api_mode", [1, 2])
async def test_reads_and_switches(kind, api_mode, tmp_path):
    radio = Coordinator(api_mode)
    async with kind(radio, tmp_path) as wire, running(XBeeDriver, port=wire.port, api_mode=api_mode) as link:
        plug = link.device({"address": PLUG})
        assert (await plug.read_power_w()).value == pytest.approx(45.3)
        for on in (False, True):
            await plug.switch(on)
            assert (await plug.read_switch()).value is on
        await until(lambda: (2, h("0340 30 01")) in radio.changes)
        assert radio.changes.count((2, h("0340 30 01"))) == 1


@pytest.mark.parametrize(
    ("clusters", "keys", "power_w"),
    [
        ({0x0702: {0x0400: h("2A 2D0000"), 0x0301: h("22 010000"), 0x0302: h("22 E80300")}}, {}, 45),
        ({0x0B04: {0x050B: h("29 2D00"), 0x0605: h("21 0000")}}, {}, 45),
        ({0x0B04: {0x050B: h("29 0000")}}, {}, 0),
        ({0x0B04: {0x050B: h("29 2D00")}}, {"scale": 0.1, "invert": True}, -4.5),
        ({0x0B04: {0x050B: h("29 2D00")}, 0x0702: {0x0400: h("2A 020000")}}, {"cluster": "metering"}, 2000),
    ],
)
async def test_clusters_and_scales(radio, link, clusters, keys, power_w):
    radio.clusters = clusters
    assert (await link.device({"address": PLUG, **keys}).read_power_w()).value == pytest.approx(power_w)


async def test_says_what_a_plug_lacks(radio, link):
    plug = link.device({"address": PLUG})
    radio.clusters = {0x0B04: {0x050B: h("29 0080")}}
    with pytest.raises(DeviceError, match="not available"):
        await plug.read_power_w()
    radio.clusters = {}
    with pytest.raises(DeviceError, match="measures no power on endpoint 1"):
        await plug.read_power_w()
    with pytest.raises(DeviceError, match="refuses to switch"):
        await plug.switch(True)
    with pytest.raises(DeviceError, match="not on the network"):
        await link.device({"address": "0013A20040000099"}).read_power_w()


async def test_a_report_serves_until_it_is_old_and_an_announcement_binds_again(radio, link):
    plug = link.device({"address": PLUG})
    assert link.device({"address": PLUG.lower()}) is plug
    await plug.read_power_w()
    set_up = [("bind", RAW[::-1] + h("01 040B 03 0100004000A21300 01")), (6, h("00 0B05 29 0100 1E00 1400"))]
    await until(lambda: radio.changes == set_up)

    radio.from_plug(0x0B04, h("08 2A 0A 0B05 29 6400"))
    await until(lambda: radio.acknowledged)
    await link.clock.advance(29)
    assert (await plug.read_power_w(), radio.reads) == (Reading(10.0, 1000), 1)
    await link.clock.advance(2)
    assert ((await plug.read_power_w()).time_s, radio.reads) == (1031, 2)

    radio.announce()
    await until(lambda: radio.changes == set_up * 2)


async def test_a_dry_run_changes_nothing(radio, port):
    async with running(XBeeDriver, port=port, read_only=True) as link:
        plug = link.device({"address": PLUG})
        await plug.read_power_w()
        for call in (plug.switch(False), link.permit_join(1)):
            with pytest.raises(DeviceError, match="dry run"):
                await call
        radio.at[b"AO"] = b"\0"
        radio.emit(h("8A 00"))
        await failure(plug.read_power_w, "Set AO=1")
    assert radio.changes == []


async def test_a_radio_that_resets_is_set_up_again(radio, link):
    await link.ready()
    radio.at[b"AO"] = b"\0"
    radio.emit(h("8A 00"))
    await until(lambda: radio.changes == [(b"AO", b"\1")])


async def test_joining(radio, link):
    joining = asyncio.create_task(link.permit_join(60))
    await until(lambda: radio.changes)
    radio.announce()
    radio.announce()
    await link.device({"address": PLUG, "report_s": 0}).read_power_w()
    while not joining.done():
        await link.clock.advance(10)
    assert joining.result() == [PLUG]
    assert radio.changes == [(b"NJ", bytes([61])), (b"NJ", b"\0")]


async def test_digi_smart_plug(radio, link):
    plug = link.device({"address": PLUG, "profile": "digi-smart-plug", "power_factor": 0.5})
    assert (await plug.read_power_w()).value == pytest.approx(0.420 * 230 * 0.5, rel=2e-3)
    await plug.switch(False)
    assert (await plug.read_switch()).value is False
    # With the relay open, 140 counts become the zero. One count is 15.4 mA.
    for sample, power_w in [
        ("0000 008C", 0),
        ("0010 00A0", 20 * 0.01539 * 115),
        ("0000 00F0", 100 * 0.01539 * 115),
    ]:
        radio.emit(b"\x92" + RAW + h("7D11 01 01 0010 08" + sample))
        await plug.read_switch()
        assert (await plug.read_power_w()).value == pytest.approx(power_w, rel=1e-3)


async def test_starts_without_its_radio_and_recovers_from_each_unplugging(radio, tmp_path):
    wire = Pty(radio, tmp_path)
    async with running(XBeeDriver, port="tty", site_folder=tmp_path, timeout_s=0.5) as link:
        plug = link.device({"address": PLUG, "report_s": 0})
        for _ in range(2):
            await failure(plug.read_power_w, "Plug it in")
            async with wire:
                assert (await eventually(plug.read_power_w)).value == pytest.approx(45.3)


async def test_a_radio_that_goes_dumb_is_noticed(radio, port):
    async with running(XBeeDriver, port=port, timeout_s=0.1) as link:
        plug = link.device({"address": PLUG, "report_s": 0})
        await eventually(plug.read_power_w)
        radio.lose = 10**6
        await failure(plug.read_power_w, "no XBee answers")
        radio.lose = 0
        await eventually(plug.read_power_w)


async def test_noise_and_a_lost_frame_cost_no_reading(tmp_path):
    radio = Coordinator(api_mode=1)
    async with (
        Pty(radio, tmp_path) as wire,
        running(XBeeDriver, port=wire.port, api_mode=1, timeout_s=2) as link,
    ):
        await link.ready()
        radio.lose, radio.noise = 1, h("7E 00 F0 13")
        assert (await link.device({"address": PLUG}).read_power_w()).value == pytest.approx(45.3)


async def test_silent_plugs_do_not_hold_up_the_others(link):
    silent = [asyncio.create_task(link.device({"address": f"EE{n:014X}"}).read_power_w()) for n in range(6)]
    await asyncio.sleep(0)
    await link.device({"address": PLUG}).read_power_w()
    assert not any(task.done() for task in silent)
    for task in silent:
        task.cancel()


@pytest.mark.parametrize(
    ("setting", "value", "words"), [(b"AP", 1, "api_mode = 1"), (b"AI", 0x21, "no network")]
)
async def test_a_radio_set_up_wrongly_is_explained(radio, port, setting, value, words):
    radio.at[setting] = bytes([value])
    async with running(XBeeDriver, port=port) as link:
        with pytest.raises(DeviceError, match=words):
            await link.ready()


async def test_a_port_has_one_owner(link, port):
    await link.ready()
    async with running(XBeeDriver, port=port) as second:
        with pytest.raises(DeviceError, match="Another program"):
            await second.ready()


@pytest.mark.parametrize(
    ("speed", "timeout_s", "real_s"), [(1, 6, 6), (10, 6, 0.6), (600, 6, 0.3), (600, 0.1, 0.1)]
)
def test_time_outs_follow_the_speed_down_to_a_floor(speed, timeout_s, real_s):
    assert build(XBeeDriver, ScaledClock(0, speed), port="tty", timeout_s=timeout_s).timeout_s == real_s


def test_settings():
    link = build(XBeeDriver, port="tty")
    assert offers(link.device({"address": PLUG})) == {"PowerMeter", "Switch", "SwitchSensor"}
    assert offers(link.device({"address": PLUG, "relay": False})) == {"PowerMeter"}
    for keys, words in [({"address": "13A2"}, "16 hex"), ({"address": "000000000000FFFF"}, "every device")]:
        with pytest.raises(InputError, match=words):
            link.device(keys)
    for port in ("tcp://host:1", "socket://host", "socket://host:99999"):
        with pytest.raises(InputError, match="link 'test': port"):
            build(XBeeDriver, port=port)
