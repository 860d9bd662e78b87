"""Maps of your own with sums, signs and modes, on a pymodbus server."""

import pytest

from drivers.modbus import ModbusDriver
from ems.devices import DeviceError
from ems.errors import InputError
from tests.drivers.plant import words
from tests.drivers.test_modbus import mapped, mbpoll
from tests.drivers.wire import build
from tests.support import free_port

MODES = "[soc]\naddress = 1\n[[mode]]\naddress = 5\nself_use = 1\nhold = 2\ncharge = 3\n"
SIGNED = "[power]\naddress = 10\ntype = 'int16'\nscale = -1\nnegative_if = [{ address = 20, mask = 2 }]"
PARTS = "power = [{ address = 10, exponent_address = 11 }, { address = 12, optional = true }, "
PARTS += "{ address = 999, optional = true }]"


@pytest.mark.parametrize(
    ("text", "values", "power_w"),
    [
        (SIGNED, {10: [700], 20: [0b011]}, 700),
        (SIGNED, {10: [700], 20: [0b101]}, -700),
        (PARTS, {10: [1234, *words("h", -1), 0xFFFF]}, 123.4),
        (PARTS, {10: [12, 2, 50]}, 1250),
    ],
)
async def test_sums_signs_and_exponents(tmp_path, text, values, power_w):
    async with mapped(free_port(), tmp_path, text, values) as meter:
        assert (await meter.read_power_w()).value == pytest.approx(power_w)


async def test_a_sum_of_which_nothing_is_there_is_no_reading(tmp_path):
    async with mapped(free_port(), tmp_path, "power = [{ address = 999, optional = true }]", {}) as meter:
        with pytest.raises(DeviceError, match="Check `profile`"):
            await meter.read_power_w()


async def test_three_plain_modes_and_the_owners_own_comes_back(tmp_path):
    port = free_port()
    async with mapped(port, tmp_path, MODES, {5: [6]}) as battery:
        assert (battery.modes, battery.modes_take_watts) == ({"self-use", "hold", "charge"}, False)
        for mode, value in (("charge", 3), ("hold", 2), ("self-use", 1)):
            await battery.set_mode(mode, 500)
            assert await mbpoll(port, "4", 5) == value
        await battery.release()
        assert await mbpoll(port, "4", 5) == 6


@pytest.mark.parametrize(("keys", "writes"), [("", 1), (", always = true", 3)])
async def test_a_remote_control_mode_is_written_only_when_it_differs(tmp_path, keys, writes):
    text = f"[setpoint]\naddress = 5\nbefore = [{{ address = 9, value = 1{keys} }}]"
    async with mapped(free_port(), tmp_path, text, {}) as heater:
        for power_w in (1, 2, 3):
            await heater.set_power_w(power_w)
        counts = heater.set_power_w.func.__self__._unit.bus.write_counts()
    assert {key.setting: count for key, count in counts.items()} == {"holding 9": writes, "holding 5": 3}


@pytest.mark.parametrize(
    ("profile", "text", "said"),
    [
        ("huawei-batery", "", "Did you mean 'huawei-battery'"),
        ("map.toml", MODES.replace("hold = 2", ""), "a value for `hold`"),
        ("map.toml", MODES.replace("charge = 3", 'charge = "wats"'), "'wats' is not known. Write a number"),
        ("map.toml", MODES.replace("charge = 3", "charge = -3"), "does not fit the uint16"),
        ("map.toml", MODES.replace("charge = 3", "charge = { adress = 3 }"), "adress"),
        ("map.toml", MODES.replace("charge = 3", 'charge = "grid"'), "need the battery's"),
        ("map.toml", MODES + "[setpoint]\naddress = 1", "Remove one kind"),
        ("map.toml", "[power]\naddress = 1\ntype = 'int17'", r"map.toml: power\.type"),
    ],
)
def test_bad_maps(tmp_path, profile, text, said):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        build(ModbusDriver, site_folder=tmp_path, serial="tty").device({"profile": profile})
