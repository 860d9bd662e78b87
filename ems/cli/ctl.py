"""`ems ctl`: an operator's command, over MQTT."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, print_json, print_table, require_between, warn
from ems.errors import InputError, suggest

if TYPE_CHECKING:
    from ems.site.service import Mqtt

PASSWORD_VARIABLE = "EMS_MQTT_PASSWORD"
# Each command's words, by the fields that they fill. A target can be left out where there is only one.
WORDS = {
    "status": (),
    "replan": (),
    "mode": ("mode",),
    "force": ("target", "state"),
    "charge": ("target", "soc"),
    "reserve": ("target", "soc"),
    "objective": ("objective",),
    "limit": ("import_w",),
    "comfort": ("target", "temperature_c"),
    "away": (),
    "deadline": ("target",),
    "battery": ("target", "action"),
    "overrides": (),
    "cancel": ("override",),
    "acknowledge": ("alarm",),
}
UNITS = {
    "soc": {"": 1.0, "%": 100.0},
    "energy_kwh": {"kwh": 1.0},
    "import_w": {"": 1.0, "w": 1.0, "kw": 0.001},
    "temperature_c": {"": 1.0, "c": 1.0, "°c": 1.0},
}
EXAMPLES = {
    "soc": "80% or 0.8, or 20kWh for a car",
    "energy_kwh": "20kWh",
    "import_w": "500W or 2kW",
    "temperature_c": "warmer, cooler or 21.5",
}
CHANGES_K = {"warmer": 1.0, "cooler": -1.0}
WHEN = "A time (17:30, 2026-01-09T17:30) or a duration."


def ctl(
    words: Annotated[list[str], typer.Argument(metavar="[SITE] COMMAND ...", show_default=False)],
    length: Annotated[str | None, typer.Option("--for", help="How long: 30m, 2h, 1d.")] = None,
    start: Annotated[str | None, typer.Option("--from", help=f"{WHEN} Default: now.")] = None,
    until: Annotated[str | None, typer.Option(help=WHEN)] = None,
    by: Annotated[str | None, typer.Option(help=f"For charge and deadline. {WHEN}")] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Another broker. SITE may then be a site's name.")
    ] = None,
    user: Annotated[
        str | None, typer.Option(help=f"Log in as this user, with ${PASSWORD_VARIABLE} or a prompt.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--to-dry-run", help="Talk to `ems run --dry-run`.")] = False,
    timeout: Annotated[
        float, typer.Option(help="Seconds to wait for the reply. The command then expires.")
    ] = 15,
    as_json: JsonFlag = False,
) -> None:
    """Send a command to the running daemon, and print its reply. Exits 1 on a refusal, or with no reply.

    \b
    status                          what it is doing, and why
    replan                          make a new plan now
    mode auto|safe                  control, or leave every device in its safe state
    force NAME on|off|auto          hold an outlet (default: for 1h), or hand it back
    charge [FLEET] 80% --by 14:00   have every laptop charged in time
    charge [BAY] 20kWh --by 17:00   give the car at a charger that much in time
    reserve [NAME] 40%              change a fleet's or a battery's reserve (1d)
    objective cost|autonomy|co2     change what plans aim for (1d)
    limit 2kW                       limit grid import (1h)
    comfort [NAME] warmer|cooler|21 hold a room 1 K off, or at a temperature (3h)
    away --until 2026-01-09T17:00   let rooms and hot water cool until you are back
    deadline [NAME] --by 09:00      move a load's next deadline
    battery [NAME] charge|hold|auto charge now, or keep its charge (2h)
    overrides                       list those in force
    cancel ID|all                   end an override
    acknowledge ID|all              mark an alarm as seen
    """
    import asyncio

    from ems.service.mqtt.broker import BrokerAccess
    from ems.service.mqtt.remote import NoAnswerError, ask
    from ems.service.mqtt.topics import Topics

    require_between("--timeout", timeout, 0.1, 3600)
    named = words[0] not in WORDS
    if named and len(words) == 1 and not Path(words[0]).exists():
        raise InputError(f"'{words[0]}' is not a command. {suggest(words[0], WORDS)}")
    site, *rest = words if named else [str(DEFAULT_SITE), *words]
    options = {"for": length, "from": start, "until": until, "by": by, "user": user or os.environ.get("USER")}
    command = _command(rest) | {key: value for key, value in options.items() if value is not None}
    name, settings = _destination(site, mqtt)
    broker = BrokerAccess(settings, (user, _password(user)) if user else None)
    try:
        sent = None if command["command"] == "status" else command
        reply = asyncio.run(ask(broker, Topics(name, dry_run), sent, timeout))
    except NoAnswerError as error:
        reply = {"id": None, "ok": False, "error": str(error)}
    if as_json:
        print_json(reply)
    elif reply.get("ok"):
        _show(command, reply)
    if not reply.get("ok"):
        print(f"Error: {reply.get('error')}", file=sys.stderr)
        raise typer.Exit(1)


def _command(words: list[str]) -> dict[str, Any]:
    name, *values = words or [""]
    if name not in WORDS:
        raise InputError(
            f"{f'{name!r} is not a command' if name else 'Name a command'}. {suggest(name, WORDS)}"
        )
    keys: tuple[str, ...] = WORDS[name]
    if keys[:1] == ("target",) and name != "force" and len(values) == len(keys) - 1:
        keys = keys[1:]
    if len(values) != len(keys):
        raise InputError(
            f"Write: ems ctl SITE {' '.join([name, *map(str.upper, keys)])}. See `ems ctl --help`."
        )
    fields = dict(zip(keys, values, strict=True))
    command: dict[str, Any] = {"command": name}
    if name == "charge" and fields["soc"].strip().lower().endswith("kwh"):
        fields["energy_kwh"] = fields.pop("soc")
    if fields.get("temperature_c") in CHANGES_K:
        command["change_k"] = CHANGES_K[fields.pop("temperature_c")]
    return command | {key: _number(key, word) if key in UNITS else word for key, word in fields.items()}


def _number(key: str, word: str) -> float:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d*)?|\.\d+) ?(\D*)", word.strip().lower())
    if not match or match[2] not in UNITS[key]:
        raise InputError(f"'{word}' is not understood. Write {EXAMPLES[key]}.")
    if key == "import_w" and not match[2] and 0 < float(match[1]) < 100:
        raise InputError(
            f"'{word}' would be {word} watts. Give the unit: {word}kW, or {word}W if you mean it."
        )
    return float(match[1]) / UNITS[key][match[2]]


def _destination(site_word: str, address: str | None) -> tuple[str, "Mqtt"]:
    from ems.service.last_good import running_site
    from ems.service.mqtt.broker import settings_at

    if address and not site_word.endswith(".toml") and not Path(site_word).is_file():
        return site_word, settings_at(address)
    site = running_site(Path(site_word), warn)
    if address:
        return site.name, settings_at(address, site.mqtt)
    if site.mqtt is None:
        raise InputError(f"{site_word} names no broker. Add an [mqtt] table, or give --mqtt HOST:PORT.")
    return site.name, site.mqtt


def _password(user: str) -> str | None:
    if PASSWORD_VARIABLE in os.environ or not sys.stdin.isatty():
        return os.environ.get(PASSWORD_VARIABLE)
    return str(typer.prompt(f"Password of {user}", hide_input=True, err=True))


def _show(command: dict[str, Any], reply: dict[str, Any]) -> None:
    if command["command"] == "status":
        _show_state(reply)
    elif "overrides" in reply:
        print(f"The mode is {reply['mode']}." + " There is no override." * (not reply["overrides"]))
    elif done := next((key for key in ("cancelled", "acknowledged") if key in reply), None):
        print(f"{done.capitalize()}: {', '.join(reply[done]) or 'there was none'}.")
    elif "override" not in reply:
        print(f"The mode is {command['mode']}." if "mode" in command else "A new plan is being made.")
    for override in reply.get("overrides", [reply["override"]] if "override" in reply else []):
        print(f"{override['text']} (id {override['id']}).")
    for alarm in reply.get("alarms", ()):
        print(f"Alarm {alarm['id']}{' (acknowledged)' * alarm['acknowledged']}: {alarm['message']}")
    if "warning" in reply:
        warn(reply["warning"])


def _show_state(state: dict[str, Any]) -> None:
    rows = []
    for asset in state["assets"]:
        for part in (asset, *asset.get("laptops", ())):
            outlet = {True: "on", False: "off", None: ""}[part.get("on")]
            level = "" if part["soc"] is None else f"{part['soc']:.0%}"
            level += "" if part.get("temperature_c") is None else f"{part['temperature_c']:.1f} °C"
            power = "" if part["power_w"] is None else str(round(part["power_w"]))
            rows.append(
                ["  " * (part is not asset) + part["name"], outlet, part["reason_text"], level, power]
            )
    title = f"{state['site']} at {state['time']}: mode {state['mode']}, grid {round(state['grid_w'])} W"
    print_table(title, ["", "Outlet", "Why", "Level", "W"], rows, left=3)
    for name, skill in state.get("forecast_skill", {}).items():
        print(
            f"Forecast of {name}: day-ahead error {_figure(skill['rmse'])} {skill['unit']}, against "
            f"{_figure(skill['naive_rmse'])} for 'same as yesterday' (RMS over {skill['hours']:.0f} h)."
        )


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
