"""`python -m tests.records.victim SITE`: for each line of input, a busy daemon that waits to be killed.

Each is a fork, since fifty fresh starts would spend minutes on imports. It reports in lines of JSON.
"""

import asyncio
import itertools
import json
import os
import sys
from pathlib import Path

from tests.records.running import MONDAY_S, put_together

STEPS = 30


def say(**news):
    os.write(1, f"{json.dumps(news)}\n".encode())


async def live(site_file, life):
    run = put_together(site_file, MONDAY_S + life * STEPS * 360)
    orders = run.daemon.orders
    mode, limits = orders.mode, {override.id: override.limit_w for override in orders.overrides}
    say(found=[mode, limits], alarms=list(run.alarms))
    async with asyncio.TaskGroup() as group:
        group.create_task(run.daemon.run())
        group.create_task(run.steps(STEPS))
        for number in itertools.count():
            if number % 4 == 3:
                command = {"command": "mode", "mode": (mode := "safe" if mode == "auto" else "auto")}
            elif len(limits) > 5:
                command = {"command": "cancel", "override": (oldest := next(iter(limits)))}
                del limits[oldest]
            else:
                limits[f"{life}.{number}"] = limit_w = 1000 + number
                command = {"command": "limit", "import_w": limit_w, "for": "20d"}
            say(asking=[mode, limits])
            say(reply=await run.desk.handle({"id": f"{life}.{number}", **command}, "test"))


if __name__ == "__main__":
    for line in sys.stdin:
        if not (pid := os.fork()):
            say(pid=os.getpid())
            try:
                asyncio.run(asyncio.wait_for(live(Path(sys.argv[1]), int(line)), 120))
            except Exception as error:  # noqa: BLE001 (the test shows it)
                say(crashed=repr(error))
            os._exit(1)
        say(ended=os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
