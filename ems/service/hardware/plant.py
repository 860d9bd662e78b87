"""The `Plant` of a site's real devices."""

import asyncio
import logging
from collections import defaultdict
from typing import TypeVar

import numpy as np

from ems.alarms import Alarms
from ems.clock import Clock
from ems.control.plant import Commands, DeviceHealth, FleetReadings, Snapshot
from ems.devices import WriteCounter, WrittenSetting
from ems.service.hardware.actuator import Actuator, Switchboard
from ems.service.hardware.chargers import ChargerBank, ChargerStation
from ems.service.hardware.contact import Contact, SilenceAlarms, Tasks
from ems.service.hardware.gauge import Gauge, Polling, refresh
from ems.service.hardware.outlet import Outlet
from ems.service.hardware.rests import FILE_NAME as RESTS_FILE
from ems.service.hardware.rests import Rests
from ems.service.hardware.station import CONTACT, GRID, Station
from ems.service.hardware.wiring import Endpoint, Wiring
from ems.site import Site
from ems.site.dimming import DIMMING

log = logging.getLogger(__name__)

T = TypeVar("T")

OUTLET_GAP_S, ALL_OUTLETS_S = 0.3, 30.0
# Under the 90 s that systemd allows a stop.
RELEASE_REAL_S = 75.0
# Three X10 commands, with their gaps.
PATIENT_RELEASE_EACH_REAL_S = 5.0
CLOSE_REAL_S = 5.0


