"""Makers' quirks on Zigbee, against a coordinator whose frames come from the `xbee` package."""

import contextlib

import pytest

from drivers.xbee import XBeeDriver
from ems.clock import ManualClock
from tests.drivers.test_xbee import PLUG, Coordinator, h
from tests.drivers.wire import Pty, running
from tests.support import until

POWER_1840, DIVISOR_1 = "0B05 29 3007", "0506 21 0100"


@contextlib.asynccontextmanager
async def plug_behind(radio, folder, **options):
    async with (
        Pty(radio, folder) as wire,
        running(XBeeDriver, port=wire.port, clock=ManualClock(0), **options) as link,
    ):
        await link.ready()
        yield link.device({"address": PLUG})


@pytest.mark.parametrize(
    "reports",
    [[POWER_1840 + DIVISOR_1], [DIVISOR_1 + POWER_1840], [DIVISOR_1, POWER_1840], [POWER_1840, DIVISOR_1]],
)
async def test_an_inspelning_that_changes_its_divisor_reads_1840_w(tmp_path, reports):
    radio = Coordinator()
    async with plug_behind(radio, tmp_path) as plug:
        assert (await plug.read_power_w()).value == pytest.approx(45.3)
        radio.clusters[0x0B04] |= {0x050B: h("29 3007"), 0x0605: h("21 0100")}
        for report in reports:
            radio.from_plug(0x0B04, h("08 2A 0A" + report))
        await until(lambda: radio.acknowledged == len(reports))
        assert (await plug.read_power_w()).value == 1840


class Tuya(Coordinator):
    """It takes writes only to the attributes that it has."""

    def zcl(self, cluster, control, command, body):
        if command != 2 or control & 1:
            return super().zcl(cluster, control, command, body)
        attribute = int.from_bytes(body[:2], "little")
        if attribute not in self.clusters[cluster]:
            return b"\4\x86" + body[:2]
        self.clusters[cluster][attribute] = body[2:]
        self.changes.append(attribute)
        return b"\4\0"


async def test_a_ts011f_is_told_once_to_come_on_after_a_mains_cut(tmp_path):
    radio = Tuya()
    radio.clusters[6][0x8002] = h("30 00")
    for _ in range(2):
        async with plug_behind(radio, tmp_path) as plug:
            reads = radio.reads
            await plug.switch(True)
            await until(lambda reads=reads: radio.reads > reads and radio.clusters[6][0x8002] == h("30 01"))
            await plug.read_switch()
    assert radio.changes.count(0x8002) == 1


async def test_a_plug_that_cannot_come_on_by_itself_is_named(tmp_path, caplog):
    async with plug_behind(Tuya(), tmp_path) as plug:
        await plug.switch(True)
        await until(lambda: f"{PLUG}: It cannot be set to come on" in caplog.text)
        assert "after a mains cut" in await plug.read_advice()


@pytest.mark.parametrize(("read_only", "joining"), [(False, b"\0"), (True, b"\xff")])
async def test_a_network_that_is_open_from_the_factory_is_closed(tmp_path, read_only, joining):
    radio = Coordinator()
    radio.at[b"NJ"] = b"\xff"
    async with plug_behind(radio, tmp_path, read_only=read_only):
        assert radio.at[b"NJ"] == joining
