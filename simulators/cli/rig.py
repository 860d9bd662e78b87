"""`ems rig`: fake devices for the real drivers."""

from pathlib import Path
from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, JsonFlag, SiteArgument, print_json, require_between
from ems.errors import InputError, writing

FASTEST = 10_000


def rig(
    site_file: SiteArgument = DEFAULT_SITE,
    speed: Annotated[float, typer.Option(help="Building seconds per real second, at most.")] = 1.0,
    start: Annotated[str | None, typer.Option(help="The building's first time. Default: now.")] = None,
    hours: Annotated[float | None, typer.Option(help="Stop after so many building hours.")] = None,
    scenario: Annotated[Path | None, typer.Option(help="A file of faults to inject.")] = None,
    state: Annotated[Path | None, typer.Option(help="Keep the true state in this JSON file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve the site's devices as simulators.

    Each speaks its real protocol, on this machine only.
    """
    import asyncio
    import math
    import time
    from contextlib import ExitStack

    from ems.clock import SystemClock
    from ems.series import HOUR_S, parse_time
    from ems.site import load_site
    from simulators.rig.clock import LeadingClock
    from simulators.rig.scenario import Scenario, load_scenario

    require_between("--speed", speed, 1, FASTEST)
    if hours is not None and not hours > 0:
        raise InputError(f"--hours {hours:g} is not a length of time. Use a number above 0.")
    site = load_site(site_file)
    faults = load_scenario(scenario, site) if scenario else Scenario()
    seconds = hours * HOUR_S if hours else math.inf
    with ExitStack() as held:
        clock: SystemClock | LeadingClock = SystemClock()
        if speed != 1 or start is not None:
            start_s = parse_time(start, site.tz, "--start") if start else time.time()
            clock = LeadingClock(start_s, speed, start_s + seconds)
            with writing(site.state_dir):
                held.enter_context(clock.shared(site.state_dir))
        # These are slow, and a daemon that was started at the same moment must find the clock.
        from simulators.rig import truth
        from simulators.rig.console import serve
        from simulators.rig.rig import Rig

        served, note = Rig(site, clock, faults), f"In another terminal: ems run {site_file}"
        if isinstance(clock, LeadingClock):
            if any(link.listens for link in served.links.values()):
                note = f"Its clock starts with its first client. {note}"
            else:
                clock.begin()
        last = asyncio.run(serve(served, site, state, seconds, note))
    if as_json:
        print_json(last)
    else:
        print(truth.one_line(last, site.site.currency))
