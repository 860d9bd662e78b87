"""The OCPP driver against npm's ocpp-rpc as the charger. It checks messages, and not behaviour."""

import asyncio
import contextlib
import json
import os
from pathlib import Path

import pytest

from ems.devices import ChargerStatus
from tests.drivers.test_ocpp import Garage
from tests.drivers.wire import eventually, failure
from tests.peers.daemon import Daemon
from tests.peers.installed import peer_folder
from tests.support import free_port, until

PASSWORD = "a-made-up-password"
STAMP = "2026-01-13T10:00:00Z"
BOOT = {"chargePointVendor": "made up", "chargePointModel": "strict"}
YARD = """
[[link]]
name = "chargers"
driver = "ocpp"
port = {}

[[car_park]]
name = "yard"
count = 3
"""
BAY = """
[[car_park.charger]]
name = "bay-{0}"
control = {{ link = "chargers", id = "CP{0}", password.file = "password" }}
"""


class StrictCharger:
    def __init__(self, process):
        self._process, self.events, self._replies = process, [], asyncio.Queue()

    async def listen(self):
        async for line in self._process.stdout:
            event, details = json.loads(line)
            self.events.append((event, details))
            if event == "reply":
                self._replies.put_nowait(details)

    def heard(self, event):
        return [details for name, details in self.events if name == event]

    def profiles(self):
        offered = (request["csChargingProfiles"] for request in self.heard("SetChargingProfile"))
        return [
            (
                its["chargingProfilePurpose"],
                its["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"],
                its.get("transactionId"),
            )
            for its in offered
        ]

    def send(self, *request):
        self._process.stdin.write(json.dumps(request).encode() + b"\n")

    async def call(self, action, **payload):
        self.send(action, payload)
        return await asyncio.wait_for(self._replies.get(), 60)

    async def status(self, status):
        await self.call("StatusNotification", connectorId=1, errorCode="NoError", status=status)

    async def start_session(self):
        await self.status("Preparing")
        assert (await self.call("Authorize", idTag="CARD7"))["idTagInfo"]["status"] == "Accepted"
        started = await self.call(
            "StartTransaction", connectorId=1, idTag="CARD7", meterStart=1000, timestamp=STAMP
        )
        await self.status("Charging")
        return started["transactionId"]

    async def meter(self, transaction_id, total_wh, current_a):
        samples = [
            {"value": str(total_wh)},
            {"value": str(current_a), "measurand": "Current.Import", "phase": "L1"},
        ]
        values = [{"timestamp": STAMP, "sampledValue": samples}]
        await self.call("MeterValues", connectorId=1, transactionId=transaction_id, meterValue=values)


@contextlib.asynccontextmanager
async def strict_charger(port, name="CP1", password=PASSWORD):
    environment = os.environ | {"NODE_PATH": str(peer_folder("npm") / "node_modules")}
    command = ["node", Path(__file__).with_name("ocpp_charger.js"), f"ws://127.0.0.1:{port}", name, password]
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment)
    charger = StrictCharger(process)
    listening = asyncio.create_task(charger.listen())
    try:
        yield charger
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
        await listening
    assert charger.heard("schema error") == []


@pytest.fixture
def garage(tmp_path):
    (tmp_path / "password").write_text(PASSWORD)
    return Garage(tmp_path)


