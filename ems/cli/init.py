"""`ems init`: writes a site file to start from."""

import json
import math
import shlex
import sys
from pathlib import Path
from string import Template
from typing import Annotated, Any

import typer

from ems.cli.common import JsonFlag, print_json, warn
from ems.errors import InputError, writing

GRENOBLE: dict[str, Any] = {
    "name": "classroom",
    "zone": "FR",
    "latitude": 45.2,
    "longitude": 5.7,
    "pv_w": 1000.0,
}
PLACEHOLDER_PER_KWH = 0.25
QUESTIONS = {
    "name": "Name of the site",
    "zone": "Bidding zone",
    "timezone": "Time zone",
    "latitude": "Latitude, in degrees north",
    "longitude": "Longitude, in degrees east",
    "pv_w": "Peak PV power in watts, or 0 for none",
}


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write site.toml.")] = Path(),
    name: Annotated[str | None, typer.Option(help="The site's name. Default: classroom.")] = None,
    latitude: Annotated[float | None, typer.Option(help="Degrees north. Default: Grenoble's.")] = None,
    longitude: Annotated[float | None, typer.Option(help="Degrees east. Default: Grenoble's.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/Paris. Default: the zone's.")] = None,
    zone: Annotated[str | None, typer.Option(help="Bidding zone, such as DE-LU. Default: FR.")] = None,
    pv_w: Annotated[float | None, typer.Option(help="Peak PV power, or 0 for none. Default: 1000.")] = None,
    meter: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your meter's export. The site then backtests it.")
    ] = None,
    price: Annotated[float | None, typer.Option(help="With --meter: what a kWh costs, all included.")] = None,
    export_price: Annotated[float | None, typer.Option(help="With --meter: what a kWh sold earns.")] = None,
    currency: Annotated[str | None, typer.Option(help="With --meter: of those prices. Default: EUR.")] = None,
    column: Annotated[str | None, typer.Option(help="With --meter: the column of the grid's power.")] = None,
    unit: Annotated[str | None, typer.Option(help="With --meter: its unit, if the file has none.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="With --meter: how to read 01/02/2024.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing site.toml.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented site.toml with live feeds. On a terminal, it asks for what no flag gives.

    With --meter, it writes a site that backtests that file with no network, and prints the command.
    """
    path = folder / "site.toml"
    with writing(path):
        if not force and (path.exists() or path.is_symlink()):
            raise InputError(f"{path} already exists. Choose another folder, or replace it with --force.")
    flags = dict(zip(QUESTIONS, (name, zone, timezone, latitude, longitude, pv_w), strict=True))
    answers = {key: value for key, value in flags.items() if value is not None}
    tariff: dict[str, Any] = {"per_kwh": price, "export_per_kwh": export_price, "currency": currency}
    reading: dict[str, Any] = {"column": column, "unit": unit, "day_first": day_first}
    tariff, reading = ({k: v for k, v in given.items() if v is not None} for given in (tariff, reading))
    if meter:
        _from_meter(meter, path, answers | tariff, reading, force, as_json)
        return
    if tariff or reading:
        raise InputError(
            "the prices, currency, column, unit and date order are for a meter's file. Add --meter."
        )
    if sys.stdin and sys.stdin.isatty() and sys.stdout.isatty() and not as_json:
        for key in [key for key in QUESTIONS if key not in answers]:
            answers[key] = _ask(key, answers)
    text, chosen = _site_text(answers), _completed(answers)
    _write(path, text, force)
    if answers.keys() & {"zone", "timezone"} and not answers.keys() >= {"latitude", "longitude"}:
        warn(f"the place is assumed to be Grenoble. Set `latitude` and `longitude` in {path}.")
    if as_json:
        print_json({"path": str(path), **chosen})
        return
    print(
        f"Wrote {path}: {chosen['latitude']:g} N, {chosen['longitude']:g} E, {chosen['timezone']}, "
        f"prices of {chosen['zone']}, {chosen['pv_w']:g} W of PV. Edit it, then run `ems check`."
    )


def _write(path: Path, text: str, force: bool) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)


def _from_meter(
    meter: Path, path: Path, answers: dict[str, Any], reading: dict[str, Any], force: bool, as_json: bool
) -> None:
    from ems.cli.meter_site import meter_site

    for value in (*answers.values(), *reading.values(), str(meter.resolve())):
        if not (math.isfinite(value) if isinstance(value, int | float) else value.isprintable()):
            raise InputError(f"{value!r} cannot stand in a site file. Give a plain name or number.")
    usual = _completed(answers)
    settings = {"name": "building", "currency": "EUR", "per_kwh": PLACEHOLDER_PER_KWH, "export_per_kwh": 0.0}
    settings |= answers | {"zone": usual["zone"], "default_timezone": usual["timezone"]}
    site = meter_site(meter, path.parent, settings, reading)
    _write(path, site.text, force)
    warn(
        *site.warnings,
        *["--pv-w is not used: the PV comes from the meter's file."] * bool(answers.get("pv_w")),
    )
    command = shlex.join(["ems", "simulate", str(path), "--start", site.start, "--days", f"{site.days:.12g}"])
    if as_json:
        found = {"timezone": site.timezone, "start": site.start, "days": site.days, "next": command}
        print_json({"path": str(path), "name": settings["name"], **found})
        return
    print(f"Wrote {path}. {meter.name} has {site.summary}.")
    if "per_kwh" not in answers:
        print(f"Its price of {PLACEHOLDER_PER_KWH} a kWh is a placeholder: type your own in [tariff].")
    print(f"Next, run:\n  {command}")


def _ask(key: str, answers: dict[str, Any]) -> Any:
    default = _completed(answers)[key]
    while True:
        answer = typer.prompt(QUESTIONS[key], default=default, type=type(default))
        try:
            _site_text(answers | {key: answer})
        except InputError as error:
            print(error, file=sys.stderr)
        else:
            return answer


def _completed(answers: dict[str, Any]) -> dict[str, Any]:
    """The bidding zone and the time zone each suggest the other."""
    from ems.site.bidding import ZONES, zone_name

    in_timezone = [name for name, zone in ZONES.items() if zone.timezone == answers.get("timezone")]
    chosen = GRENOBLE | ({"zone": in_timezone[0]} if in_timezone else {}) | answers
    try:
        chosen["zone"] = zone_name(chosen["zone"])
    except ValueError as error:
        raise InputError(f"--zone: {error}") from None
    return {"timezone": ZONES.get(chosen["zone"], ZONES["FR"]).timezone} | chosen


def _site_text(answers: dict[str, Any]) -> str:
    """Raises `InputError` unless it is a valid site."""
    import tomllib

    from ems.site import Site
    from ems.site.validate import validate

    chosen = _completed(answers)
    for key in ("name", "zone", "timezone"):
        if not chosen[key].isprintable():
            raise InputError(f"--{key}: it has a line break or a control character. Remove that.")
    # JSON spells printable text as TOML does, and Python spells numbers so.
    values = {
        k: json.dumps(v, ensure_ascii=False) if isinstance(v, str) else repr(v) for k, v in chosen.items()
    }
    text = Template(Path(__file__).with_name("site.toml.in").read_text(encoding="utf-8")).substitute(
        values,
        pv="" if chosen["pv_w"] else "#",
        peak_w=repr(chosen["pv_w"] or GRENOBLE["pv_w"]).removesuffix(".0"),
        azimuth_deg=0 if chosen["latitude"] < 0 else 180,
    )
    validate(Site, tomllib.loads(text), "ems init", Path())
    return text
