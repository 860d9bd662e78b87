"""`ems release`: every device into its safe state, with no daemon."""

import os
import sys
from typing import TYPE_CHECKING

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, SiteArgument, print_json, warn

if TYPE_CHECKING:
    from ems.control.plant import DeviceHealth
    from ems.service.hardware import DevicePlant


def release(site_file: SiteArgument = DEFAULT_SITE, as_json: JsonFlag = False) -> None:
    """Put every device into its safe state. Exits 1 if one could not be reached."""
    from ems.service.hardware.plant import unsafe_lines
    from ems.service.hardware.visit import visit
    from ems.service.last_good import last_that_ran, running_site
    from ems.service.runtime_files import use_kept_credentials

    async def make_safe(plant: "DevicePlant", _: object) -> "list[DeviceHealth]":
        failed = await plant.make_safe()
        await plant.finish_rests()
        return failed

    use_kept_credentials()
    # After the service ends, it is that run's devices that need it, whatever the file says by now.
    after_service = "SERVICE_RESULT" in os.environ
    site = (last_that_ran(site_file) if after_service else None) or running_site(site_file, warn)
    failed = visit(site, make_safe) if site.link else []
    for line in unsafe_lines(failed):
        print(line, file=sys.stderr)
    if as_json:
        devices = [{"owner": d.owner, "role": d.role, "link": d.link, "problem": d.problem} for d in failed]
        print_json({"ok": not failed, "failed": devices})
    elif not site.link:
        print("The site has no [[link]], so there is nothing to release.")
    elif not failed:
        print("Every device was put into its safe state.")
    if failed:
        raise typer.Exit(1)
