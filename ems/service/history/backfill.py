"""Daily totals for a history from release 0.1, which kept only those of the last 30 days.

They are worked out once, as that release did: each cycle's decided powers hold until the next, and the bill
with no control is that of the same use with every battery idle. `battery_only_hours` marks them.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from ems.models.billing import BillingMeter
from ems.models.tariff import step_costs
from ems.series import HOUR_S, Floats
from ems.service.history.accounts import REAL, UNCONTROLLED
from ems.service.history.sums import METERS, PEAK_INTERVAL_S
from ems.service.history.totals import FIRST_DAY, MONTH
from ems.site import Site

COLUMNS = "time_s, grid_w, pv_w, load_w, storage_w, import_price, export_price, soc"
# Keys of that release's own totals, by their names here.
SAVED_KEYS = {key: key for key in (*METERS, "cost", "stored_change_kwh")} | {
    "uncontrolled_cost": "plain_cost"
}


@dataclass
class Backfill:
    days: dict[str, dict[str, Any]] = field(default_factory=dict)
    billing: dict[str, BillingMeter] = field(default_factory=dict)
    """As they stand in the latest month."""


def backfill(connection: sqlite3.Connection, site: Site, saved_totals: Any) -> Backfill:
    found, month, stores = Backfill(), "", [asset.traits.storage for asset in site.assets]
    tariff = site.tariff_model()
    capacity_kwh = sum(storage.capacity_wh for storage in stores if storage) / 1000
    for day, start_s, end_s in _recorded_days(connection, site):
        if day[:MONTH] != month:
            month, booked = day[:MONTH], {REAL: 0.0, UNCONTROLLED: 0.0}
            found.billing = {prefix: BillingMeter(tariff) for prefix in booked}
        query = f"SELECT {COLUMNS} FROM cycles WHERE time_s >= ? AND time_s <= ? ORDER BY time_s"
        rows = np.array(connection.execute(query, (start_s, end_s + 2 * site.step_s)).fetchall(), dtype=float)
        # The next day's first cycle ends this day's last.
        rows = rows[np.append(True, np.diff(rows[:, 0]) > 0)]
        rows = rows[: np.searchsorted(rows[:, 0], end_s) + 1]
        if len(rows) < 2:
            continue
        sums, grid_w = _day(rows, site, capacity_kwh)
        for prefix, meter in found.billing.items() if tariff.demand else ():
            meter.add_steps(rows[:, 0], grid_w[prefix], 0.0, 0.0)
            due = meter.demand_cost(start_s)
            sums[f"{prefix}demand_cost"], booked[prefix] = due - booked[prefix], due
        raised = "SELECT count(*) FROM alarms WHERE event = 'raised' AND time_s >= ? AND time_s < ?"
        found.days[day] = sums | {"alarms": connection.execute(raised, (start_s, end_s)).fetchone()[0]}
    _prefer_saved(found.days, saved_totals)
    return found


def _recorded_days(connection: sqlite3.Connection, site: Site) -> Iterator[tuple[str, float, float]]:
    def midnight_s(day: date) -> float:
        return datetime.combine(day, time(), site.tz).timestamp()

    end_s = midnight_s(date.fromisoformat(FIRST_DAY))
    while time_s := connection.execute(
        "SELECT min(time_s) FROM cycles WHERE time_s >= ?", [end_s]
    ).fetchone()[0]:
        day = datetime.fromtimestamp(time_s, site.tz).date()
        end_s = midnight_s(day + timedelta(days=1))
        yield day.isoformat(), midnight_s(day), end_s


def _day(rows: Floats, site: Site, capacity_kwh: float) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Its sums, and the grid's power with and without control. `rows` has shape (cycles, `COLUMNS`)."""
    edges_s, hours = rows[:, 0], np.diff(rows[:, 0]) / HOUR_S
    counted = (hours <= 2 * site.step_s / HOUR_S) & np.isfinite(rows[:-1, 1:-1]).all(axis=1)
    grid_w, pv_w, load_w, storage_w, import_price, export_price = np.where(counted, rows[:-1, 1:-1].T, 0.0)
    limit_w = site.grid.export_limit_w
    idle_w = np.maximum(load_w - pv_w, -np.inf if limit_w is None else -limit_w)
    flows_w = np.maximum([grid_w, -grid_w, pv_w, load_w, storage_w, -storage_w], 0.0)
    quarters_s = (
        np.arange(edges_s[0] // PEAK_INTERVAL_S, edges_s[-1] // PEAK_INTERVAL_S + 2) * PEAK_INTERVAL_S
    )
    quarters_wh = np.diff(np.interp(quarters_s, edges_s, np.append(0.0, np.cumsum(flows_w[0] * hours))))
    sums = dict(zip(METERS, (flows_w @ hours / 1000).tolist(), strict=True)) | {
        "cost": float(step_costs(grid_w, hours, import_price, export_price).sum()),
        "uncontrolled_cost": float(step_costs(idle_w, hours, import_price, export_price).sum()),
        "stored_change_kwh": float(np.nansum(np.diff(rows[:, -1])[counted])) * capacity_kwh,
        "peak_import_w": float(quarters_wh.max()) * HOUR_S / PEAK_INTERVAL_S,
        "days": 1,
        **dict.fromkeys(("hours", "battery_only_hours"), float(hours @ counted)),
    }
    return sums, {REAL: grid_w, UNCONTROLLED: idle_w}


def _prefer_saved(days: dict[str, dict[str, Any]], saved_totals: Any) -> None:
    """Those are what its page showed, and they may have outlasted their cycles."""
    saved = saved_totals.get("days") if isinstance(saved_totals, Mapping) else None
    for day, sums in saved.items() if isinstance(saved, Mapping) else ():
        if day >= FIRST_DAY and isinstance(sums, Mapping):
            known = {
                key: sums[old] for key, old in SAVED_KEYS.items() if isinstance(sums.get(old), int | float)
            }
            days[day] = days.get(day, {"days": 1}) | known