@pytest.mark.parametrize(
    "keys", [{}, {"relative": True, "rate_unit": "W", "auto_start": True}], ids=["plain", "odd"]
)
async def test_a_session_from_boot_to_stop_with_a_restart_of_each_side(garage, keys):
    def server():
        return garage.server(password={"file": "password"}, **keys)

    async with contextlib.AsyncExitStack() as chargers:
        async with server() as device:
            charger = await chargers.enter_async_context(strict_charger(garage.port))
            assert (await charger.call("BootNotification", **BOOT))["status"] == "Accepted"
            await charger.call("Heartbeat")
            await device.set_fallback_a(6)
            number = await charger.start_session()
            # A float such as 6.1 is where a check for a multiple of 0.1 goes wrong.
            for tenths in range(60, 321):
                await device.set_current_a(tenths / 10 + 0.03)
            await until(lambda: len(charger.heard("ChangeConfiguration")) == 2)
            await until(lambda: charger.profiles()[-1] == ("TxProfile", 32 * 690 if keys else 32, number))
        async with server() as device:
            await until(lambda: len(charger.heard("open")) == 2)
            await charger.meter(number, 3500, 16)
            assert (await eventually(device.read_charger)).value == ChargerStatus(
                True, 2.5, "CARD7", str(number)
            )
            assert (await device.read_power_w()).value == 16 * 230
            await device.set_fallback_a(6)
            await device.set_current_a(0)
            assert [its for its in charger.profiles() if its[0] != "TxProfile"] == charger.profiles()[:1]

            await chargers.aclose()
            await failure(device.read_charger, "is not connected")
            charger = await chargers.enter_async_context(strict_charger(garage.port))
            await charger.call("BootNotification", **BOOT)
            await until(
                lambda: (
                    charger.profiles()
                    == [("TxDefaultProfile", 6 * 690 if keys else 6, None), ("TxProfile", 0, number)]
                )
            )
            await device.release()
            await charger.call("StopTransaction", transactionId=number, meterStop=4000, timestamp=STAMP)
            assert (await device.read_charger()).value.session_kwh == 3
            await charger.status("Available")
            assert (await device.read_charger()).value == ChargerStatus(False)
            assert await charger.start_session() > number


async def test_the_peer_does_notice_a_schema_error(garage):
    with pytest.raises(AssertionError, match="multipleOf"):
        async with (
            garage.server(password={"file": "password"}) as device,
            strict_charger(garage.port) as charger,
        ):
            await charger.call("BootNotification", **BOOT)
            await device.set_fallback_a(6)
            request = await until(lambda: charger.heard("SetChargingProfile"))
            request[0]["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] = 6.13
            socket = garage.link.chargers["CP1"]._connection._socket
            await socket.send(json.dumps([2, "bad", "SetChargingProfile", request[0]]))
            await until(lambda: charger.heard("schema error"))


async def test_the_daemon_goes_on_while_it_refuses_bad_chargers(garage, tmp_path):
    port = free_port()
    daemon = Daemon(tmp_path, YARD.format(port) + "".join(map(BAY.format, (1, 2, 3))))
    with daemon.running() as process:
        await until(lambda: daemon.says("bay-1"))
        async with strict_charger(port) as charger:
            await charger.call("BootNotification", **BOOT)
            number = await charger.start_session()
            await charger.meter(number, 1500, 16)

            async def obeys(state, current_a):
                await asyncio.to_thread(daemon.command, "force", target="bay-1", state=state, **{"for": "1h"})
                await until(lambda: charger.profiles()[-1:] == [("TxProfile", current_a, number)])

            await obeys("off", 0)
            async with strict_charger(port, "CP2", "not-the-password") as wrong:
                assert await until(lambda: wrong.heard("refused")) == [401]
            oversized = json.dumps([2, "big", "DataTransfer", {"vendorId": "x", "data": "x" * 100_000}])
            heartbeat = json.dumps([2, "again", "Heartbeat", {}])
            for name, text, count in (("CP2", oversized, 1), ("CP3", heartbeat, 5000)):
                async with strict_charger(port, name) as bad:
                    await bad.call("BootNotification", **BOOT)
                    bad.send("raw", text, count)
                    await until(lambda bad=bad: bad.heard("disconnect"))
                    bad.events.clear()  # it takes the answers to its unchecked calls for errors
            await obeys("on", 16)
            await charger.call("StopTransaction", transactionId=number, meterStop=4000, timestamp=STAMP)
            assert charger.heard("disconnect") == [] and process.poll() is None
