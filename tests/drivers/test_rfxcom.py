"""The packets against pyRFXtrx, and both dialects on ptys and sockets."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st
from RFXtrx import lowlevel

from drivers.rfxcom import RfxcomDriver, packets
from drivers.rfxcom.packets import Address
from ems.clock import ManualClock
from ems.devices import DeviceError
from ems.errors import InputError
from tests.drivers.wire import Pty, Tcp, build, chunks, cut_points, eventually, failure, offers, running

h = bytes.fromhex
units, sequences = st.integers(1, 16), st.integers(0, 255)
THERMOMETER = h("08 50 02 11 70 02 00 A7 89")
QUICK = {"boot_s": 0, "gap_s": 0}


@given(st.sampled_from(["x10", "arc"]), st.sampled_from("ABCDEFGHIJKLMNOP"), units, st.booleans(), sequences)
def test_x10_and_arc_are_pyrfxtrxs(protocol, house, unit, on, sequence):
    theirs = lowlevel.parse(
        bytearray(packets.rfxtrx_command(Address.parse(protocol, f"{house}{unit}"), on, sequence))
    )
    assert theirs.type_string == {"x10": "X10 lighting", "arc": "ARC"}[protocol]
    assert (theirs.id_string, theirs.cmnd_string, theirs.seqnbr) == (
        f"{house}{unit}",
        "On" if on else "Off",
        sequence,
    )


@given(st.integers(1, 0x3FFFFFF), units, st.booleans(), sequences)
def test_ac_is_pyrfxtrxs(number, unit, on, sequence):
    theirs = lowlevel.Lighting2()
    theirs.set_transmit(0, sequence, number, unit, int(on), 0)
    assert packets.rfxtrx_command(Address.parse("ac", f"{number:x}:{unit}"), on, sequence) == theirs.data


@pytest.mark.parametrize(
    ("address", "on", "expected"),
    [
        ("A1", True, "20609F00FF"),
        ("a3", True, "20609F08F7"),
        ("A3", False, "20609F28D7"),
        ("I10", False, "20E41B30CF"),
    ],
)
def test_lan_commands_are_device_rfxcoms_test_vectors(address, on, expected):
    assert packets.lan_command(Address.parse("x10", address), on) == h(expected)


@given(st.binary(max_size=200), cut_points)
def test_after_any_bytes_and_a_pause_the_next_packets_are_found(noise, cuts):
    splitter, sent = packets.Splitter(), [THERMOMETER, h("04 02 01 07 00")]
    found = [packet for piece in chunks(noise, cuts) for packet in splitter.feed(piece)] + splitter.flush()
    assert all(len(packet) == packet[0] + 1 >= 5 for packet in found)
    assert [packet for piece in chunks(b"".join(sent), cuts) for packet in splitter.feed(piece)] == sent


class Transceiver:
    def __init__(self):
        self.buffer, self.sent, self.resets = b"", [], 0
        self.kind, self.code, self.dumb, self.noise = 0x53, 0, False, b""

    def hear(self, data):
        self.buffer += data
        while self.buffer and len(self.buffer) > self.buffer[0]:
            packet, self.buffer = self.buffer[: self.buffer[0] + 1], self.buffer[self.buffer[0] + 1 :]
            if packet[1] == 0 and packet[4] == 0:
                self.resets, self.dumb = self.resets + 1, False
            elif packet[1] == 0:
                self.send(
                    bytes([13, 1, 0 if packet[4] == 2 else 0xFF, packet[3], packet[4], self.kind]) + bytes(8)
                )
            elif not self.dumb:
                parsed = lowlevel.parse(bytearray(packet))
                self.sent.append((parsed.id_string, parsed.cmnd_string))
                others = THERMOMETER + bytes([4, 2, 1, packet[3] ^ 1, 2]) + bytes([4, 2, 0, packet[3], 2])
                self.send(others + self.noise + bytes([4, 2, 1, packet[3], self.code]))


@pytest.fixture
def box():
    return Transceiver()


@pytest.fixture
async def port(box):
    async with Tcp(box) as wire:
        yield wire.port


@pytest.mark.parametrize("kind", [Pty, Tcp])
async def test_switches_among_other_traffic(kind, box, tmp_path):
    async with kind(box, tmp_path) as wire, running(RfxcomDriver, port=wire.port, **QUICK) as link:
        await link.device({"address": "A3"}).switch(True)
        await link.device({"protocol": "ac", "address": "1234567:2"}).switch(False)
        assert box.sent == [("A3", "On"), ("1234567:2", "Off")]
        box.code = 2
        with pytest.raises(DeviceError, match="refused to transmit"):
            await link.device({"address": "A3"}).switch(True)


async def test_commands_are_paced_on_the_buildings_clock(box, port):
    clock = ManualClock(0)
    async with running(RfxcomDriver, port=port, clock=clock) as link:
        commands = [asyncio.create_task(link.device({"address": f"B{n}"}).switch(True)) for n in (1, 2, 3)]
        for count, command in enumerate(commands, 1):
            await command
            await clock.advance(1.4)
            await asyncio.sleep(0.03)
            assert box.sent == [(f"B{n + 1}", "On") for n in range(count)]
            await clock.advance(0.11)


async def test_an_acknowledgement_behind_noise_is_found(box, port):
    box.noise = b"\x30"
    async with running(RfxcomDriver, port=port, timeout_s=2) as link:
        await link.device({"address": "A3"}).switch(True)
    assert box.sent == [("A3", "On")]


async def test_a_transceiver_that_goes_dumb_is_reset(box, port):
    async with running(RfxcomDriver, port=port, timeout_s=0.1, **QUICK) as link:
        outlet = link.device({"address": "A3"})
        await eventually(lambda: outlet.switch(False))
        box.dumb = True
        await failure(lambda: outlet.switch(True), "did not acknowledge")
        await eventually(lambda: outlet.switch(True))
    assert (box.sent[-1], box.resets > 1) == (("A3", "On"), True)


async def test_a_dry_run_sends_nothing_and_a_receiver_is_named(box, port):
    box.kind = 0x52
    async with running(RfxcomDriver, port=port, read_only=True) as link:
        with pytest.raises(DeviceError, match="dry run"):
            await link.device({"address": "A3"}).switch(True)
        with pytest.raises(DeviceError, match="can only receive"):
            await link.ready()
    assert box.sent == []


class OldTransmitter:
    heard = b""

    def __init__(self, mode):
        self.mode = mode

    def hear(self, data):
        self.heard += data
        self.send(b"\x4d" if data == h("F030F030") else self.mode)


@pytest.mark.parametrize(("receiver", "mode"), [(False, "37"), (True, "33")])
async def test_the_lan_transmitter_is_greeted_on_each_connection(receiver, mode):
    box = OldTransmitter(h(mode))
    wire = Tcp(box)
    async with running(RfxcomDriver, port=wire.port, dialect="lan", receiver=receiver, **QUICK) as link:
        for _ in range(2):
            await failure(link.ready, "cannot be reached")
            async with wire:
                await eventually(lambda: link.device({"address": "A3"}).switch(False))
    assert box.heard == h(f"F030F030 F0{mode}F0{mode} 20609F28D7") * 2


async def test_the_wrong_dialect_is_suggested(box, port):
    async with running(RfxcomDriver, port=port, dialect="lan", timeout_s=0.1) as link:
        await failure(link.ready, "Check `dialect`")


def test_settings():
    link = build(RfxcomDriver, port="tty", dialect="lan")
    assert offers(link.device({"address": "P16"})) == {"Switch"}
    for keys, words in [
        ({"address": "Q1"}, "A1"),
        ({"address": "A17"}, "P16"),
        ({"address": "0:1", "protocol": "ac"}, "hex id"),
        ({"address": "A1", "protocol": "arc"}, "X10 only"),
    ]:
        with pytest.raises(InputError, match=words):
            link.device(keys)
