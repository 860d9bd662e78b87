"""`ems pair`: which outlet feeds which laptop."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, SiteArgument, print_json
from ems.errors import InputError

if TYPE_CHECKING:
    from ems.service.hardware.pairing import Pairing
    from ems.site import Site


def pair(
    site_file: SiteArgument = DEFAULT_SITE,
    join: Annotated[
        int | None,
        typer.Option(metavar="SECONDS", min=1, max=254, help="Instead, let new Zigbee plugs join."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find which outlet feeds which laptop.

    It switches each laptop's outlet in turn, and sees which wattmeter and laptop react.
    """
    from ems.site import load_site

    site = load_site(site_file)
    result = _join(site, join, as_json) if join else _pair(site, as_json)
    if as_json:
        print_json(result)
    if not result["ok"]:
        raise typer.Exit(1)


def _pair(site: "Site", as_json: bool) -> dict[str, Any]:
    from ems.clock import Clock
    from ems.service.hardware import DevicePlant
    from ems.service.hardware.pairing import Pairer, as_toml, laptops_only
    from ems.service.hardware.visit import visit

    if not any(laptop.outlet for fleet in site.fleet for laptop in fleet.laptop):
        raise InputError("No laptop has an outlet. Add a [[fleet.laptop]] table for each, with its devices.")

    async def work(plant: DevicePlant, clock: Clock) -> tuple[list["Pairing"], bool]:
        pairer = Pairer(plant, clock)
        try:
            return await pairer.pair_all(_tell), not pairer.unsafe
        finally:
            notes = [f"The outlet of {d.owner} may be off: {d.problem}" for d in pairer.unsafe]
            print("\n".join(notes) or "Every outlet is on.", file=sys.stderr)

    print("Keep every laptop awake and plugged in. Each loses its mains for a moment.", file=sys.stderr)
    found, all_on = visit(laptops_only(site), work)
    changed = any(name not in (None, p.outlet) for p in found for name in (p.meter, p.sensor))
    ok, toml = all_on and not any(p.problem for p in found), as_toml(site, found)
    if changed and not as_json:
        print(f"# The wiring differs from the site file. Put these tables in place of its own.\n\n{toml}")
    elif ok and not as_json:
        print("The wiring is as the site file says.")
    return {"ok": ok, "changed": changed, "outlets": [asdict(p) for p in found], "toml": toml}


def _tell(found: "Pairing") -> None:
    parts = [
        f"{what} {name}"
        for what, name in (("the wattmeter of", found.meter), ("laptop", found.sensor))
        if name
    ]
    feeds = f" feeds {' and '.join(parts)}." if parts else ":"
    print(f"The outlet of {found.outlet}{feeds} {found.problem or ''}".rstrip(), file=sys.stderr)


def _join(site: "Site", seconds: int, as_json: bool) -> dict[str, Any]:
    import asyncio

    from ems.devices import DeviceError
    from ems.service.hardware import DevicePlant
    from ems.service.hardware.visit import visit

    async def work(plant: DevicePlant, _clock: object) -> dict[str, list[str]]:
        opening = {name: d.permit_join for name, d in plant.drivers.items() if hasattr(d, "permit_join")}
        if not opening:
            raise InputError('No link lets devices join. Add a [[link]] with driver = "xbee".')
        print(f"Open for {seconds} s. Press the button of each new plug.", file=sys.stderr)
        joined = await asyncio.gather(*(permit_join(seconds) for permit_join in opening.values()))
        return {name: list(addresses or ()) for name, addresses in zip(opening, joined, strict=True)}

    try:
        joined = visit(site, work)
    except DeviceError as error:
        print(error, file=sys.stderr)
        return {"ok": False, "joined": {}}
    if not as_json:
        lines = [
            f'meter = {{ link = "{link}", address = "{a}" }}' for link, new in joined.items() for a in new
        ]
        print("\n".join(lines) or "No plug joined.")
    return {"ok": True, "joined": joined}
