"""`ems reload`: what `systemctl reload` runs."""

import os
import signal
import sys
import time

import typer

from ems.errors import InputError

LOOK_EVERY_S = 0.05


def reload() -> None:
    """Have the service read its site file again. `systemctl reload` runs this. Exits 1 if it is refused."""
    from ems.service.runtime_files import last_reload, runtime_dir

    daemon, folder = os.environ.get("MAINPID", ""), runtime_dir()
    if not (daemon.isdecimal() and int(daemon) and folder):
        raise InputError("Use `systemctl reload predis-ems`. Outside systemd, send SIGHUP to `ems run`.")
    asked_s, refusal = time.monotonic(), None
    try:
        os.kill(int(daemon), signal.SIGHUP)
        # An earlier reload may have read an earlier file. The unit's own time-out ends the wait.
        while not ((answer := last_reload(folder)) and answer.began_s >= asked_s):
            time.sleep(LOOK_EVERY_S)
            os.kill(int(daemon), 0)
        refusal = answer.refusal
    except ProcessLookupError:
        refusal = "The daemon ended before it had read the site file. See its log."
    if refusal:
        print(f"Error: {refusal}", file=sys.stderr)
        raise typer.Exit(1)
