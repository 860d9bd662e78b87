"""Reads each device once, and switches nothing."""

import asyncio
import time
from dataclasses import dataclass, replace
from typing import Any

from ems.clock import Clock
from ems.devices import Advising, BatteryReport, ChargerStatus, Checkable, DeviceError, Setpoints
from ems.service.hardware import sg_ready
from ems.service.hardware.gauge import Gauge, refresh
from ems.service.hardware.plant import DevicePlant
from ems.service.hardware.sanity import impossible_readings
from ems.service.hardware.wiring import Endpoint
from ems.site import Site
from ems.site.wiring import SG_READY_ROLES

PATIENCE_REAL_S = 15.0
# A laptop speaks when its script runs, about once a minute.
LAPTOP_PATIENCE_REAL_S = 75.0
RETRY_REAL_S = 0.3
# Meters are read at different moments, so what looks impossible is read again.
SECOND_LOOKS, SECOND_LOOK_REAL_S = 2, 1.0


@dataclass(frozen=True)
class Finding:
    owner: str
    role: str
    link: str
    reading: dict[str, Any]
    """Empty for a device that only takes orders."""
    problem: str | None
    advice: str | None = None
    """What to set on the device itself. It is no fault."""
    implausible: bool = False
    """The problem is that its reading cannot be right."""


async def hear_from_all(gauges: list[Gauge[Any]], speed: float) -> set[Gauge[Any]]:
    """Asks each until it answers, for a bounded time. Returns those that never did."""

    async def insist(gauge: Gauge[Any]) -> None:
        while not await gauge.read_once():
            await asyncio.sleep(RETRY_REAL_S)

    started_s = time.monotonic()
    asking = {asyncio.create_task(insist(gauge)): gauge for gauge in gauges}
    if not asking:
        return set()
    try:
        done, pending = await asyncio.wait(asking, timeout=PATIENCE_REAL_S)
        if done and pending and all(asking[task].contact.may_sleep for task in pending):
            left_s = LAPTOP_PATIENCE_REAL_S / speed - (time.monotonic() - started_s)
            _, pending = await asyncio.wait(pending, timeout=max(left_s, 0))
    finally:
        for task in asking:
            task.cancel()
    return {asking[task] for task in pending}


async def probe_devices(plant: DevicePlant, speed: float) -> list[Finding]:
    """The plant has been started. A device that cannot be read is judged by its link."""
    unread = {a.endpoint for a in plant.actuators} - {gauge.contact.endpoint for gauge in plant.gauges}
    links = sorted({endpoint.link for endpoint in unread})
    asked = asyncio.gather(*(_link_problem(plant.drivers[link]) for link in links))
    silent = await hear_from_all(plant.gauges, speed)
    link_problems = dict(zip(links, await asked, strict=True))
    readings: dict[Endpoint, dict[str, Any]] = {endpoint: {} for endpoint in plant.endpoints}
    problems = {endpoint: link_problems[endpoint.link] for endpoint in unread}
    for station in plant.stations:
        for gauge in station.gauges:
            endpoint = gauge.contact.endpoint
            if gauge in silent and gauge is not station.currents:
                problems[endpoint] = gauge.contact.problem or "No answer. Check its power and its link."
            elif gauge.last and gauge is not station.currents:
                readings[endpoint] |= _fields(gauge.last.value, gauge is station.thermometer)
    commanded = [a.endpoint for a in plant.actuators if not problems.get(a.endpoint)]
    faults = await asyncio.gather(*(_command_problem(endpoint.device) for endpoint in commanded))
    problems.update(zip(commanded, faults, strict=True))
    advice = await asyncio.gather(*(_advice(endpoint) for endpoint in readings))
    return [
        Finding(e.owner, e.role, e.link, reading, problems.get(e), its_advice)
        for (e, reading), its_advice in zip(readings.items(), advice, strict=True)
    ]


async def probe_and_judge(site: Site, plant: DevicePlant, clock: Clock) -> list[Finding]:
    """Also finds the readings whose sign or scale cannot be right."""
    findings = await probe_devices(plant, clock.speed)
    wrong = impossible_readings(site, plant, clock.now())
    for _ in range(SECOND_LOOKS):
        if wrong:
            await asyncio.sleep(SECOND_LOOK_REAL_S / clock.speed)
            await refresh(plant.gauges, clock)
            wrong = {
                e: problem
                for e, problem in impossible_readings(site, plant, clock.now()).items()
                if e in wrong
            }
    problems = {(endpoint.owner, endpoint.role): problem for endpoint, problem in wrong.items()}
    return [
        replace(found, problem=problems[key], implausible=True)
        if (key := (found.owner, found.role)) in problems
        else found
        for found in findings
    ]


async def _command_problem(device: object) -> str | None:
    try:
        if isinstance(device, Checkable):
            await device.check()
    except DeviceError as error:
        return str(error)
    return None


async def _advice(endpoint: Endpoint) -> str | None:
    device = endpoint.device
    if endpoint.role in SG_READY_ROLES:
        return sg_ready.ADVICE
    try:
        return await device.read_advice() if isinstance(device, Advising) else None
    except DeviceError:
        return None


async def _link_problem(driver: object) -> str | None:
    """A driver may offer `ready()`, which raises `DeviceError` while its link is down."""
    problem: str | None = "Its link does not answer. Check its port and its cable."
    try:
        async with asyncio.timeout(PATIENCE_REAL_S):
            while ready := getattr(driver, "ready", None):
                try:
                    await ready()
                    break
                except DeviceError as error:
                    problem = str(error)
                await asyncio.sleep(RETRY_REAL_S)
    except TimeoutError:
        return problem
    return None


def _fields(value: object, is_temperature: bool) -> dict[str, Any]:
    if isinstance(value, Setpoints):
        return {key: celsius for key, celsius in vars(value).items() if celsius is not None}
    if isinstance(value, ChargerStatus):
        return {"plugged": value.plugged}
    if isinstance(value, BatteryReport):
        return {"soc": value.soc} | ({} if value.on_mains is None else {"on_mains": value.on_mains})
    return {"on" if isinstance(value, bool) else "temperature_c" if is_temperature else "power_w": value}
