"""`ems rig`"""

from pathlib import Path
from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, SiteArgument, print_json, writing
from ems.errors import InputError

FASTEST = 10_000


def rig(
    site_file: SiteArgument = DEFAULT_SITE,
    speed: Annotated[float, typer.Option(help="Building seconds per real second.")] = 1.0,
    start: Annotated[str | None, typer.Option(help="The building's first time. Default: now.")] = None,
    hours: Annotated[float | None, typer.Option(help="Stop after so many building hours.")] = None,
    scenario: Annotated[Path | None, typer.Option(help="A file of faults to inject.")] = None,
    state: Annotated[Path | None, typer.Option(help="Keep the true state in this JSON file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve the site's devices as wire-level simulators, on this machine only."""
    import asyncio
    import time
    from contextlib import ExitStack

    from ems.clock import SystemClock
    from ems.series import HOUR_S, parse_time
    from ems.service.hardware.rig_clock import RigClock
    from ems.site import load_site
    from simulators.rig import truth
    from simulators.rig.console import serve
    from simulators.rig.rig import Rig
    from simulators.rig.scenario import Scenario, load_scenario

    if not 1 <= speed <= FASTEST:
        raise InputError(f"--speed {speed:g} is out of range. Use 1 to {FASTEST}.")
    if hours is not None and not hours > 0:
        raise InputError(f"--hours {hours:g} is not a length of time. Use a number above 0.")
    site = load_site(site_file)
    faults = load_scenario(scenario, site) if scenario else Scenario()
    note = f"In another terminal: ems run {site_file}"
    with ExitStack() as held:
        if speed == 1 and start is None:
            served = Rig(site, SystemClock(), faults)
        else:
            clock = RigClock(site, parse_time(start, site.tz, "--start") if start else time.time(), speed)
            served = Rig(site, clock, faults, clock.begin)
            with writing(site.state_dir):
                held.enter_context(clock.shared())
            if any(link.listens for link in served.links.values()):
                note = f"Its clock starts when a device is first asked. {note}"
            else:
                clock.begin()
        last = asyncio.run(serve(served, site, state, hours and hours * HOUR_S, note))
    if as_json:
        print_json(last)
    else:
        print(truth.one_line(last, site.site.currency))
