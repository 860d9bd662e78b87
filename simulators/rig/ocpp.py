"""The site's OCPP chargers. Each connects to the daemon, and has a simulated car park's bays behind it."""

import asyncio
import ssl
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from ems.site.table import Secret
from ems.site.validate import validate
from ems.site.wiring import LinkTable, Wired
from simulators.building.car_park import SimulatedCarPark
from simulators.rig.link import Bench, FakeLink, Line, loopback

LOOK_S, SHORTEST_LOOK_REAL_S = 1.0, 0.05
DELIVERY_REAL_S, TICK_REAL_S = 2.0, 0.002


class SimulatedBay:
    def __init__(self, name: str, bench: Bench) -> None:
        self._name, self._building = name, bench.terminals.building
        park, self._row = self._building.bays[name]
        assert isinstance(park, SimulatedCarPark)
        self._park = park
        self._offered_a: float | None = None

    def car(self) -> tuple[object, str] | None:
        visit = self._park.visits[self._row]
        return visit and (visit.number, visit.session.driver or "no-card")

    def offer(self, current_a: float | None) -> None:
        if current_a != self._offered_a:
            self._offered_a = current_a
            self._building.set_current_a(
                self._name, self._park.park.max_a if current_a is None else current_a
            )

    def currents_a(self) -> Sequence[float]:
        return self._park.own_currents_a[self._row].tolist()

    def energy_wh(self) -> float:
        return 1000 * float(self._park.total_kwh[self._row])


class FakeOcpp(FakeLink):
    """A charger that a `silent` fault names loses its connection, and goes on by itself."""

    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        # Its library is an extra, which the driver has asked for by now.
        from simulators.rig.charge_point import ChargePoint

        super().__init__(link, devices, bench, line)
        host, certificate = (
            loopback(self.settings.get("host", "127.0.0.1"), self.where),
            self.settings.get("cert_file"),
        )
        self._certificate: Path | None = certificate and bench.site.folder / certificate
        scheme, host = "wss" if certificate else "ws", f"[{host}]" if ":" in host else host
        self.place = f"{scheme}://{host}:{self.settings.get('port', 9000)}"
        self._wired: dict[str, list[Wired]] = {}
        for wired in devices:
            if wired.role == "control":
                self._wired.setdefault(wired.device.settings["id"], []).append(wired)
        self.points = {
            name: ChargePoint(
                name,
                {w.device.settings.get("connector", 1): SimulatedBay(w.owner, bench) for w in its},
                bench.now,
                {quirk for wired in its for quirk in bench.quirks.get(wired.owner, ())},
                bench.site.grid.voltage_v,
            )
            for name, its in self._wired.items()
        }
        self._connections: dict[str, asyncio.Task[None]] = {}
        self._is_plugged_in = False

    async def plug_in(self) -> None:
        self._is_plugged_in = True
        self._connect()

    async def unplug(self) -> None:
        self._is_plugged_in, ending = False, list(self._connections.values())
        self._connect()
        await asyncio.gather(*ending, return_exceptions=True)

    def _connect(self) -> None:
        faults = self.bench.terminals.building.faults
        silent = {name for fault in faults if fault.kind == "silent" for name in fault.names}
        for name, its in self._wired.items():
            should = self._is_plugged_in and not any(wired.owner in silent for wired in its)
            if should and name not in self._connections:
                self._connections[name] = self.bench.tasks.spawn(self._stay_connected(name, its[0]))
            elif not should and name in self._connections:
                self._connections.pop(name).cancel()

    async def _stay_connected(self, name: str, wired: Wired) -> None:
        given, tls = wired.device.settings.get("password"), None
        password = given and validate(Secret, given, self.where, self.bench.site.folder).reveal()
        if self._certificate:
            tls = ssl.create_default_context(cafile=self._certificate)
            tls.check_hostname = False  # a copy of a site has the real server's certificate
            tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        await self.points[name].stay_connected(f"{self.place}/{quote(name)}", password, tls)

    async def run(self) -> None:
        while True:
            self.bench.terminals.catch_up(exactly=True)
            self._connect()
            for point in self.points.values():
                point.look()
            await self.bench.pause(LOOK_S, SHORTEST_LOOK_REAL_S)

    async def deliver(self) -> None:
        for _ in range(round(DELIVERY_REAL_S / TICK_REAL_S)):
            if not any(point.is_sending for point in self.points.values()):
                return
            await asyncio.sleep(TICK_REAL_S)

    def forget(self) -> None:
        for point in self.points.values():
            point.reboot()
