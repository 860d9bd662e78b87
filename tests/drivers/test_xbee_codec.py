"""The frames against `xbee` and `digi-xbee`, and the payloads against zigpy."""

from dataclasses import replace

import pytest
import zigpy.types as t
from digi.xbee.models.address import XBee16BitAddress, XBee64BitAddress
from digi.xbee.models.mode import OperatingMode
from digi.xbee.packets import common, factory
from hypothesis import given
from hypothesis import strategies as st
from xbee.frame import APIFrame
from zigpy.zcl import foundation
from zigpy.zcl.clusters.general import OnOff
from zigpy.zcl.clusters.homeautomation import ElectricalMeasurement
from zigpy.zcl.clusters.smartenergy import Metering
from zigpy.zdo import types as zdo

from drivers.xbee import frames, zcl
from drivers.xbee.zigbee import CLUSTERS
from tests.drivers.wire import chunks, cut_points

ADDRESS = 0x0013A20040A1B2C3
awkward = st.lists(st.sampled_from(b"\x7e\x7d\x11\x13\x00\x01\x5e") | st.integers(0, 255), max_size=80).map(
    bytes
)
bodies = awkward.filter(bool)


def deframe(pieces, escaped):
    deframer = frames.Deframer(escaped)
    return [frame for piece in pieces for frame in deframer.feed(piece)], deframer


@given(bodies, st.booleans())
def test_framing_is_the_xbee_packages(data, escaped):
    assert frames.encode(data, escaped) == APIFrame(data, escaped).output()


@given(st.lists(bodies, max_size=5), st.booleans(), cut_points)
def test_frames_are_found_however_they_are_cut(sent, escaped, cuts):
    stream = b"".join(APIFrame(data, escaped).output() for data in sent)
    assert deframe(chunks(stream, cuts), escaped)[0] == sent


@given(awkward, bodies, cut_points)
def test_mode_2_finds_the_very_next_frame_after_noise(noise, data, cuts):
    found, _ = deframe(chunks(noise + APIFrame(data, True).output(), cuts), True)
    assert found[-1] == data


@given(awkward, cut_points)
def test_mode_1_finds_the_next_frame_after_noise_once_the_line_is_quiet(noise, cuts):
    data = b"\x88\x01AP\x00\x01"
    found, deframer = deframe(chunks(noise + APIFrame(data, False).output(), cuts), False)
    assert data in found + deframer.flush()


@pytest.mark.parametrize("false_start", ["7E 70 00", "7E 00 00 FF", "7E 01 00", "7E 00 19 11 01"])
@pytest.mark.parametrize("escaped", [False, True])
def test_a_false_length_costs_no_frame(false_start, escaped):
    sent = [bytes([0x8A, n]) for n in range(100)]
    stream = bytes.fromhex(false_start) + b"".join(APIFrame(data, escaped).output() for data in sent)
    assert deframe([stream], escaped)[0] == sent


@given(st.sampled_from([0x88, 0x8A, 0x8B, 0x91, 0x92, 0x97, 0xA1]), awkward)
def test_any_frame_is_parsed_or_skipped(kind, body):
    parsed = frames.parse(bytes([kind]) + body)
    assert (parsed is None) == (kind == 0xA1) or len(body) < 17
    assert set(frames.parse_sample(body)[1]) <= set(range(8))


@given(st.sampled_from([zcl.READ_REPLY, zcl.REPORT]), st.binary(max_size=60))
def test_any_payload_gives_finite_values_or_none(command, body):
    assert all(
        value is None or abs(value) < float("inf")
        for value in zcl.attributes(zcl.Frame(command, body)).values()
    )


def digi(data):
    return factory.build_frame(bytearray(frames.encode(data, False)), OperatingMode.API_MODE)


def test_digi_reads_our_requests():
    target = XBee64BitAddress(bytearray(ADDRESS.to_bytes(8))), XBee16BitAddress.UNKNOWN_ADDRESS
    theirs = common.ExplicitAddressingPacket(7, *target, 1, 2, 0x0B04, 0x0104, rf_data=bytearray(b"abc"))
    ours = frames.transmit(7, frames.Message(ADDRESS, 2, 0x0B04, 0x0104, b"abc"), 1)
    assert frames.encode(ours, escaped=True) == theirs.output(escaped=True)
    remote = digi(frames.remote_at(8, ADDRESS, b"D4", b"\x05"))
    assert (remote.command, remote.parameter, remote.transmit_options) == ("D4", b"\x05", 2)
    assert str(remote.x64bit_dest_addr) == f"{ADDRESS:016X}"
    local = digi(frames.at(9, b"NJ", b"\x3c"))
    assert (local.frame_id, local.command, local.parameter) == (9, "NJ", b"\x3c")


