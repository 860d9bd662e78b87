"""The OCPP driver: the rig's charger for behaviour, and bare messages for what real chargers get wrong."""

import asyncio
import contextlib
import json
import ssl
from types import SimpleNamespace

import pytest
from pytest import approx
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from drivers.ocpp import OcppDriver
from drivers.ocpp.values import Measured
from ems.clock import ManualClock
from ems.devices import ChargerStatus, DeviceError, DriverContext
from ems.errors import InputError
from simulators.rig.charge_point import QUIRKS, ChargePoint
from tests.drivers.wire import build, eventually, failure
from tests.support import free_port, until


class Bay:
    def __init__(self):
        self.visit, self.phases, self.offered_a, self.total_wh = None, 3, None, 5000.0

    def car(self):
        return self.visit

    def offer(self, current_a):
        self.offered_a = current_a

    def currents_a(self):
        drawn_a = 32.0 if self.offered_a is None else self.offered_a
        return [drawn_a if self.visit and phase < self.phases else 0.0 for phase in range(3)]

    def energy_wh(self):
        return self.total_wh


class Garage:
    """One charger and its servers, which come and go."""

    def __init__(self, folder):
        self.folder, self.port, self.bay, self.clock = folder, free_port(), Bay(), ManualClock(1.75e9)
        self.url = f"ws://127.0.0.1:{self.port}/ocpp/CP1"

    @contextlib.asynccontextmanager
    async def server(self, link_keys=(), read_only=False, **keys):
        context = DriverContext("cars", self.clock, self.folder, read_only, state_dir=self.folder)
        self.link = OcppDriver({"port": self.port, **dict(link_keys)}, context)
        self.link.real_s = lambda seconds: min(seconds, 0.3)  # the pauses, and not the time-out
        device = self.link.device({"id": "CP1", **keys})
        await self.link.start()
        try:
            await self.link.ready()
            yield device
        finally:
            await self.link.close()

    @contextlib.asynccontextmanager
    async def charger(self, *quirks, **login):
        self.point = ChargePoint("CP1", {1: self.bay}, self.clock.now, quirks)
        self.point.look()
        connected = asyncio.create_task(self.point.stay_connected(self.url, **login))
        try:
            yield self.point
        finally:
            connected.cancel()
            await asyncio.gather(connected, return_exceptions=True)

    async def plug(self, device, visit):
        self.bay.visit = visit
        self.point.look()
        return (await eventually(device.read_charger, lambda r: bool(r.value.session) == bool(visit))).value

    async def offered_after(self, seconds):
        await self.clock.advance(seconds)
        self.point.look()
        return self.bay.offered_a

    @contextlib.asynccontextmanager
    async def bare(self):
        """A charger that sends just what the test says, and refuses every call."""
        replies, calls = asyncio.Queue(), []

        async def listen():
            async for frame in socket:
                kind, number, *rest = json.loads(frame)
                if kind == 2:
                    calls.append(rest)
                    await socket.send(json.dumps([4, number, "NotSupported", "", {}]))
                else:
                    replies.put_nowait(rest)

        async def send(action, **payload):
            await socket.send(json.dumps([2, "1", action, payload]))
            return (await replies.get())[0]

        async with connect(self.url, subprotocols=["ocpp1.6"], proxy=None) as socket:
            listening = asyncio.create_task(listen())
            yield SimpleNamespace(send=send, calls=calls, socket=socket)
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)


@pytest.fixture
def garage(tmp_path):
    return Garage(tmp_path)


@pytest.mark.parametrize("quirk", ["none", *QUIRKS])
async def test_a_session_is_limited_and_falls_back_when_the_server_dies(garage, quirk):
    async with garage.charger(quirk) as point:
        async with garage.server() as device:
            await eventually(lambda: device.set_fallback_a(8))
            await until(lambda: point.configuration["MeterValueSampleInterval"] == "10")
            assert (await device.read_charger()).value == ChargerStatus(False)
            await device.set_current_a(4)
            assert (await garage.plug(device, ("car", "CARD7"))).driver == "CARD7"
            await until(lambda: garage.bay.offered_a == 0)
            assert (await eventually(device.read_power_w, lambda r: not r.value)).value == 0
            await device.set_current_a(16.19)
            garage.bay.total_wh += 1500
            assert await garage.offered_after(30) == approx(16.1)
            assert (await eventually(device.read_power_w, lambda r: r.value)).value == approx(
                16.1 * 690, abs=2
            )
            assert (await device.read_currents_a()).value == approx([16.1] * 3, abs=0.01)
            await eventually(device.read_charger, lambda r: r.value.session_kwh == 1.5)
        assert await garage.offered_after(260) == approx(16.1)
        assert await garage.offered_after(45) == approx(8)
        assert point.boots == 1


