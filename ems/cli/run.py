"""`ems run`: the daemon."""

from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, SiteArgument


def run(
    site_file: SiteArgument = DEFAULT_SITE,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Decide and record, but write to no device.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every cycle, and the details.")] = False,
) -> None:
    """Control the site.

    SIGTERM or Ctrl-C stops it, and leaves every device in its safe state. SIGHUP reads the site file again.
    """
    from ems.service.signals import Signals, exit_past_solver

    signals = Signals()

    from ems.service.runtime_files import keep_credentials

    keep_credentials()

    import asyncio
    from contextlib import nullcontext

    from ems.service.lock import own_site
    from ems.site import load_site

    site = load_site(site_file)
    with nullcontext() if dry_run else own_site(site):
        from ems.service.hardware.rig_clock import site_clock
        from ems.service.logs import set_up_logging
        from ems.service.planning import share_the_interpreter
        from ems.service.supervisor import Supervisor

        set_up_logging(verbose)
        share_the_interpreter()
        asyncio.run(Supervisor(site_file, site, site_clock(site), dry_run, signals).run())
    exit_past_solver()
