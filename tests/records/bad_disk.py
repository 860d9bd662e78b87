"""`python -m tests.records.bad_disk FOLDER`: a daemon on a small disk that is full, then read-only.

It mounts that disk, so it must be run in a private mount namespace.
"""

import asyncio
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.records.running import MONDAY_S, query, running, until, write_site


async def control_goes_on(run):
    cycles = run.daemon.cycles
    await run.steps(40)
    await until(lambda: "history" in run.alarms)
    assert run.daemon.cycles >= cycles + 40
    assert run.daemon.record.following == "plan"
    reply = await run.command("force", target="room", state="on")
    assert "will not survive a restart" in reply["warning"]
    await run.steps(1)
    assert run.daemon.record.assets[0].laptops.on.all()


async def mended(run, earlier):
    await until(lambda: "history" not in run.alarms)
    await until(lambda: query(run.file, "SELECT count(*) FROM cycles") == [(earlier + run.daemon.cycles,)])
    assert query(run.file, "PRAGMA integrity_check") == [("ok",)]


async def main(folder):
    site_file, disk = write_site(folder), folder / ".ems"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], check=True)
    async with running(site_file) as run:
        await run.command("limit", id="kept", import_w=5000, **{"for": "3d"})
        with suppress(OSError):
            (disk / "filler").write_bytes(bytes(8 << 20))
        await control_goes_on(run)
        print(run.alarms["history"].message)
        (disk / "filler").unlink()
        await mended(run, 0)
    subprocess.run(["mount", "-o", "remount,ro", "tmpfs", disk], check=True)
    earlier = run.daemon.cycles
    async with running(site_file, MONDAY_S + 86400) as run:
        assert [override.id for override in run.daemon.orders.overrides] == ["kept"]
        await control_goes_on(run)
        print(run.alarms["history"].message)
        subprocess.run(["mount", "-o", "remount,rw", "tmpfs", disk], check=True)
        await mended(run, earlier)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
