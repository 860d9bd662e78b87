"""Register maps and coils on a pymodbus server, with mbpoll as the second client, and faulty peers."""

import asyncio
import contextlib
import random
import re
import shutil
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient
from pymodbus.framer import FramerRTU
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.modbus import ModbusDriver
from drivers.modbus.registers import Register
from ems.devices import DeviceError
from ems.errors import InputError
from tests.drivers.plant import serving, unit, words
from tests.drivers.wire import Pty, Tcp, build, eventually, failure, offers, running
from tests.support import ROOT, free_port

MANUALS_MAP = re.search(r"```toml\n(revert_s.*?)```", (ROOT / "docs/drivers.md").read_text(), re.DOTALL)[1]


@pytest.fixture
def port():
    return free_port()


def plc(values):
    registers = [0] * 300
    for address, content in values.items():
        registers[address : address + len(content)] = content
    bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
    tables = [[SimData(0, values=list(registers), datatype=DataType.REGISTERS)] for _ in range(2)]
    return SimDevice(1, (*bits, *tables))


@contextlib.asynccontextmanager
async def mapped(port, folder, text, values):
    (folder / "map.toml").write_text(text)
    async with (
        serving(port, plc(values)),
        running(ModbusDriver, site_folder=folder, host="127.0.0.1", port=port) as link,
    ):
        yield link.device({"profile": "map.toml"})


async def mbpoll(port, kind, address):
    if not shutil.which("mbpoll"):
        pytest.skip("needs the mbpoll program")
    command = f"mbpoll -m tcp -p {port} -0 -1 -o 10 -t {kind} -B -r {address} 127.0.0.1"
    process = await asyncio.create_subprocess_exec(*command.split(), stdout=asyncio.subprocess.PIPE)
    return float(re.search(rb"\]:\s+(\S+)", (await process.communicate())[0])[1])