async def test_a_paused_car_resumes_only_after_the_others_have_come_down(garage):
    async with garage.charger(), garage.server() as device:
        await eventually(lambda: device.set_fallback_a(8))
        await garage.plug(device, ("car", "A"))
        for _ in range(30):
            await device.set_current_a(0)
            assert await garage.offered_after(100) == 0
        assert await garage.offered_after(201) == 0
        assert await garage.offered_after(600) == 8


async def test_flash_is_written_once_and_an_old_server_s_profile_is_removed(garage):
    async with garage.charger() as point:
        schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}]}
        old = {"chargingProfileId": 77, "stackLevel": 5, "chargingProfilePurpose": "TxDefaultProfile"}
        point.profiles[77] = (1, old | {"chargingProfileKind": "Relative", "chargingSchedule": schedule})
        sessions = set()
        for _ in range(2):
            async with garage.server() as device:
                await eventually(lambda: device.set_fallback_a(8))
                sessions.add((await garage.plug(device, ("car", "A"))).session)
                for _ in range(12):
                    await device.set_current_a(12)
                    assert await garage.offered_after(100) == 12
                assert garage.link.writes.counts["cars", "CP1", "limit"] == 6
                await device.release()
                assert garage.bay.offered_a == 8
        assert (point.stored_writes, len(sessions)) == (3, 1)  # the fallback, and two keys of configuration


async def test_a_rebooted_charger_gets_its_limit_again_and_ids_are_never_reused(garage):
    async with garage.charger() as point, garage.server() as device:
        await eventually(lambda: device.set_fallback_a(8))
        first = await garage.plug(device, ("car", "A"))
        await device.set_current_a(0)
        point.reboot()
        assert await garage.offered_after(1) == 8
        await until(lambda: garage.bay.offered_a == 0)
        await garage.plug(device, None)
        assert int((await garage.plug(device, ("next", "B"))).session) > int(first.session)


async def test_watts_follow_the_phases_that_the_car_uses(garage):
    garage.bay.phases = 1
    async with garage.charger("ocpp-watts") as point, garage.server() as device:
        await until(lambda: "Current.Import" in point.configuration["MeterValuesSampledData"])
        await garage.plug(device, ("car", "A"))
        await device.set_current_a(10)
        await garage.offered_after(30)
        wanted = [{"startPeriod": 0, "limit": 2300, "numberPhases": 1}]
        await until(lambda: point.profiles[2][1]["chargingSchedule"]["chargingSchedulePeriod"] == wanted)


async def test_a_car_that_would_sleep_charges_briefly_first(garage):
    async with garage.charger(), garage.server(wake_s=30, min_a=8) as device:
        await eventually(lambda: device.set_current_a(7))
        await garage.plug(device, ("car", "A"))
        await until(lambda: garage.bay.offered_a == 8)
        await garage.clock.advance(30)
        await until(lambda: garage.bay.offered_a == 0)


async def test_a_dry_run_changes_nothing(garage):
    async with garage.charger() as point, garage.server(read_only=True) as device:
        await garage.plug(device, ("car", "A"))
        await failure(lambda: device.set_current_a(6), "dry run")
        assert (point.profiles, point.stored_writes) == ({}, 0)


def sample(value, measurand="Power.Active.Import", **more):
    return {"value": value, "measurand": measurand, **more}


