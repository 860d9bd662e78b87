"""Fake laptops, which push their battery exports over HTTP or drop them into a folder."""

import asyncio
import ssl
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import aiohttp
from yarl import URL

from ems.errors import InputError
from ems.site.schema import Wired
from ems.site.table import Secret
from ems.site.validate import validate
from ems.site.wiring import Link
from simulators.rig.exports import Sample, export
from simulators.rig.link import Bench, FakeLink, Line, loopback

REPORT_S, SHORTEST_REAL_REPORT_S = 5.0, 0.1


class FakeLaptops(FakeLink):
    """With both a port and a folder, every other laptop uses each."""

    def __init__(self, link: Link, devices: list[Wired], bench: Bench, line: Line) -> None:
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
        self._uploads: dict[str, asyncio.Task[None]] = {}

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
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(10)) as session:
            try:
                while True:
                    for number, wired in enumerate(self.devices):
                        if self._plugged and (sample := self._sample(wired.owner)):
                            self._report(session, number, str(wired.device.settings["id"]), sample)
                    await self.bench.pause(REPORT_S, SHORTEST_REAL_REPORT_S)
            finally:
                for upload in self._uploads.values():
                    upload.cancel()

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

    def _report(self, session: aiohttp.ClientSession, number: int, identifier: str, sample: Sample) -> None:
        suffix, body = export(sample, number)
        if self._folder and (self._url is None or number % 2):
            send = partial(self._drop, self._folder / f"{identifier}{suffix}")
        else:
            send = partial(self._start_upload, session, identifier)
        self.line.send(send, body, framed=False)

    @staticmethod
    def _drop(path: Path, body: bytes) -> None:
        with suppress(OSError):  # as a laptop's script does when the share is away
            path.write_bytes(body)

    def _start_upload(self, session: aiohttp.ClientSession, identifier: str, body: bytes) -> None:
        if not session.closed and (identifier not in self._uploads or self._uploads[identifier].done()):
            self._uploads[identifier] = asyncio.create_task(self._upload(session, identifier, body))

    async def _upload(self, session: aiohttp.ClientSession, identifier: str, body: bytes) -> None:
        assert self._url is not None
        headers = {"Authorization": f"Bearer {self._token}"}
        with suppress(aiohttp.ClientError, TimeoutError):  # the daemon may not be up
            async with session.post(
                self._url / identifier, data=body, headers=headers, ssl=self._tls, allow_redirects=False
            ) as response:
                await response.read()