def test_we_read_digis_messages_and_samples():
    source = XBee64BitAddress(bytearray(ADDRESS.to_bytes(8))), XBee16BitAddress(bytearray(b"\x7d\x11"))
    packet = common.ExplicitRXIndicatorPacket(*source, 2, 1, 0x0702, 0x0104, 1, rf_data=bytearray(b"abc"))
    (data,), _ = deframe([bytes(packet.output(escaped=True))], True)
    assert frames.parse(data) == frames.Message(ADDRESS, 2, 0x0702, 0x0104, b"abc", 0x7D11)

    data = bytes.fromhex("92 0013A20040A1B2C3 7D11 01 01 0010 0E 0010 0120 0260 00A0")
    theirs = {line.index: count for line, count in digi(data).io_sample.analog_values.items()}
    assert frames.parse_sample(frames.parse(data).payload) == ({4: True}, theirs)
    assert theirs == {1: 288, 2: 608, 3: 160}


def by_zigpy(frame):
    header, rest = foundation.ZCLHeader.deserialize(replace(frame, sequence=9).encode())
    commands = foundation.GENERAL_COMMANDS if header.frame_control.is_general else OnOff.server_commands
    command, rest = commands[header.command_id].schema.deserialize(rest)
    assert (header.tsn, rest) == (9, b"")
    return commands[header.command_id].name, command


def test_zigpy_reads_our_commands():
    assert by_zigpy(zcl.read(0x050B, 0x0604))[1].attribute_ids == [0x050B, 0x0604]
    assert (by_zigpy(zcl.switch(True))[0], by_zigpy(zcl.switch(False))[0]) == ("on", "off")
    (written,) = by_zigpy(zcl.write_enum8(0x4003, 1))[1].attributes
    assert (written.attrid, written.value.value) == (
        OnOff.AttributeDefs.start_up_on_off.id,
        OnOff.StartUpOnOff.On,
    )
    (record,) = by_zigpy(zcl.configure_reporting(0x0400, zcl.INT24, 1, 30, 20))[1].config_records
    assert (record.attrid, record.min_interval, record.max_interval, record.reportable_change) == (
        0x400,
        1,
        30,
        20,
    )
    assert by_zigpy(zcl.acknowledge(zcl.Frame(zcl.REPORT, control=0x08)))[1].command_id == zcl.REPORT


def test_zigpy_reads_our_bind_request():
    types = zdo.CLUSTERS[zdo.ZDOCmd(zcl.BIND)][1]
    (source, endpoint, cluster, target), rest = t.deserialize(zcl.bind(ADDRESS, 2, 0x0702, 0x42, 1), types)
    assert (str(source), endpoint, cluster, rest) == ("00:13:a2:00:40:a1:b2:c3", 2, 0x0702, b"")
    assert (str(target.ieee), target.endpoint) == ("00:00:00:00:00:00:00:42", 1)


@pytest.mark.parametrize(
    ("name", "theirs", "attributes"),
    [
        ("electrical", ElectricalMeasurement, ["active_power", "ac_power_multiplier", "ac_power_divisor"]),
        ("metering", Metering, ["instantaneous_demand", "multiplier", "divisor"]),
    ],
)
def test_attribute_numbers_are_zigpys(name, theirs, attributes):
    ours, defined = CLUSTERS[name], [theirs.attributes_by_name[attribute] for attribute in attributes]
    assert [ours.number, ours.power, ours.multiplier, ours.divisor] == [
        theirs.cluster_id,
        *(a.id for a in defined),
    ]
    assert ours.power_type == defined[0].zcl_type


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        (0x29, t.int16s(0), 0),
        (0x29, t.int16s(-453), -453),
        (0x29, t.int16s(-32768), None),
        (0x2A, t.int24s(-8388608), None),
        (0x25, t.uint48_t(123456), 123456),
        (0x21, t.uint16_t(0xFFFF), None),
        (0x18, t.bitmap8(0xFF), 255),
        (0x10, t.Bool.false, 0),
        (0x39, t.Single(1.5), 1.5),
        (0x39, t.Single(float("nan")), None),
        (0x42, t.CharacterString("plug"), None),
    ],
)
def test_zero_is_data_and_an_invalid_marker_is_missing(kind, value, expected):
    records = [(1, kind, value), (2, 0x20, t.uint8_t(7))]
    body = b"".join(foundation.Attribute(n, foundation.TypeValue(k, v)).serialize() for n, k, v in records)
    assert zcl.attributes(zcl.Frame(zcl.REPORT, body)) == {1: expected, 2: 7}