async def test_messages_that_break_the_schema_or_go_missing(garage):
    async with garage.server({"cards": ["ab12"]}, auto_start=True) as device, garage.bare() as charger:
        send = charger.send
        assert (await send("Authorize", idTag=12))["idTagInfo"]["status"] == "Invalid"
        assert await send("Nonsense") == "NotImplemented"
        for junk in ("{", "[]", "[3]", '[2, "1", "MeterValues", null, 1]', "[" * 5000):
            await charger.socket.send(junk)
        await send("StatusNotification", connectorId="1", status="Preparing", info=None)
        await until(
            lambda: ["RemoteStartTransaction", {"connectorId": 1, "idTag": "predis-ems"}] in charger.calls
        )
        start = {"connectorId": 1, "idTag": "AB12", "meterStart": "100", "timestamp": "yesterday"}
        started = await send("StartTransaction", **start)
        assert (started["idTagInfo"]["status"], await send("StartTransaction", **start)) == (
            "Accepted",
            started,
        )
        assert (await send("StartTransaction", connectorId=2, idTag="AB12"))["idTagInfo"][
            "status"
        ] == "Blocked"
        await send("StatusNotification", connectorId=1, status="Charging")
        await send("MeterValues", connectorId=1, meterValue=[{"sampledValue": [sample(7.2, unit="kW")]}])
        assert (await device.read_power_w()).value == 7200
        await failure(lambda: device.set_current_a(10), "refuses a limit of 10 A. Turn on smart charging")
        await send("StatusNotification", connectorId=1, status="SuspendedEV")
        assert (await device.read_power_w()).value == 0
        await send("StatusNotification", connectorId=1, status="Available")
        await send("MeterValues", connectorId=1, transactionId=started["transactionId"], meterValue=None)
        assert (await device.read_charger()).value == ChargerStatus(False)
        boot = await send("BootNotification", chargePointVendor=None, chargePointModel="x" * 21)
        assert boot["status"] == "Accepted"
        await send("StatusNotification", connectorId=1, status="Charging")
        await send("MeterValues", connectorId=1, transactionId=42, meterValue=[])
        assert (await device.read_charger()).value.session == "42"
        await send("StatusNotification", connectorId=1, status="Faulted", errorCode="GroundFailure")
        await failure(device.read_charger, "GroundFailure")


@pytest.mark.parametrize(
    ("samples", "power_w", "currents_a"),
    [
        ([sample(2300, phase="L1-N"), sample(1150, phase="L3-N"), sample(0)], 3450, (10, 0, 5)),
        (
            [sample(16, "Current.Import", phase="L1"), sample(9, "Current.Import", phase="N")],
            3680,
            (16, 0, 0),
        ),
        ([sample(11000), sample(16, "Current.Import")], 11000, (16, 16, 16)),
        ([sample("NaN"), sample(1e30), sample(5, unit="var"), sample([])], None, None),
    ],
)
def test_meter_values(samples, power_w, currents_a):
    assert Measured.of([{"sampledValue": samples}], 230) == Measured(power_w, currents_a, None)


async def test_tls_and_logins(garage, certificate):
    (garage.folder / "password").write_text("right")
    keys = {"cert_file": str(certificate[0]), "key_file": str(certificate[1])}
    tls, garage.url = ssl.create_default_context(cafile=certificate[0]), garage.url.replace("ws:", "wss:")
    async with garage.server(keys, password={"file": "password"}) as device:
        with pytest.raises(InvalidStatus, match="404"):
            await connect(garage.url.replace("CP1", "CP01"), ssl=tls, proxy=None)
        await failure(device.read_charger, "calls itself 'CP01' was refused")
        async with garage.charger(password="wrong", tls=tls):
            await failure(device.read_charger, "Its login was refused")
        async with garage.charger(password="right", tls=tls):
            await eventually(device.read_charger)


@pytest.mark.parametrize(
    ("frames", "words"), [(["x" * 70_000], "oversized"), (['[2,"1","Heartbeat",{}]'] * 500, "flood")]
)
async def test_misconduct_ends_the_connection(garage, frames, words):
    async with garage.server() as device, garage.bare() as charger:
        with contextlib.suppress(ConnectionClosed):
            for frame in frames:
                await charger.socket.send(frame)
        await failure(device.read_charger, words)
        with pytest.raises(InvalidStatus, match="429"):
            await connect(garage.url, proxy=None)


async def test_without_a_password_only_programs_on_this_machine_connect(garage):
    with pytest.raises(InputError, match="needs a password"):
        build(OcppDriver, host="0.0.0.0").device({"id": "CP1"})
    async with garage.server() as device:
        with pytest.raises(DeviceError, match=r"point it at ws://.*/CP1"):
            await device.read_charger()
        with pytest.raises(InvalidStatus, match="401"):
            await connect(garage.url, origin="https://example.org", proxy=None)
