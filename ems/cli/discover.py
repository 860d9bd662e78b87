"""`ems discover`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, print_json, require_between
from ems.errors import InputError, suggest

if TYPE_CHECKING:
    from ems.site.wiring import LinkTable

TARGET_HELP = (
    "A link's name in the site file, or an address: modbus://HOST, bacnet://HOST, mqtt://HOST, "
    "p1://HOST:PORT, or Home Assistant's http://HOST:8123."
)


def discover(
    target: Annotated[str, typer.Argument(help=TARGET_HELP)],
    site_file: Annotated[
        Path, typer.Argument(metavar="SITE", help="The site file, for a link.")
    ] = DEFAULT_SITE,
    unit: Annotated[int | None, typer.Option(help="The Modbus unit to ask. Default: 1.")] = None,
    network: Annotated[int | None, typer.Option(help="The BACnet network behind the router.")] = None,
    mac: Annotated[int | None, typer.Option(help="The controller's address on that network.")] = None,
    token_file: Annotated[Path | None, typer.Option(help="A file with Home Assistant's token.")] = None,
    username: Annotated[str | None, typer.Option(help="The MQTT user.")] = None,
    password_file: Annotated[Path | None, typer.Option(help="A file with that user's password.")] = None,
    seconds: Annotated[float, typer.Option(help="How long to listen to an MQTT broker.")] = 12.0,
    as_json: JsonFlag = False,
) -> None:
    """List what one link or address has, as lines to paste into the site file. It changes nothing."""
    import asyncio

    from ems.devices import DeviceError
    from ems.service import discovery
    from ems.site.toml_text import inline

    require_between("--seconds", seconds, 0.1, 3600)
    login = _given(username=username, token=_secret(token_file), password=_secret(password_file))
    is_address = "://" in target
    link = discovery.link_at(target, login) if is_address else _named_link(target, site_file, login)
    query = discovery.Query(_given(unit=unit, network=network, mac=mac), seconds)
    try:
        found = asyncio.run(discovery.discover(link, site_file.absolute().parent, query))
    except DeviceError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    devices: list[dict[str, Any]] = [
        {"label": one.label, "roles": {role: {"link": link.name, **keys} for role, keys in one.roles.items()}}
        for one in found
    ]
    if as_json:
        print_json({"link": link.model_dump(), "devices": devices})
        return
    if is_address:
        print(
            "[[link]]",
            *(f"{key} = {inline(value)}" for key, value in link.model_dump().items()),
            "",
            sep="\n",
        )
    for device in devices:
        # A name comes from the network, so it must not end the comment or steer the terminal.
        print("#", "".join(letter if letter.isprintable() else " " for letter in device["label"][:300]))
        print(*(f"{role} = {inline(keys)}" for role, keys in device["roles"].items()), "", sep="\n")
    usable = sum(bool(one.roles) for one in found)
    print(
        f"# Usable devices: {usable}. Paste a line into the table of its asset, and run `ems check --probe`."
    )


def _given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _secret(file: Path | None) -> dict[str, str] | None:
    return {"file": str(file.absolute())} if file else None


def _named_link(name: str, site_file: Path, login: dict[str, Any]) -> "LinkTable":
    """Only the links are validated: the rest of the site may be waiting for what this command prints."""
    from ems.site.validate import read_toml, validate
    from ems.site.wiring import LinkTable

    tables = read_toml(
        site_file, if_missing=f"To ask with no site, give an address, such as modbus://{name}."
    )
    given = tables.get("link", [])
    if not isinstance(given, list) or not all(isinstance(table, dict) for table in given):
        raise InputError(f"{site_file}: write each link as a table with double brackets: [[link]].")
    links = {str(table.get("name")): table for table in given}
    if name not in links:
        raise InputError(
            f"{site_file} has no link '{name}'. {suggest(name, links)} An address starts with its protocol, "
            "as in modbus://HOST."
        )
    return validate(LinkTable, links[name] | login, f"{site_file}: link[{name}]", site_file.parent)
