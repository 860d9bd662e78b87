"""`ems run`: the daemon."""

from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, SiteArgument


def run(
    site_file: SiteArgument = DEFAULT_SITE,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Decide and record, but write to no device.")] = False,
) -> None:
    """Control the site until SIGTERM or Ctrl-C, then leave every device in its safe state."""
    import asyncio
    import logging
    from contextlib import nullcontext

    from ems.service.assemble import assemble, run_until_signalled
    from ems.service.hardware.rig_clock import site_clock
    from ems.service.lock import own_site
    from ems.site import load_site

    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    site = load_site(site_file)
    with nullcontext() if dry_run else own_site(site):
        asyncio.run(run_until_signalled(assemble(site, site_clock(site), dry_run)))
