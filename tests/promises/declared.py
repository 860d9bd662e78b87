"""The public names that can be read without running anything. Each function gives them one a line."""

import inspect
from dataclasses import fields, is_dataclass
from enum import EnumType
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import get_args, get_type_hints

import typer

from ems import devices
from ems.cli import build_app
from ems.clock import ManualClock
from ems.control.record import Reason
from ems.site import Site
from ems.site.table import Table
from ems.sizing.study import Study

DRIVERS = ("xbee", "rfxcom", "battery-reports", "modbus", "mqtt")
PROTOCOLS = "PowerMeter BatterySensor Thermometer Switch SwitchSensor TimedSwitch PowerControl Reverting"
PYTHON = {
    "ems.site": "load_site",
    "ems.errors": "InputError",
    "ems.devices": f"Driver DriverContext DeviceError Reading BatteryReport Releasable {PROTOCOLS}",
    "ems.site.table": "Table Positive",
    "ems.site.validate": "validate",
    "drivers.link": "Link",
    "drivers.stream": "StreamLink",
}
# What a driver of someone else's overrides or calls.
HOOKS = ("__init__", "_serve", "_mark_up", "_converse", "_receive", "_fall_quiet")
PROFILES = {
    "modbus": (
        {"host": "127.0.0.1"},
        {"unit": 1},
        "sunspec-meter sunspec-inverter sunspec-storage sunspec-battery "
        "eastron-sdm72 eastron-sdm120 eastron-sdm230 eastron-sdm630",
    ),
    "mqtt": (
        {},
        {"topic": "plug"},
        "zigbee2mqtt-meter zigbee2mqtt-plug zigbee2mqtt-thermometer tasmota-meter tasmota-plug "
        "shelly-meter shelly-plug shelly-gen1-plug",
    ),
    "xbee": ({"port": "radio.tty"}, {"address": "0013A20040A1B2C3"}, "zigbee digi-smart-plug"),
}


def _choices(hint):
    if isinstance(hint, EnumType):
        return [member.value for member in hint]
    return [hint] if isinstance(hint, str) else [word for part in get_args(hint) for word in _choices(part)]


def commands(command=None, name="ems"):
    command = command or typer.main.get_command(build_app())
    yield name
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    arguments = [given for given in command.params if given.param_type_name == "argument"]
    for given in command.params:
        spellings = [*given.opts, *given.secondary_opts]
        for spelling in [f"argument {arguments.index(given) + 1}"] if given in arguments else spellings:
            yield f"{name} {spelling}"
            yield from [f"{name} {spelling} is optional"] * (not given.required)
            yield from (f"{name} {spelling} = {word}" for word in _choices(hints.get(given.name)))
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def keys_of(model):
    """Each key by its path, whether it may be left out, and the words that it takes."""
    root = model.model_json_schema()

    def walk(schema, path, within):
        if (reference := schema.get("$ref")) and reference not in within:
            yield from walk(root["$defs"][reference.rpartition("/")[2]], path, (*within, reference))
        inner = [schema.get(key) for key in ("items", "additionalProperties")]
        for option in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *inner):
            if isinstance(option, dict):
                yield from walk(option, path, within)
        for word in schema.get("enum", [schema["const"]] if "const" in schema else []):
            yield f"{path} = {word}"
        for key, value in schema.get("properties", {}).items():
            name = f"{path}.{key}".lstrip(".")
            yield name
            yield from [f"{name} is optional"] * (key not in schema.get("required", ()))
            yield from walk(value, name, within)

    return walk(root, "", ())


def site_keys():
    return keys_of(Site)


def study_keys():
    return keys_of(Study)


def _descendants(parent):
    for child in parent.__subclasses__():
        yield child
        yield from _descendants(child)


def driver_keys():
    """A driver's tables are found by its package, so that they can be renamed and moved within it."""
    for name in DRIVERS:
        package = ".".join(entry_points(group="ems.drivers")[name].load().__module__.split(".")[:2])
        for table in _descendants(Table):
            if f"{table.__module__}.".startswith(f"{package}."):
                owner = "link" if "timeout_s" in table.model_fields else "device"
                yield from (f"{name} {owner} {key}" for key in keys_of(table))


def device_profiles():
    context = devices.DriverContext("link", ManualClock(0), Path())
    for name, (link, address, profiles) in PROFILES.items():
        for profile in profiles.split():
            driver = entry_points(group="ems.drivers")[name].load()(link, context)
            device = driver.device(address | {"profile": profile})
            for protocol in (*PROTOCOLS.split(), "Releasable"):
                if isinstance(device, getattr(devices, protocol)):
                    yield f"{name} {profile} is a {protocol}"


def reasons():
    return (reason.key for reason in Reason)


def _signature(name, function):
    """The first line holds all that a caller must give, so a new required argument changes it."""
    parameters = list(inspect.signature(function).parameters.values())
    required = ", ".join(given.name for given in parameters if given.default is given.empty)
    yield f"{'async ' * inspect.iscoroutinefunction(function)}{name}({required})"
    for place, given in enumerate(parameters, 1):
        if given.default is not given.empty:
            yield f"{name} takes {given.name}" + f" in place {place}" * (given.kind != given.KEYWORD_ONLY)


def _members(name, cls):
    yield from (f"{name}.{field.name}" for field in (fields(cls) if is_dataclass(cls) else ()))
    yield from (f"{name} is an Exception",) * issubclass(cls, Exception)
    if abstract := sorted(getattr(cls, "__abstractmethods__", ())):
        yield f"{name} must be given {', '.join(abstract)}"
    for owner in cls.__mro__:
        for key, member in vars(owner).items() if owner.__module__.startswith(("ems.", "drivers.")) else ():
            ours = inspect.isfunction(member) and member.__module__ == owner.__module__
            if ours and (key in HOOKS or not key.startswith("_")):
                yield from _signature(f"{name}.{key}", getattr(cls, key))


def python_names():
    for module, names in PYTHON.items():
        for name in filter(lambda name: hasattr(import_module(module), name), names.split()):
            yield f"{module}.{name}"
            found = getattr(import_module(module), name)
            if inspect.isclass(found):
                yield from _members(f"{module}.{name}", found)
            elif inspect.isfunction(found):
                yield from _signature(f"{module}.{name}", found)


DECLARED = {
    collect.__name__.replace("_", "-"): collect
    for collect in (commands, site_keys, study_keys, driver_keys, device_profiles, reasons, python_names)
}