@given(
    st.sampled_from(["uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]),
    st.sampled_from(["big", "little"]),
    st.integers(0, 32767),
    st.booleans(),
)
def test_coding_is_pymodbuss(kind, order, size, negative):
    value = -size if negative and kind[0] != "u" else size
    theirs = ModbusTcpClient.convert_to_registers(value, ModbusTcpClient.DATATYPE[kind.upper()], order)
    register = Register(address=0, type=kind, word_order=order)
    assert (register.encode(value), register.decode(theirs)) == (theirs, value)


@pytest.mark.parametrize(
    ("profile", "address"), [("sdm120", 12), ("sdm230", 12), ("sdm72", 52), ("sdm630", 52)]
)
async def test_eastron_power_is_what_mbpoll_reads(port, profile, address):
    async with (
        serving(port, plc({address: [0x449A, 0x5000]})),
        running(ModbusDriver, host="127.0.0.1", port=port) as link,
    ):
        meter = link.device({"profile": f"eastron-{profile}", "invert": True})
        assert offers(meter) == {"PowerMeter"}
        assert -(await meter.read_power_w()).value == await mbpoll(port, "3:float", address) == 1234.5


async def test_coils_are_what_mbpoll_reads(port):
    async with serving(port, plc({})), running(ModbusDriver, host="127.0.0.1", port=port) as link:
        for invert, on in [(False, True), (False, False), (True, False), (True, True)]:
            outlet = link.device({"coil": 3, "invert": invert})
            await outlet.switch(on)
            assert ((await outlet.read_switch()).value, await mbpoll(port, "0", 3)) == (on, on != invert)
        assert offers(outlet) == {"Switch", "SwitchSensor"}


async def test_the_manuals_map(port, tmp_path):
    async with mapped(port, tmp_path, MANUALS_MAP, {100: [55], 101: words("h", -55)}) as device:
        assert (await device.read_power_w()).value == 0
        assert (await device.read_battery()).value.soc == pytest.approx(0.55)
        assert (await device.read_temperature_c()).value == pytest.approx(-5.5)
        assert (device.revert_s, "TimedSwitch" in offers(device), len(offers(device))) == (60, False, 8)
        with pytest.raises(DeviceError, match="does not fit"):
            await device.set_power_w(1e10)
        assert await mbpoll(port, "4", 210) == 0
        await device.set_power_w(-70000.4)
        assert [await mbpoll(port, "4:int", 200), await mbpoll(port, "4", 210)] == [-70000, 1]
        await device.release()
        assert await mbpoll(port, "4", 210) == 0


@pytest.mark.parametrize(
    ("keys", "content", "hint"),
    [
        ('type = "float32"', words("f", 1234.5)[::-1], 'word_order = "little" it would be 1234.5'),
        ('type = "float32"', words("f", 1000)[::-1], 'word_order = "little" it would be 1000'),
        ('type = "int32"\nword_order = "little"', words("i", 2000), 'word_order = "big" it would be 2000'),
        ('type = "float32"', [0x5000, 0x0000], "not plausible.*1 higher"),
        ('type = "float32"', words("f", float("nan")), "not available"),
        ('type = "int16"', [0x8000], "not available"),
        ('type = "int16"\nmissing = 0xFFFF', [0xFFFF], "not available"),
    ],
)
async def test_implausible_and_missing_values_are_rejected_with_a_hint(port, tmp_path, keys, content, hint):
    async with mapped(port, tmp_path, f"[power]\naddress = 10\n{keys}", {10: content}) as meter:
        with pytest.raises(DeviceError, match=hint):
            await meter.read_power_w()


async def test_a_refused_address_is_explained(port, tmp_path):
    async with mapped(port, tmp_path, "[power]\naddress = 40001", {}) as meter:
        with pytest.raises(DeviceError, match="Addresses count from 0"):
            await meter.read_power_w()


async def test_rtu_frames_over_tcp(port):
    async with (
        serving(port, unit(words("f", 5), base=12), framer=FramerType.RTU),
        running(ModbusDriver, host="127.0.0.1", port=port, framing="rtu") as link,
    ):
        assert (await link.device({"profile": "eastron-sdm120"}).read_power_w()).value == 5


class Meter:
    """Unit 1 answers each read with its address, as a float. It can lag, add noise, or lose its numbering."""

    def __init__(self, rtu=False, numbered=True):
        self.rtu, self.numbered, self.asked = rtu, numbered, []
        self.lagging, self.held, self.noise = False, b"", b""

    def hear(self, data):
        number, code, address = struct.unpack_from(">BBH", data, 0 if self.rtu else 6)
        self.asked.append(number)
        reply = struct.pack(">BBBf", number, code, 4, address)
        if self.rtu:
            reply += FramerRTU.compute_CRC(reply).to_bytes(2)
        else:
            reply = (data[:2] if self.numbered else b"\0\0") + b"\0\0\0\7" + reply
        if self.lagging:
            reply, self.held = self.held, reply
        if number == 1:
            self.send(self.noise + reply)


@pytest.mark.parametrize("numbered", [True, False])
async def test_replies_one_request_behind_cause_a_reconnection(numbered):
    class Gateway(Tcp):
        async def _serve(self, reader, writer):
            meter.lagging = not self.clients
            await super()._serve(reader, writer)

    meter = Meter(numbered=numbered)
    async with (
        Gateway(meter) as wire,
        running(ModbusDriver, host="127.0.0.1", port=wire.number, timeout_s=0.2) as link,
    ):
        first, second = (link.device({"profile": f"eastron-{name}"}) for name in ("sdm120", "sdm630"))
        with pytest.raises(DeviceError, match="does not answer"):
            await first.read_power_w()
        assert (await eventually(second.read_power_w)).value == 52
        assert len(wire.clients) >= 2


async def test_a_reply_of_the_wrong_shape_causes_a_reconnection():
    async with Tcp(Meter()) as wire, running(ModbusDriver, host="127.0.0.1", port=wire.number) as link:
        await link.ready()
        wire.peer.noise = bytes.fromhex("0000 0000 0005 01 04 02 0007")
        wire.peer.hear = lambda _: wire.peer.send(wire.peer.noise)
        await failure(link.device({"profile": "eastron-sdm120"}).read_power_w, "an earlier request")
        del wire.peer.hear
        wire.peer.noise = b""
        assert (await link.device({"profile": "eastron-sdm120"}).read_power_w()).value == 12
        assert len(wire.clients) == 2


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
async def test_after_any_bytes_the_next_reply_is_right(framing):
    meter, dice = Meter(rtu=framing == "rtu"), random.Random(1)
    async with (
        Tcp(meter) as wire,
        running(ModbusDriver, host="127.0.0.1", port=wire.number, framing=framing, timeout_s=0.05) as link,
    ):
        read = link.device({"profile": "eastron-sdm630"}).read_power_w
        for _ in range(20):
            meter.noise = bytes(
                dice.choice([0, 0, 1, 4, dice.randrange(256)]) for _ in range(dice.randrange(1, 20))
            )
            with contextlib.suppress(DeviceError):
                assert (await read()).value == 52
            meter.noise = b""
            assert (await eventually(read)).value == 52


async def test_a_silent_unit_costs_one_time_out_for_all_its_devices():
    meter = Meter()
    async with (
        Tcp(meter) as wire,
        running(ModbusDriver, host="127.0.0.1", port=wire.number, timeout_s=1) as link,
    ):
        await link.ready()
        reads = [link.device({"unit": 9, "coil": n}).read_switch() for n in range(15)]
        *silent, good = await asyncio.gather(
            *reads, link.device({"profile": "eastron-sdm120"}).read_power_w(), return_exceptions=True
        )
    assert all("Unit 9" in str(error) for error in silent)
    assert (good.value, meter.asked) == (12, [9, 1])


async def test_rtu_survives_a_late_reply_noise_and_unplugging(tmp_path):
    meter = Meter(rtu=True)
    wire = Pty(meter, tmp_path)
    async with running(ModbusDriver, serial=wire.port, timeout_s=0.3) as link:
        first, second = (link.device({"profile": f"eastron-{name}"}) for name in ("sdm120", "sdm630"))
        await failure(first.read_power_w, "cannot be opened")
        async with wire:
            assert (await eventually(first.read_power_w)).value == 12
            meter.lagging = True
            await failure(first.read_power_w, "A and B wires")
            meter.lagging = False
            asyncio.get_running_loop().call_later(0.05, meter.send, meter.held)
            assert (await eventually(second.read_power_w)).value == 52
            meter.noise = b"\x01\x04\xf0"
            await failure(first.read_power_w, "does not answer")
            meter.noise = b""
        await failure(first.read_power_w, "cannot be opened")
        async with wire:
            assert (await eventually(second.read_power_w)).value == 52


@pytest.mark.parametrize(
    ("keys", "text", "words"),
    [
        ({}, "", "either `coil`"),
        ({"profile": "eastron-sdm63"}, "", "Did you mean 'eastron-sdm630'"),
        ({"profile": "other.toml"}, "", "no such file"),
        ({"profile": "map.toml"}, "", "describes nothing"),
        ({"profile": "map.toml"}, "[power]\nadress = 1", "map.toml: power.adress: unknown key"),
        ({"profile": "map.toml"}, '[setpoint]\naddress = 1\ntable = "input"', "setpoint.table"),
        ({"profile": "map.toml"}, "[[release]]\naddress = 1\nvalue = -1", "does not fit the uint16"),
    ],
)
def test_bad_settings(tmp_path, keys, text, words):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        build(ModbusDriver, site_folder=tmp_path, serial="tty").device(keys)
