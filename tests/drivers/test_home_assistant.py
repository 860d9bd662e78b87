"""The Home Assistant driver, against a stand-in on a real socket."""

import contextlib
from functools import partial

import pytest
from pytest import approx

from drivers.home_assistant import HomeAssistantDriver
from ems.clock import ManualClock, SystemClock
from ems.devices import ChargerStatus, DeviceError, DriverContext, ModeControl, Setpoints
from ems.errors import InputError
from tests.drivers.home_assistant import FakeHomeAssistant
from tests.drivers.wire import build, eventually, failure, offers, running


@pytest.fixture
async def home(tmp_path):
    async with FakeHomeAssistant(tmp_path) as fake:
        yield fake


@pytest.fixture
async def link(home):
    async with running(HomeAssistantDriver, **home.settings) as driver:
        yield driver


@contextlib.asynccontextmanager
async def with_state_folder(home, folder):
    driver = HomeAssistantDriver(home.settings, DriverContext("ha", SystemClock(), folder, state_dir=folder))
    await driver.start()
    try:
        yield driver
    finally:
        await driver.close()


@pytest.mark.parametrize(
    ("state", "unit", "method", "expected"),
    [
        (1.5, "kW", "read_power_w", 1500),
        (-250, "W", "read_power_w", -250),
        (2500, "mW", "read_power_w", 2.5),
        (68, "°F", "read_temperature_c", 20),
        (293.15, "K", "read_temperature_c", 20),
    ],
)
async def test_units_are_converted(home, link, state, unit, method, expected):
    await home.set("sensor.it", state, unit)
    assert (await getattr(link.device({"entity": "sensor.it"}), method)()).value == approx(expected)


async def test_a_meter_of_several_sensors(home, link):
    for name, state, unit in (("in", 0.2, "kW"), ("out", 900, "W"), ("l1", 4, "A"), ("l2", 500, "mA")):
        await home.set(f"sensor.{name}", state, unit)
    meter = link.device({"power": "sensor.in", "minus": "sensor.out", "currents": ["sensor.l1", "sensor.l2"]})
    assert (await meter.read_power_w()).value == -700
    assert (await meter.read_currents_a()).value == (4, 0.5)


@pytest.mark.parametrize(
    ("entity", "state", "unit", "words"),
    [
        ("sensor.grid_powr", 1, "W", "no entity sensor.grid_powr. Did you mean 'sensor.grid_power'"),
        ("sensor.elsewhere", 1, "W", "ems discover"),
        ("sensor.grid_power", 1, "kWh", "'kWh', which cannot be converted to power. Choose one in W or kW"),
        ("sensor.grid_power", 1, None, "has no unit.* give its true `unit`"),
        ("sensor.grid_power", "unavailable", "W", "is unavailable. Check its device"),
        ("sensor.grid_power", "nan", "W", "not a number"),
        ("sensor.grid_power", 5000, "kW", "Check its `unit` and `scale`"),
    ],
)
async def test_a_bad_reading_gives_the_cause_and_the_fix(home, link, entity, state, unit, words):
    await home.set("sensor.grid_power", state, unit)
    with pytest.raises(DeviceError, match=words):
        await link.device({"entity": entity}).read_power_w()


async def test_a_wrong_token_is_tried_once_and_a_new_one_at_once(home):
    right = home.token_file.read_text()
    home.token_file.write_text("wrong")
    async with running(HomeAssistantDriver, **home.settings) as link:
        await failure(link.ready, "refuses the token. Create a long-lived access token")
        with pytest.raises(DeviceError, match="refuses the token"):
            await link._serve()
        home.token_file.write_text(right)
        await eventually(link.ready)
    assert home.logins == 2


