"""A scenario file: which faults strike, and when."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from ems.devices import BatterySensor, PowerMeter, Thermometer
from ems.errors import InputError, suggest
from ems.site import Site
from ems.site.power import Load
from ems.site.table import Table
from ems.site.validate import read_toml, validate
from simulators.faults import READING_FAULTS, Fault

READ_BY = {"power": PowerMeter, "temperature": Thermometer, "soc": BatterySensor}


class Quirk(Table):
    """A maker's departure from the standard. It lasts for the whole run."""

    kind: Literal[
        "sma", "kostal", "fronius", "huawei", "hybrid", "sunspec-700", "solaredge",
        "inspelning", "ts011f", "no-start-up", "open-network", "tasmota-relays", "shelly-quiet",
        "whole-degrees", "narrow-range", "sleepy", "tuya-valve",
        "ocpp-abb", "ocpp-wallbox", "ocpp-watts", "ocpp-no-tx-profile", "ocpp-rounds-up", "ocpp-slow-clock",
    ]  # fmt: skip
    names: tuple[str, ...] = Field(min_length=1)
    """The assets or laptops whose devices show it, or "grid"."""


class Scenario(Table):
    seed: int = Field(default=0, ge=0)
    fault: tuple[Fault, ...] = ()
    quirk: tuple[Quirk, ...] = ()


def load_scenario(path: Path, site: Site) -> Scenario:
    scenario = validate(Scenario, read_toml(path), str(path), path.parent)
    for number, fault in enumerate(scenario.fault, 1):
        if problem := _problem(fault, site):
            raise InputError(f"{path}: fault[{number}]: {problem}")
    owners = {wired.owner for wired in site.devices()}
    for number, quirk in enumerate(scenario.quirk, 1):
        for name in set(quirk.names) - owners:
            raise InputError(f"{path}: quirk[{number}]: '{name}' has no device. {suggest(name, owners)}")
    return scenario


def _problem(fault: Fault, site: Site) -> str | None:
    links = [link.name for link in site.link]
    if fault.link and fault.link not in links:
        return f"no link is named '{fault.link}'. {suggest(fault.link, links)}"
    if fault.kind == "silent":
        connecting = {link.name for link in site.link if link.driver == "ocpp"}
        chargers = {wired.owner for wired in site.devices() if wired.device.link in connecting}
        if fault.names and set(fault.names) <= chargers:
            return None
        return "on the rig, a device falls silent with its link. Write 'unplug', and its `link`."
    known = _targets(fault, site)
    for name in fault.names:
        if name not in known:
            what = f"'{fault.kind}' {fault.quantity}" if fault.kind in READING_FAULTS else f"'{fault.kind}'"
            return f"'{name}' is not something that {what} can strike. {suggest(name, known)}"
    pair = set(fault.names)
    in_one_fleet = any(pair <= set(fleet.laptop_names) for fleet in site.fleet)
    if fault.kind == "swap" and not (len(pair) == len(fault.names) == 2 and in_one_fleet):
        return "a swap takes two laptops of one fleet. Correct `names`."
    return None


def _targets(fault: Fault, site: Site) -> set[str]:
    if fault.kind in ("asleep", "swap"):
        return {name for fleet in site.fleet for name in fleet.laptop_names}
    if fault.kind == "dimming":
        return {"grid"} if site.dimming else set()
    if fault.kind == "surge":
        return {"grid", *(asset.name for asset in site.assets if isinstance(asset, Load))}
    strikes_meters = fault.kind in READING_FAULTS and fault.quantity == "power"
    names = {"grid", *(circuit.name for circuit in site.circuit)} if strikes_meters else set()
    for traits, name in ((asset.traits, asset.name) for asset in site.assets):
        if fault.kind in READING_FAULTS:
            struck = READ_BY[fault.quantity] in traits.roles.values()
        else:
            struck = traits.switchable or (fault.kind == "stuck" and "control" in traits.simulated_roles)
        names.update((traits.members or [name]) if struck else ())
    if not site.link:
        return names
    roles: tuple[str, ...] = (
        ("meter", "sensor", "control") if fault.kind in READING_FAULTS else ("outlet", "control")
    )
    if fault.kind == "stuck":
        roles += ("thermostat", "block", "boost")
    if fault.kind in READING_FAULTS and fault.quantity == "temperature":
        roles += ("thermostat",)
    if fault.kind == "trip":
        roles = ("outlet",)
    return names & {wired.owner for wired in site.devices() if wired.role in roles}
