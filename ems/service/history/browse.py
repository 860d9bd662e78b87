"""The detail behind the totals, for the page. It blocks, and reads on a connection of its own."""

import json
import sqlite3
from collections.abc import Sequence
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

from ems.control.record import Reason
from ems.series import HOUR_S
from ems.service.history import schema
from ems.service.history.rows import MEMBER_KIND, CycleRow

PAGE_ROWS = 50
MOST_DECISIONS, MOST_ASSETS = 20_000, 200
TEXTS = {reason.key: reason.text for reason in Reason}
PERIOD = "time_s >= :start_s AND time_s < :end_s"


class Span(NamedTuple):
    start_s: float
    end_s: float


def cycle_series(rows: Sequence[CycleRow], step_s: float, until_s: float) -> dict[str, list[Any]]:
    """As columns. Powers are the metered means up to the next cycle, or else those read at this one."""
    keys = ("start_s", "end_s", "pv_w", "load_w", "grid_w", "import_price", "soc")
    points = []
    for row, after in zip_longest(rows, rows[1:]):
        end_s, powers_w = min(row.time_s + step_s, until_s), [row.pv_w, row.load_w, row.grid_w]
        if after is not None and after.time_s - row.time_s <= 2 * step_s:
            end_s = after.time_s
            if end_s > row.time_s and (energies_wh := after.energies_wh):
                powers_w = [round(wh * HOUR_S / (end_s - row.time_s), 1) for wh in energies_wh]
        if row.time_s <= until_s:
            points.append((row.time_s, end_s, *powers_w, row.import_price, row.soc))
    return {key: [point[index] for point in points] for index, key in enumerate(keys)}


def day_detail(connection: sqlite3.Connection, span: Span, step_s: float, now_s: float) -> dict[str, Any]:
    """Its cycles with each temperature, and each change of an asset's reason."""
    columns = schema.select_list(connection, "cycles", CycleRow._fields)
    found = connection.execute(
        f"SELECT id, {columns} FROM cycles WHERE time_s >= ? AND time_s <= ? ORDER BY time_s",
        (span.start_s, span.end_s),
    ).fetchall()
    until_s = min(span.end_s - 1e-3, max(now_s, found[-1][1])) if found else now_s
    cycles: dict[str, Any] = cycle_series([CycleRow(*row[1:]) for row in found], step_s, until_s)
    times_s = {row[0]: row[1] for row in found[: len(cycles["start_s"])]}
    cycles["temperature_c"], decisions = {}, _explained(connection, span)
    explained_from_s = decisions[0][0] if decisions else span.end_s
    for name, samples in _samples(connection, list(times_s)).items():
        if any(celsius is not None for _, celsius in samples.values()):
            cycles["temperature_c"][name] = [samples.get(cycle, (None, None))[1] for cycle in times_s]
        # Release 0.1 kept each reason, but no figures.
        earlier = [
            (time_s, samples[c][0])
            for c, time_s in times_s.items()
            if c in samples and time_s < explained_from_s
        ]
        for reason, run in groupby(earlier, key=lambda pair: pair[1]):
            decisions.append((next(run)[0], name, reason, TEXTS.get(reason, reason)))
    controlled = {name for _, name, reason, _ in decisions if reason not in ("uncontrolled", "safe_mode")}
    return {"cycles": cycles, "decisions": sorted(each for each in decisions if each[1] in controlled)}


def _explained(connection: sqlite3.Connection, span: Span) -> list[tuple[float, str, str, str]]:
    if not schema.columns_of(connection, "reasons"):
        return []
    query = f"SELECT time_s, name, reason, text FROM reasons WHERE {PERIOD} ORDER BY time_s LIMIT :rows"
    return connection.execute(query, span._asdict() | {"rows": MOST_DECISIONS}).fetchall()


def _samples(
    connection: sqlite3.Connection, cycles: list[int]
) -> dict[str, dict[int, tuple[str, float | None]]]:
    """By asset and cycle: the reason and the temperature. Looking up by name skips all members."""
    if not cycles:
        return {}
    names = connection.execute(
        "SELECT DISTINCT n.id, n.word FROM samples JOIN words n ON n.id = name JOIN words k ON k.id = kind "
        "WHERE cycle IN (?, ?) AND k.word != ? LIMIT ?",
        (cycles[0], cycles[-1], MEMBER_KIND, MOST_ASSETS),
    ).fetchall()
    query = (
        "SELECT cycle, word, temperature_cc / 1e2 FROM samples JOIN words ON words.id = reason "
        "WHERE cycle IN (SELECT value FROM json_each(?)) AND name = ?"
    )
    wanted = json.dumps(cycles)
    return {
        name: {
            cycle: (reason, celsius)
            for cycle, reason, celsius in connection.execute(query, (wanted, name_id))
        }
        for name_id, name in names
    }


def past_alarms(connection: sqlite3.Connection, span: Span, before: int) -> list[tuple[Any, ...]]:
    """Newest first, and one more than a page: id, time, alarm, message, and how and when it ended."""
    raised = f"SELECT * FROM alarms WHERE event = 'raised' AND id < :before AND {PERIOD}"
    ending = "SELECT min(id) FROM alarms WHERE alarm = a.alarm AND id > a.id AND event != 'acknowledged'"
    return connection.execute(
        "SELECT a.id, a.time_s, a.alarm, a.message, b.event, b.time_s "
        f"FROM ({raised} ORDER BY id DESC LIMIT :rows) a LEFT JOIN alarms b ON b.id = ({ending}) "
        "ORDER BY a.id DESC",
        span._asdict() | {"before": before, "rows": PAGE_ROWS + 1},
    ).fetchall()


def past_commands(connection: sqlite3.Connection, span: Span, before: int) -> list[tuple[Any, ...]]:
    """Likewise: id, time, origin, and the command and its reply as JSON texts."""
    return connection.execute(
        f"SELECT id, time_s, origin, command, reply FROM commands WHERE id < :before AND {PERIOD} "
        "ORDER BY id DESC LIMIT :rows",
        span._asdict() | {"before": before, "rows": PAGE_ROWS + 1},
    ).fetchall()