async def test_a_quiet_meter_stays_valid_but_is_never_dated_after_a_change_it_may_have_missed(home):
    clock = ManualClock(1000)
    await home.set("sensor.grid", 100, "W")
    async with running(HomeAssistantDriver, clock=clock, **home.settings) as link:
        read = link.device({"entity": "sensor.grid"}).read_power_w
        await read()
        await home.set("sensor.grid", 200)
        await eventually(read, lambda reading: reading.value == 200)
        await clock.advance(10)
        assert (await read()).time_s == 1000
        await clock.advance(3590)
        assert (await read()).time_s == 4600 - 30


async def test_a_frozen_or_restarted_server_is_noticed_and_outlived(tmp_path):
    home = FakeHomeAssistant(tmp_path)
    await home.set("switch.lamp", "on")
    async with running(HomeAssistantDriver, timeout_s=0.3, **home.settings) as link:
        read = link.device({"entity": "switch.lamp"}).read_switch
        async with home:
            assert (await eventually(read)).value is True
            home.answers = False
            await failure(read, "does not answer")
        await failure(read, "cannot be reached")
        home.answers = True
        await home.set("switch.lamp", "off")
        async with home:
            assert (await eventually(read)).value is False


async def test_a_switch_is_written_on_change_and_confirmed_by_its_state(home, link):
    await home.set("switch.lamp", "on")
    await home.set("select.mode", "Normal", options=["Blocked", "Normal"])
    lamp, pump = (
        link.device({"entity": "switch.lamp"}),
        link.device({"entity": "select.mode", "on": "normal", "off": "blocked"}),
    )
    for on in (True, False, False):
        await lamp.switch(on)
        await pump.switch(on)
    assert home.calls == [("switch.lamp", "turn_off"), ("select.mode", "select_option", "Blocked")]
    assert sum(link.write_counts().values()) == 2
    home.obeys, link.timeout_s = False, 0.3
    await failure(partial(lamp.switch, True), "did not follow 'turn_on'")


async def test_a_dry_run_calls_no_service(home):
    await home.set("switch.lamp", "on")
    async with running(HomeAssistantDriver, read_only=True, **home.settings) as link:
        with pytest.raises(DeviceError, match="dry run"):
            await link.device({"entity": "switch.lamp"}).switch(False)
    assert home.calls == []


async def test_a_set_point_is_rounded_down_into_its_range(home, link):
    await home.set("number.limit", 1, "kW", min=0, max=3, step=0.1)
    await home.set("select.heater", "Off", options=["Off", "Low", "High"])
    number = link.device({"entity": "number.limit"})
    assert offers(number) == {"PowerControl"}
    await number.check()
    for power_w in (1290, 1210, 300, 9000):
        await number.set_power_w(power_w)
    await link.device({"entity": "select.heater", "steps": {"Off": 0, "Low": 800, "High": 2000}}).set_power_w(
        1900
    )
    assert [call[2] for call in home.calls] == [1.2, 0.3, 3, "Low"]
    with pytest.raises(DeviceError, match="`discharge`"):
        await number.set_power_w(-500)


async def test_a_battery_s_mode_is_put_back_after_a_crash(home, tmp_path):
    await home.set("select.mode", "Self use", options=["Self use", "Forced"])
    await home.set("number.charge", 500, "W", min=0, max=5000)
    await home.set("number.discharge", 0, "W", min=0, max=5000)
    before = {"entity": "select.mode", "value": "Forced"}
    keys = {"setpoint": "number.charge", "discharge": "number.discharge", "before": before}
    async with with_state_folder(home, tmp_path) as link:
        await link.device(keys).set_power_w(-2000)
    assert [state["s"] for state in home.states.values()] == ["Forced", "0.0", "2000.0"]
    async with with_state_folder(home, tmp_path) as link:
        await link.device(keys).release()
    assert home.states["select.mode"]["s"] == "Self use"


