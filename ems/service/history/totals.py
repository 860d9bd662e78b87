"""Energy and money, added up cycle by cycle. They are estimates, and no billing meter."""

import math
from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from ems.control.record import CycleRecord
from ems.models.tariff import step_costs
from ems.series import HOUR_S
from ems.site import Site

VERSION = 1
DAYS_KEPT = 30
METERS = ("import_kwh", "export_kwh", "pv_kwh", "load_kwh", "charge_kwh", "discharge_kwh")
MONEY = ("cost", "plain_cost", "stored_change_kwh")


def capacities_wh(site: Site) -> dict[str, float]:
    return {a.name: storage.capacity_wh for a in site.assets if (storage := a.traits.storage)}


def overall_soc(site: Site, socs: Mapping[str, Any]) -> Any:
    """Of numbers or arrays by asset name, weighted by capacity. None if no charge is known."""
    known = {name: wh for name, wh in capacities_wh(site).items() if socs.get(name) is not None}
    return sum(socs[name] * wh for name, wh in known.items()) / sum(known.values()) if known else None


class Totals:
    """`plain_cost` is the bill for the same loads at the same times, with every battery idle."""

    def __init__(self, site: Site) -> None:
        self._site, self._capacities_wh = site, capacities_wh(site)
        self._can_curtail = any(
            a.traits.produces and "control" in a.traits.simulated_roles for a in site.assets
        )
        self.meters = dict.fromkeys(METERS, 0.0)
        self._days: dict[str, dict[str, float]] = {}
        self._last: CycleRecord | None = None

    def add(self, record: CycleRecord) -> None:
        """The last cycle's powers have held until this one. Nothing is counted over a gap."""
        last, self._last = self._last, record
        if last is None or not 0 < record.time_s - last.time_s <= 2 * self._site.step_s:
            return
        hours = (record.time_s - last.time_s) / HOUR_S
        flows_w = (last.grid_w, -last.grid_w, last.pv_w, last.load_w, last.storage_w, -last.storage_w)
        energy = {key: max(float(w), 0.0) * hours / 1000 for key, w in zip(METERS, flows_w, strict=True)}
        gains = energy | self._money(last, record, hours)
        if not all(map(math.isfinite, gains.values())):
            return
        self.meters = {key: kwh + energy[key] for key, kwh in self.meters.items()}
        day = self._day(last.time_s)
        so_far = self._days.pop(day, {})
        self._days[day] = {key: so_far.get(key, 0.0) + gain for key, gain in gains.items()}
        if len(self._days) > DAYS_KEPT:
            del self._days[next(iter(self._days))]

    def _money(self, last: CycleRecord, record: CycleRecord, hours: float) -> dict[str, float]:
        plain_w, limit_w = last.load_w - last.pv_w, self._site.grid.export_limit_w
        if limit_w is not None:
            plain_w = max(plain_w, -limit_w)
        if last.export_price < 0 and self._can_curtail:
            plain_w = max(plain_w, 0.0)
        costs = step_costs([last.grid_w, plain_w], hours, last.import_price, last.export_price).tolist()
        stored_wh = sum(
            (now.soc - before.soc) * self._capacities_wh[now.name]
            for before, now in zip(last.assets, record.assets, strict=True)
            if now.soc is not None and before.soc is not None
        )
        return dict(zip(MONEY, (*costs, float(stored_wh) / 1000), strict=True))

    def _day(self, time_s: float, back: int = 0) -> str:
        return (datetime.fromtimestamp(time_s, self._site.tz).date() - timedelta(days=back)).isoformat()

    def over(self, days: int, now_s: float) -> dict[str, float]:
        """The sums of the last local days, today included, and how many of those `days` have any."""
        first, today = self._day(now_s, days - 1), self._day(now_s)
        sums: Counter[str] = Counter()
        for day, totals in self._days.items():
            if first <= day <= today:
                sums.update({**totals, "days": 1})
        return {key: sums[key] for key in (*METERS, *MONEY, "days")}

    def memory(self) -> dict[str, Any]:
        return {"version": VERSION, "meters": self.meters, "days": dict(self._days)}

    def restore(self, memory: Mapping[str, Any]) -> None:
        if memory["version"] != VERSION:
            raise ValueError(f"they are of version {memory['version']}")
        self.meters = {key: float(memory["meters"][key]) for key in METERS}
        self._days = {
            day: {key: float(totals[key]) for key in (*METERS, *MONEY)}
            for day, totals in memory["days"].items()
        }
