"""What stored state holds, as its users see it. The release and today's code are asked the same questions."""

import csv
import io
import json
import sqlite3
from contextlib import closing

from ems.clock import ManualClock
from ems.feeds.live import LiveFeeds
from ems.site import load_site
from tests.promises.outputs import MORNING_S, TABLES, printed

HISTORY = ".ems/my-school/history.sqlite"
LAST_CYCLE_S = MORNING_S + 52 * 3600
FETCHED_S = 1774249200.0  # 2026-03-23T08:00+01:00


def restore_history(stored):
    """The history is kept as SQL, which can be read and compared."""
    (stored / HISTORY).parent.mkdir(parents=True)
    with closing(sqlite3.connect(stored / HISTORY)) as connection:
        connection.executescript((stored / "history.sql").read_text(encoding="utf-8"))


def exported(site_file):
    """Each table's length, and its first and last rows."""
    found = {}
    for table in TABLES:
        rows = list(csv.DictReader(io.StringIO(printed("history", site_file, "--table", table))))
        found[table] = {"rows": len(rows), "first": rows[0], "last": rows[-1]}
    return found


async def remembered(run):
    """Orders, replies, totals and the forecasts' record, just after a restart."""
    orders = await run.operator.send("overrides", id="after-the-restart")
    page = json.loads(await run.get("/api/state"))
    return {
        "mode": orders["mode"],
        "overrides": [{k: v for k, v in override.items() if k != "text"} for override in orders["overrides"]],
        "repeated": (await run.operator.send("limit", id="dr-7", import_w=7000)).get("repeated"),
        "counters_kwh": {
            " ".join([s.name, *s.labels.values()]): s.value for s in await run.metrics() if "kwh" in s.name
        },
        "totals": {period: page["page"][period] for period in ("today", "month")},
        "forecast_skill": run.operator.json("state")["forecast_skill"],
    }


def control_memory(stored):
    with closing(sqlite3.connect(stored / HISTORY)) as connection:
        return json.loads(connection.execute("SELECT json FROM state WHERE key = 'cycle'").fetchone()[0])


def cached(stored):
    """What the feeds give with no service to ask."""
    (stored / ".ems/live").mkdir(parents=True)
    (stored / "feeds").rename(stored / ".ems/live/feeds")
    inputs = LiveFeeds(load_site(stored / "live.toml"), ManualClock(FETCHED_S)).inputs()
    series = {"prices": inputs.spot_per_kwh, "sun": inputs.ghi_w_m2, "outdoors": inputs.outdoor_c}
    return {
        name: {"rows": len(values), "sum": float(values.values.sum())}
        for name, values in (series | dict(inputs.pv_forecast_w)).items()
    } | {"bookings": [[booking.start_s, booking.end_s] for booking in inputs.bookings["laptops"]]}