async def test_a_battery_that_takes_modes(home, link):
    await home.set("select.mode", "Auto", options=["Auto", "Stop", "Fill"])
    await home.set("number.rate", 0, "W", min=0, max=5000)
    options = {"self_use": "Auto", "hold": "Stop", "charge": "Fill"}
    modes = {mode: {"entity": "select.mode", "value": option} for mode, option in options.items()}
    bank = link.device({"modes": modes, "setpoint": "number.rate"})
    assert isinstance(bank, ModeControl)
    assert (bank.modes, bank.modes_take_watts) == ({"self-use", "hold", "charge"}, True)
    for mode, power_w in (("hold", 0), ("hold", 0), ("charge", 2000), ("charge", 1000)):
        await bank.set_mode(mode, power_w)
    await bank.release()
    assert [call[2] for call in home.calls] == ["Stop", 2000, "Fill", 1000, "Auto"]


async def test_a_charger(home, link):
    await home.set("number.amps", 16, "A", min=6, max=32, step=1)
    await home.set("switch.charging", "on")
    await home.set("sensor.status", "Charging")
    await home.set("sensor.energy", 1500, "Wh")
    await home.set("sensor.card", "unknown")
    keys = {"plugged": {"entity": "sensor.status", "off": ["Available"]}, "enable": "switch.charging"}
    keys |= {"current_limit": "number.amps", "session_energy": "sensor.energy", "driver_id": "sensor.card"}
    charger = link.device(keys)
    assert (await charger.read_charger()).value == ChargerStatus(True, 1.5)
    for current_a in (5, 0, 9.9):
        await charger.set_current_a(current_a)
    assert [call[1:] for call in home.calls] == [("turn_off",), ("set_value", 9), ("turn_on",)]


async def test_a_thermostat_in_fahrenheit_gets_its_own_set_points_back(home, tmp_path):
    home.temperature_unit = "°F"
    ends = {"target_temp_low": 68, "target_temp_high": 77}
    await home.set("climate.hall", "heat_cool", current_temperature=71.6, min_temp=45, max_temp=95, **ends)
    async with with_state_folder(home, tmp_path) as link:
        hall = link.device({"entity": "climate.hall"})
        assert (await hall.read_temperature_c()).value == approx(22)
        await hall.set_setpoints(Setpoints(26.1, 60))
        await hall.set_setpoints(Setpoints(26.2))
        assert (await hall.read_setpoints()).value == Setpoints(approx(26.11, abs=0.01), approx(35))
    async with with_state_folder(home, tmp_path) as link:
        await link.device({"thermostat": "climate.hall"}).release()
    assert [call[2:] for call in home.calls] == [(79, 95), (68, 77)]


async def test_a_single_set_point_follows_the_mode(home, link):
    await home.set("climate.den", "cool", temperature=25, hvac_modes=["off", "heat", "cool"])
    den = link.device({"entity": "climate.den"})
    await den.set_setpoints(Setpoints(19, 23.4))
    assert (await den.read_setpoints()).value == Setpoints(None, 23.5)
    await home.set("climate.den", "off")
    await failure(partial(den.set_setpoints, Setpoints(19, 23.4)), "in the mode 'off'")
    await den.release()
    assert home.calls == [("climate.den", "set_temperature", 23.5), ("climate.den", "set_temperature", 25)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"entity": "Grid power"}, "not an entity id"),
        ({"entity": "sun.sun"}, "say what sun.sun is for"),
        ({"switch": "sensor.lamp"}, "can only be read"),
        ({"entity": "select.mode"}, "`on` and `off`"),
        ({"heating": "climate.hall"}, "`thermostat`"),
        ({"entity": "sensor.it", "unit": "hp"}, "'hp' cannot be converted"),
        ({"setpoint": "number.a", "before": "select.b"}, "`value`"),
        ({}, "describes nothing"),
    ],
)
def test_bad_keys(keys, words):
    link = build(HomeAssistantDriver, url="http://127.0.0.1:1", token={"env": "TOKEN"})
    with pytest.raises(InputError, match=words):
        link.device(keys)
