"""Runs a rig for a person or a test: the live view, the state file, and the end."""

import asyncio
import itertools
import signal
import sys
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.live import Live

from ems.errors import writing
from ems.site import Site
from simulators.rig import truth
from simulators.rig.rig import Rig

SAVE_REAL_S = 0.1
SAVES_PER_FRAME, SAVES_PER_LINE = 5, 100


async def serve(rig: Rig, site: Site, state_file: Path | None, seconds: float, note: str) -> truth.State:
    """Until a signal, or for so many building seconds. Returns the last state."""
    async with rig.serving():
        ending = asyncio.create_task(rig.until(rig.start_s + seconds))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, ending.cancel)
        for link in rig.links.values():
            print(f"{link.name}: {len(link.devices)} devices on {link.place}", file=sys.stderr)
        _observe(rig, state_file)
        print(f"The rig is ready. {note}", file=sys.stderr, flush=True)
        with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
            for tick in itertools.count():
                state = _observe(rig, state_file)
                if ending.done():
                    break
                if live.console.is_terminal and tick % SAVES_PER_FRAME == 0:
                    live.update(truth.view(state, site.site.currency), refresh=True)
                elif not live.console.is_terminal and tick % SAVES_PER_LINE == 0:
                    with suppress(BrokenPipeError):
                        print(truth.one_line(state, site.site.currency), file=sys.stderr, flush=True)
                await asyncio.wait([ending], timeout=SAVE_REAL_S)
    return state


def _observe(rig: Rig, state_file: Path | None) -> truth.State:
    state = rig.state()
    if state_file:
        with writing(state_file):
            truth.save(state, state_file)
    return state
