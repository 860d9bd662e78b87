"""Fake laptops, which push their battery exports over HTTP or drop them into a folder."""

import asyncio
import os
import ssl
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import aiohttp
from yarl import URL

from ems.errors import InputError
from ems.site.table import Secret
from ems.site.validate import validate
from ems.site.wiring import LinkTable, Wired
from simulators.rig.exports import Sample, export
from simulators.rig.link import Bench, FakeLink, Line, loopback

REPORT_S, SHORTEST_REAL_REPORT_S = 5.0, 0.1


class FakeLaptops(FakeLink):
    """With both a port and a folder, every other laptop uses each."""

    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        settings, folder = self.settings, bench.site.folder
        self._folder: Path | None = folder / settings["folder"] if "folder" in settings else None
        self._url: URL | None = None
        self._tls: ssl.SSLContext | bool = True
        if "port" in settings:
            host = loopback(settings.get("host", "127.0.0.1"), self.where)
            scheme = "https" if "cert_file" in settings else "http"
            self._url = URL.build(scheme=scheme, host=host, port=settings["port"], path="/battery")
            self._token = validate(Secret, settings["token"], self.where, folder).reveal()
        if "cert_file" in settings:
            self._tls = ssl.create_default_context(cafile=folder / settings["cert_file"])
            self._tls.check_hostname = False
            self._tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        self.place = " and ".join(str(place) for place in (self._url, self._folder) if place)
        self._plugged = False
        self._uploads: dict[int, asyncio.Task[None]] = {}
        self._session: aiohttp.ClientSession | None = None
        self._told_mains: dict[int, bool | None] = {}

    async def plug_in(self) -> None:
        try:
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.where}: cannot make {self._folder} ({error.strerror}). Choose another."
            ) from None
        self._plugged = True

    async def unplug(self) -> None:
        self._plugged = False

    async def run(self) -> None:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(10)) as self._session:
            try:
                while True:
                    for number in range(len(self.devices)):
                        self._report(number)
                    await self.bench.pause(REPORT_S, SHORTEST_REAL_REPORT_S)
            finally:
                for upload in self._uploads.values():
                    upload.cancel()

    async def deliver(self) -> None:
        """At raised speed the rounds are minutes apart, so a laptop with news does not wait for the next."""
        for number, wired in enumerate(self.devices):
            if number not in self._told_mains or self._told_mains[number] != self._on_mains(wired.owner):
                self._report(number)
        if under_way := [upload for upload in self._uploads.values() if not upload.done()]:
            await asyncio.wait(under_way)

    def _on_mains(self, name: str) -> bool | None:
        room, seat = self.bench.terminals.seats.get(name, (None, 0))
        return bool(room.on_mains[seat]) if room else None

    def _sample(self, name: str) -> Sample | None:
        terminals = self.bench.terminals
        report = terminals.battery(name)
        if report is None:
            return None
        rate_w, voltage_v = report.power_w or 0.0, 51.2
        if name in terminals.seats:
            room, seat = terminals.seats[name]
            curve, voltage_v = room.fleet.curve, room.fleet.battery.voltage_v
            charging_w = float(curve.outlet_w_at(report.soc)) * curve.efficiency
            rate_w = charging_w if report.on_mains else -float(room.load_w[seat]) / curve.efficiency
        return Sample(report, rate_w, voltage_v, datetime.fromtimestamp(self.bench.now(), self.bench.site.tz))

    def _report(self, number: int) -> None:
        wired = self.devices[number]
        self._told_mains[number] = self._on_mains(wired.owner)
        if not (self._plugged and (sample := self._sample(wired.owner))):
            return
        identifier, (suffix, body) = str(wired.device.settings["id"]), export(sample, number)
        if self._folder and (self._url is None or number % 2):
            send = partial(self._drop, self._folder / f"{identifier}{suffix}")
        else:
            send = partial(self._start_upload, number, identifier)
        self.line.send(send, body, framed=False)

    def _drop(self, path: Path, body: bytes) -> None:
        """The file is dated by the building's clock."""
        unfinished = path.with_name(f"{path.name}.tmp")
        with suppress(OSError):  # as a laptop's script does when the share is away
            unfinished.write_bytes(body)
            os.utime(unfinished, (self.bench.now(),) * 2)
            unfinished.replace(path)

    def _start_upload(self, number: int, identifier: str, body: bytes) -> None:
        if number not in self._uploads or self._uploads[number].done():
            self._uploads[number] = asyncio.create_task(self._upload(number, identifier, body))

    async def _upload(self, number: int, identifier: str, body: bytes) -> None:
        if self._url is None or self._session is None or self._session.closed:
            return
        headers = {"Authorization": f"Bearer {self._token}"}
        try:
            async with self._session.post(
                self._url / identifier, data=body, headers=headers, ssl=self._tls, allow_redirects=False
            ) as response:
                await response.read()
        except (aiohttp.ClientError, TimeoutError):
            self._told_mains.pop(number, None)  # the daemon is not up yet, and will want it at once
