"""Writes `released/` and `stored/`. It is run as a module, with the release installed."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from ems.clock import ManualClock
from ems.feeds.live import LiveFeeds
from ems.site import load_site
from tests.feeds.live.services import serving
from tests.mosquitto import Mosquitto
from tests.promises import outputs, state
from tests.promises.declared import DECLARED
from tests.promises.names import RELEASED, fields_of
from tests.promises.outputs import STORED, copy_of_stored, served
from tests.support import run_ems


def write_names(title, names):
    path = RELEASED / f"{title}.txt"
    path.write_text("".join(f"{name}\n" for name in sorted(set(names))), encoding="utf-8")


async def write_history(stored, broker):
    async with served(stored / "site.toml", broker, outputs.MORNING_S) as run:
        await run.run_for(51)
        run.daemon.alarms.set("made-up", "A made-up alarm.")
        for command in outputs.COMMANDS:
            await run.operator.send_raw(json.dumps(command))
        await run.run_for(1)
        await run.operator.send("mode", mode="safe")
    with closing(sqlite3.connect(stored / state.HISTORY)) as connection:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        lines = [*connection.iterdump(), f"PRAGMA user_version = {version};\n"]
    (STORED / "history.sql").write_text("\n".join(lines), encoding="utf-8")


async def write_cache(stored):
    clock = ManualClock(state.FETCHED_S)
    async with serving(clock) as services:
        for path in (stored / "live.toml", stored / "calendar-address"):
            path.write_text(path.read_text().replace("http://127.0.0.1:9", services.url))
        await LiveFeeds(load_site(stored / "live.toml"), clock).refresh()
    shutil.copytree(stored / ".ems/live/feeds", STORED / "feeds", dirs_exist_ok=True)


async def write_expected(stored, broker):
    state.restore_history(stored)
    expected = {"exported": state.exported(stored / "site.toml"), "cached": state.cached(stored)}
    async with served(stored / "site.toml", broker, state.LAST_CYCLE_S) as run:
        expected["remembered"] = await state.remembered(run)
    (STORED / "expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")


def main(scratch):
    def folder():
        return Path(mkdtemp(dir=scratch))

    for title, collect in DECLARED.items():
        write_names(title, collect())
    write_names("offline-commands", outputs.offline_commands(folder()))
    write_names("rig-commands", outputs.rig_commands(folder()))
    write_names(
        "demo-command", fields_of(json.loads(run_ems("demo", "--speed", 1e5, "--json").stdout), "demo")
    )
    shutil.copy(next(Path(scratch).glob("*/rig-state.json")), STORED)
    asyncio.run(write_cache(copy_of_stored(folder())))
    with Mosquitto(folder()) as broker:
        write_names("daemon", asyncio.run(outputs.daemon_names(folder(), broker)))
        asyncio.run(write_history(copy_of_stored(folder()), broker.restart()))
        asyncio.run(write_expected(copy_of_stored(folder()), broker.restart()))


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        main(temporary)