class DevicePlant:
    """The constructor validates every link and device, raising `InputError`, and opens nothing.

    With `read_only`, nothing is ever written.
    """

    def __init__(self, site: Site, clock: Clock, alarms: Alarms, read_only: bool = False) -> None:
        self._clock, self._read_only = clock, read_only
        wiring = Wiring(site, clock, read_only)
        self.simulated, self.drivers = wiring.simulated, wiring.drivers
        self.endpoints = list(wiring.endpoints.values())
        outlets = sum(endpoint.role == "outlet" for endpoint in self.endpoints)
        gap_s = 0.0 if self.simulated else min(OUTLET_GAP_S, ALL_OUTLETS_S / max(outlets, 1))
        self._board = Switchboard(clock, alarms, site.step_s, gap_s)
        self._polling = Polling(clock, site.control.stale_minutes * 60, Tasks())
        shared = (wiring, self._polling, self._board)

        self._nodes = {
            node.name: Station(node.name, GRID, *shared, by_phase=node.limit_a < np.inf)
            for node in site.limit_tree().walk()
            if node.kind == "grid" or (node.name, "meter") in wiring.endpoints
        }
        self.grid = self._nodes["grid"]
        circuits = [station for station in self._nodes.values() if station is not self.grid]
        self._dimming = [Station(DIMMING, CONTACT, *shared)] if site.dimming else []
        traits = {asset.name: asset.traits for asset in site.assets}
        self.fleets = {
            name: [Station(member, its, *shared) for member in its.members]
            for name, its in traits.items()
            if its.members and not its.takes_currents
        }
        self._banks = {
            asset.name: ChargerBank(asset.traits.members, asset.current_limits(site), *shared)
            for asset in site.assets
            if asset.traits.takes_currents
        }
        chargers = [station for bank in self._banks.values() for station in bank.stations]
        self.assets = {name: Station(name, its, *shared) for name, its in traits.items() if not its.members}
        laptops = [laptop for fleet in self.fleets.values() for laptop in fleet]
        self.stations: list[Station | ChargerStation] = [
            self.grid,
            *circuits,
            *self._dimming,
            *self.assets.values(),
            *chargers,
            *laptops,
        ]
        self.gauges = [gauge for station in self.stations for gauge in station.gauges]
        self.actuators = [actuator for station in self.stations for actuator in station.actuators]
        self._quick_gauges = [
            gauge for s in self.stations[: len(self.stations) - len(laptops)] for gauge in s.gauges
        ]
        self._contacts = [gauge.contact for gauge in self.gauges] + [a.contact for a in self.actuators]
        self._silence = SilenceAlarms(self._contacts, alarms)
        rests_s = {name: its.min_off_s for name, its in traits.items() if its.min_off_s}
        self._rests = Rests(rests_s, clock, None if self.simulated else site.state_dir / RESTS_FILE)
        self._releasing = asyncio.Lock()

    async def start(self) -> None:
        for driver in self.drivers.values():
            await driver.start()

    async def close(self) -> None:
        self._rests.cancel()
        await self._board.clear()
        await self._polling.tasks.cancel()
        closing = (asyncio.wait_for(driver.close(), CLOSE_REAL_S) for driver in self.drivers.values())
        for name, error in zip(
            self.drivers, await asyncio.gather(*closing, return_exceptions=True), strict=True
        ):
            if error:
                log.warning("The link '%s' did not close cleanly: %r", name, error)

    async def sense(self, fleets: bool = True) -> Snapshot:
        await refresh(self.gauges if fleets else self._quick_gauges, self._clock)
        now_s = self._clock.now()
        assets = {name: station.readings(now_s) for name, station in self.assets.items()}
        rooms, chargers = {}, {}
        for name, bank in self._banks.items():
            chargers[name], assets[name] = bank.readings(now_s)
        if fleets:
            self._silence.update()
            for name, laptops in self.fleets.items():
                rows = np.array([laptop.laptop_row(now_s) for laptop in laptops], dtype=float)
                rooms[name] = FleetReadings(*rows.T.copy())
        circuits_w, currents_a, awaited, reported_s = {}, {}, set(), {}
        for name, station in self._nodes.items():
            circuits_w[name] = self._since_last_change(station.meter, now_s)
            if currents := self._since_last_change(station.currents, now_s):
                currents_a[name] = currents
            meter = station.meter
            if meter and meter.last and meter.last.time_s < now_s:
                reported_s[name] = meter.last.time_s
            if meter and meter.is_overdue(now_s):
                circuits_w[name] = None
            elif meter and circuits_w[name] is None and meter.fresh(now_s) and not meter.contact.problem:
                awaited.add(name)
        aged = frozenset(s.name for s in (*self._nodes.values(), *self.assets.values()) if s.is_aged(now_s))
        aged |= {name for name in rooms if any(member.is_aged(now_s) for member in self.fleets[name])}
        aged |= {name for name, bank in self._banks.items() if bank.is_aged}
        dimmed = any(s.contact and s.contact.value(now_s) is not False for s in self._dimming)
        grid_w = circuits_w.pop("grid")
        return Snapshot(
            now_s,
            grid_w,
            assets,
            rooms,
            circuits_w,
            currents_a,
            frozenset(awaited),
            aged,
            chargers=chargers,
            dimmed=dimmed,
            reported_s=reported_s,
        )

    def _since_last_change(self, gauge: Gauge[T] | None, now_s: float) -> T | None:
        """A feeder's reading from before the last command would have that command made up for twice."""
        reading = gauge.fresh(now_s) if gauge else None
        return None if reading is None or reading.time_s < self._board.changed_s <= now_s else reading.value

    async def act(self, commands: Commands) -> None:
        if self._read_only or self._releasing.locked():
            return
        now_s = self._board.commanded_s = self._clock.now()
        for name, station in self.assets.items():
            if station.meter:
                station.meter.doubted = name in commands.doubted_meters
            if name in commands.thermostats:
                station.order(commands.thermostats[name])
            elif station.thermostat:
                station.thermostat.leave_alone()
        for name, outlets in commands.outlets.items():
            for laptop, on in zip(self.fleets[name], outlets.tolist(), strict=True):
                if laptop.outlet:
                    laptop.outlet.want(on)
        for name, currents_a in commands.currents_a.items():
            self._banks[name].command(currents_a)
        for name, power_w in commands.power_w.items():
            if setpoint := self.assets[name].setpoint:
                setpoint.intent = commands.storage.get(name)
            self._rests.note_command(self.assets[name], power_w)
            for actuator in self.assets[name].actuators:
                actuator.command(power_w)
        for actuator in self.actuators:
            actuator.upkeep(now_s)

    async def release(self) -> None:
        for line in unsafe_lines(await self.make_safe(RELEASE_REAL_S)):
            log.error("%s", line)

    async def finish_rests(self) -> None:
        await self._rests.finish()

    async def make_safe(self, within_real_s: float | None = None) -> list[DeviceHealth]:
        """A release that returns the devices it could not make safe. It keeps trying those until `close`.

        By default it leaves time for the last outlet, however many share a slow link.
        """
        if self._read_only:
            return []
        async with self._releasing:
            await self._board.clear()
            self._board.hurried = True
            try:
                resting = [station for station in self.assets.values() if self._rests.defers(station)]
                due = [a for a in self.actuators if not any(a in station.actuators for station in resting)]
                # Outlets that were turned off have waited longest, and a one-way link is slow.
                for actuator in sorted(due, key=_release_order):
                    actuator.make_safe()
                moved = [a for a in due if a.safe_state != "keep"]
                if moved:
                    patient_s = max(RELEASE_REAL_S, PATIENT_RELEASE_EACH_REAL_S * len(moved))
                    await asyncio.wait([a.task for a in moved if a.task], timeout=within_real_s or patient_s)
            finally:
                self._board.hurried = False
        failed = [actuator for actuator in moved if not actuator.settled]
        for actuator in failed:
            actuator.restart()
        unfinished = "Time ran out before it was confirmed. Run `ems release`."
        return [
            _health(
                a.endpoint,
                a.contact.problem or (a.disobeys and f"It {a.disobeys}") or unfinished,
                [a.contact],
            )
            for a in failed
        ]

    def write_counts(self) -> dict[WrittenSetting, int]:
        counters = (driver for driver in self.drivers.values() if isinstance(driver, WriteCounter))
        return {setting: count for counter in counters for setting, count in counter.write_counts().items()}

    def health(self) -> list[DeviceHealth]:
        contacts: dict[Endpoint, list[Contact]] = {endpoint: [] for endpoint in self.endpoints}
        for contact in self._contacts:
            contacts[contact.endpoint].append(contact)
        stuck = {a.endpoint: f"It {a.disobeys}" for a in self.actuators if a.disobeys}
        return [
            _health(endpoint, next((c.problem for c in its if c.problem), stuck.get(endpoint)), its)
            for endpoint, its in contacts.items()
        ]


def unsafe_lines(failed: list[DeviceHealth]) -> list[str]:
    """One for each cause, as a link that is down fails all its devices alike."""
    labels = defaultdict(list)
    for device in failed:
        labels[device.problem].append(f"{device.owner}.{device.role}")
    return [f"{', '.join(its)} may not be in the safe state: {problem}" for problem, its in labels.items()]


def _health(endpoint: Endpoint, problem: str | None, contacts: list[Contact]) -> DeviceHealth:
    seen_s = max((c.last_seen_s for c in contacts if c.last_seen_s is not None), default=None)
    return DeviceHealth(endpoint.owner, endpoint.role, endpoint.link, problem, seen_s)


def _release_order(actuator: Actuator) -> bool:
    return not (isinstance(actuator, Outlet) and actuator.wanted is False)
