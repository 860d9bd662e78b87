"""The P1 driver, on real meters' telegrams and on made-up ones."""

import asyncio
import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from drivers.p1 import P1Driver
from drivers.p1.framing import EncryptedReader, PlainReader
from ems.devices import DeviceError
from tests.drivers.wire import Pty, Tcp, chunks, eventually, failure, running
from tests.support import shared

# Read off each file by eye: its line 1.7.0, less its line 2.7.0. One is a heat meter's, and has neither.
REAL_W = {
    "esy5q3da1004_v304": 1688.21,
    "esy5q3db1024_v304": 2124.86,
    "fluvius_v171": 0,
    "fluvius_v171_alt": 338,
    "iskra_ie": -100,
    "sagemcom_t210_d_r": 286,
    "unpadded_crc": None,
    "v2_2": 1010,
    "v3": 1190,
    "v4_2": 2027,
    "v5": 244,
    "v5_eon_hu": -2601,
    "v5_two_mbus": 111,
}


def crc16_arc(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


def telegram(*lines, checksum=True):
    body = "\r\n".join(["/XYZ5 made up", "", *lines, "!"]).encode("latin-1")
    return body + (b"%04X" % crc16_arc(body) if checksum else b"") + b"\r\n"


IMPORTING = telegram("1-0:1.7.0(01.500*kW)", "1-0:2.7.0(00.000*kW)")
EXPORTING = telegram("1-0:1.7.0(00.000*kW)", "1-0:2.7.0(00.750*kW)")
OLD = telegram("1-0:1.7.0(0000.00*kW)", "1-0:2.7.0(0001.25*kW)", checksum=False)


def powers_w(*pieces, reader=None):
    reader = reader or PlainReader()
    return [found.power_w() for piece in pieces for found in reader.feed(piece)]


@pytest.mark.parametrize("name", REAL_W)
def test_real_telegrams_in_any_chunks_and_after_noise(name):
    data, draw = shared(f"data/meters/p1_{name}.txt").read_bytes(), random.Random(name)
    noises = [b"", b"/", b"!\r\n/a\r\n\r\n", data[: len(data) // 2], data[len(data) // 2 :]]
    for noise in noises + [draw.randbytes(400) for _ in range(10)]:
        stream = noise + data
        cuts = draw.sample(range(len(stream)), draw.randrange(30)) if noise else range(len(stream))
        reader = PlainReader()
        (found,) = [found for piece in chunks(stream, cuts) for found in reader.feed(piece)]
        if REAL_W[name] is None:
            with pytest.raises(DeviceError, match="heat meter"):
                found.power_w()
        else:
            assert found.power_w() == pytest.approx(REAL_W[name])


def test_a_phase_current_takes_its_sign_and_decimals_from_the_power():
    lines = ["21.7.0(00.000*kW)", "22.7.0(02.300*kW)", "31.7.0(009*A)", "41.7.0(00.120*kW)", "51.7.0(000*A)"]
    lines += ["52.7.0(240.0*V)", "61.7.0(00.230*kW)", "71.7.0(003*A)"]
    (found,) = PlainReader().feed(telegram(*(f"1-0:{line}" for line in lines)))
    assert found.currents_a() == pytest.approx((-10, 0.5, 3))
    assert found.currents_a(invert=True) == pytest.approx((10, -0.5, -3))
    assert found.power_w() == pytest.approx(-2300 + 120 + 230)


def test_what_else_meters_and_bridges_send():
    odd = telegram("0-0:96.13.0(caf\xe9 1/2!)", "0-1:1.7.0(09.000*kW)", "1-0:1.7.0(01.500*kW)")
    with_parity = bytes(byte | byte.bit_count() % 2 << 7 for byte in OLD)
    assert powers_w(odd, IMPORTING.replace(b"\r", b"")) == [1500, 1500]
    assert powers_w(with_parity, with_parity.replace(b"0", b"1", 1)) == [-1250]


def test_no_flipped_or_lost_byte_gives_a_wrong_power():
    for at in range(len(EXPORTING)):
        flipped = EXPORTING[:at] + bytes([EXPORTING[at] ^ 1]) + EXPORTING[at + 1 :]
        assert set(powers_w(EXPORTING, flipped, EXPORTING)) == {-750}
    for at in range(len(OLD)):
        assert set(powers_w(OLD, OLD[:at] + OLD[at + 1 :], OLD)) == {-1250}
    assert powers_w(IMPORTING, EXPORTING[:-6] + b"\r\n") == [1500]


def test_encrypted_telegrams():
    key, title, counter = bytes(range(16)), b"SAGy0001", bytes(4)
    sealed = AESGCM(key).encrypt(title + counter, EXPORTING, b"\x30")[:-4]
    frame = b"\xdb\x08" + title + b"\x82" + (len(sealed) + 5).to_bytes(2) + b"\x30" + counter + sealed
    stream = b"noise" + frame[:40] + frame + frame
    assert powers_w(*chunks(stream, [3, 50, 90]), reader=EncryptedReader(key.hex())) == [-750, -750]
    for reader, words in ((EncryptedReader("00" * 16), "Check `key`"), (PlainReader(), "encrypted")):
        assert powers_w(stream, reader=reader) == []
        assert words in reader.problem


class Meter:
    says = IMPORTING

    def hear(self, data):
        raise AssertionError("A P1 port is only listened to.")

    async def speak(self, wire):
        while True:
            if getattr(wire, "clients", True):
                self.send(self.says)
            await asyncio.sleep(0.02)


@pytest.mark.parametrize("kind", [Pty, Tcp])
async def test_a_meter_that_speaks_babbles_falls_silent_and_comes_back(kind, tmp_path):
    meter = Meter()
    async with kind(meter, tmp_path) as wire, running(P1Driver, port=wire.port, timeout_s=0.3) as link:
        speaking = asyncio.create_task(meter.speak(wire))
        device = link.device({})
        assert (await eventually(device.read_power_w)).value == 1500
        await failure(device.read_currents_a, "currents = false")
        for meter.says, words in ((b"\x80\x00\x78", "Check `baud`"), (b"", "is silent")):
            await failure(device.read_power_w, words)
        meter.says = EXPORTING
        assert (await eventually(link.device({"invert": True}).read_power_w)).value == 750
        speaking.cancel()
