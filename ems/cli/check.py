"""`ems check`: is the site file, and all that it names, in order?"""

from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, SiteArgument, print_json, print_table, warn


def check(
    site_file: SiteArgument = DEFAULT_SITE,
    probe: Annotated[
        bool, typer.Option("--probe", help="Also read each device. Nothing is switched.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Validate the site and its files. It fetches nothing. With --probe, a silent or wrong device exits 1."""
    from ems.cli.probe import probe as probe_site
    from ems.service.inspection import inspect_site
    from ems.site import load_site

    site = load_site(site_file)
    found = inspect_site(site)
    warn(*found.warnings)
    if not as_json:
        print_table(
            "Assets", ("Name", "Kind", "Devices"), ([*map(str, row.values())] for row in found.assets), left=2
        )
        rows = (
            [row["name"], row["origin"], row["from"] or "", row["to"] or "", str(row["gaps"] or "")]
            for row in found.inputs
        )
        print_table("Inputs", ("Input", "Origin", "From", "To", "Gaps"), rows, left=4)
        print(f"{site_file} is valid.")
    devices = probe_site(site, as_json) if probe else []
    ok = not any(device["problem"] for device in devices)
    if as_json:
        result = {"ok": ok, "site": site.name, "assets": found.assets, "inputs": found.inputs}
        print_json(result | {"warnings": found.warnings} | ({"devices": devices} if probe else {}))
    if not ok:
        raise typer.Exit(1)
