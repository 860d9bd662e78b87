"""Each laptop's charge and draw, carried forward by the Shepherd model between its reports."""

import numpy as np

from ems.control.plant import FleetReadings
from ems.models.memo import fingerprint
from ems.models.pack import laptop_step
from ems.planning.assets.fleet_hedge import Seating
from ems.series import HOUR_S, Bools, Floats
from ems.site.storage import Fleet

DEAD_OUTLET_W = 1.5
# Shorter than this, a report's rounding to whole percent says more than the battery's drain.
LEAST_LEARNING_H = 0.05
# The hours of class over which it remembers which laptops are taken.
SEATING_MEMORY_H = 30.0


class FleetEstimator:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, count = fleet, fleet.count
        self._efficiency = float(fleet.curve.discharge_efficiency(fleet.load_w).mean())
        self.soc = np.full(count, fleet.soc_min)
        self.known = np.zeros(count, dtype=bool)
        """False until a laptop has given any sign. Its `soc` is then a low guess."""
        self.report_s = np.full(count, -np.inf)
        self.capacity_share = np.full(count, np.nan)
        self.draw_w = np.full(count, fleet.load_w)
        """In use, as the power that would drain a new battery as fast."""
        self.busy = np.full(count, np.nan)
        """1 in use, 0 not, NaN unknown."""
        self.draining = np.zeros(count, dtype=bool)
        """Seen in use with no class booked."""
        self.consumed_w: float | None = None
        """The whole fleet's load over the last cycle, where the readings tell."""
        self.present: float | None = None
        """How many are in use in this class, where the readings tell."""
        self.seating = Seating(0.0, np.zeros(count))
        self._sign_s = np.full(count, -np.inf)
        self._watched_since_s = np.inf
        self._fresh = np.zeros(count, dtype=bool)
        self._in_use = 0.0
        self._seen: list[object] = []
        self._repeats = 0

    def update(
        self, readings: FleetReadings, on: Bools, in_use: float, now_s: float, elapsed_h: float
    ) -> None:
        """`on` held since the last update. `in_use` is the number booked from now."""
        if self._is_at_rest(readings, on, in_use, now_s, elapsed_h):
            self.report_s = self._sign_s = readings.report_s.copy()
            return
        before = self.soc
        # "Differs" and not "later", so that reports still count after the clock is set back.
        fresh = np.isfinite(readings.soc) & (readings.report_s != self.report_s)
        age_s = np.where(fresh, now_s - readings.report_s, 0.0)
        self.soc = np.where(fresh, readings.soc, before)
        if elapsed_h > 0 and (not fresh.all() or age_s.max() > 1):
            change = self._carried(before, on, readings, elapsed_h) - before
            share = np.where(fresh, np.clip(age_s / (HOUR_S * elapsed_h), 0, 1), 1.0)
            self.soc = np.clip(self.soc + share * change, 0.0, 1.0)
        self.report_s = np.where(fresh, readings.report_s, self.report_s)
        self._sign_s = np.minimum(np.where(fresh, readings.report_s, self._sign_s), now_s)
        self.known = self.known | fresh
        self.capacity_share = np.where(
            readings.capacity_share > 0, readings.capacity_share, self.capacity_share
        )
        if not (fresh.all() or in_use or self._in_use):
            self._read_chargers(readings.outlet_w, on & ~fresh, now_s)
        if elapsed_h > 0:
            self._learn(before, on, readings, fresh, elapsed_h)
        if self._in_use:
            hours, (class_h, used_h, _) = min(elapsed_h, 1.0), self.seating
            kept = 1 - hours / SEATING_MEMORY_H
            self.seating = Seating(kept * class_h + hours, kept * used_h + hours * (self.busy == 1))
        if in_use != self._in_use:
            self.busy = np.full(len(on), np.nan)
        # One that is shut sends no reports. One that reports, and is not yet judged, leaves the count open.
        judged = np.isfinite(self.busy)
        counted = in_use > 0 and judged.any() and (judged | ~fresh).all()
        self.present = float(np.nansum(self.busy)) if counted else None
        # Silence only counts from when a laptop could have been in use.
        self._watched_since_s = min(self._watched_since_s, now_s) if in_use else np.inf
        self._fresh, self._in_use = fresh, in_use

    def _is_at_rest(
        self, readings: FleetReadings, on: Bools, in_use: float, now_s: float, elapsed_h: float
    ) -> bool:
        """Out of class, the third of a run of alike reports, all made just now, tells nothing new."""
        if in_use or self._in_use or not elapsed_h:
            self._repeats = 0
            return False
        seen = fingerprint(readings.soc, readings.capacity_share, readings.outlet_w, on, elapsed_h)
        is_repeat = seen == self._seen and (readings.report_s == now_s).all() and self._fresh.all()
        self._seen, self._repeats = seen, self._repeats + 1 if is_repeat else 0
        return self._repeats > 1

    def _carried(self, soc: Floats, on: Bools, readings: FleetReadings, elapsed_h: float) -> Floats:
        curve = self._fleet.curve
        load_w = self.worst_load_w(self._in_use)
        carried = laptop_step(curve.cells, curve.efficiency, soc, on, load_w, min(elapsed_h, 24.0)).soc
        # An outlet that delivers nothing charges nothing, whatever it was told.
        starved = on & ((readings.outlet_w < DEAD_OUTLET_W) | (readings.on_mains == 0)) & (soc < 0.9)
        drop = load_w * elapsed_h / (self._efficiency * curve.stored_wh[-1])
        return np.where(starved, np.maximum(soc - drop, 0.0), carried)

    def _read_chargers(self, outlet_w: Floats, asleep: Bools, now_s: float) -> None:
        """What a sleeping laptop's charger takes tells which stage it is in."""
        curve, charger_w = self._fleet.curve, outlet_w - self._fleet.idle_w
        charging = asleep & (charger_w > 2 * DEAD_OUTLET_W)
        ceiling = curve.soc_drawing(charger_w)
        self.soc = np.where(charging, np.minimum(self.soc, ceiling), self.soc)
        # A weak charger looks like a taper, so only a low guess is raised by it, and only near the end.
        ending = charging & ~self.known & (charger_w < 0.3 * curve.outlet_w[curve.knee])
        self.soc, self.known = np.where(ending, ceiling, self.soc), self.known | ending
        self._sign_s = np.where(charging & self.known, now_s, self._sign_s)

    def _learn(
        self, before: Floats, on: Bools, readings: FleetReadings, fresh: Bools, elapsed_h: float
    ) -> None:
        fleet, curve = self._fleet, self._fleet.curve
        drained = fresh & self._fresh & ~on & (elapsed_h >= LEAST_LEARNING_H)
        drain_w = (curve.wh_at(before) - curve.wh_at(self.soc)) * self._efficiency / elapsed_h
        metered_w = readings.outlet_w - curve.outlet_w_at(self.soc)
        load_w = np.where(drained, drain_w, np.where(on, metered_w, np.nan))
        in_use = load_w > fleet.idle_w + 0.35 * (fleet.load_w - fleet.idle_w)
        self.busy = np.where(np.isnan(load_w), self.busy, in_use)
        # One that falls silent may still be in use, until its wattmeter shows that it is not.
        shut = ~fresh & np.isfinite(load_w) & ~in_use
        self.draining = np.where(drained, in_use, self.draining & ~shut) & (not self._in_use)
        # Quick to rise and slow to fall: the guard relies on it.
        rate = np.where(drain_w > self.draw_w, 0.7, 0.2) * (drained & in_use)
        self.draw_w = self.draw_w + rate * (np.minimum(drain_w, 4 * fleet.load_w) - self.draw_w)
        share = np.where(drained & (self.capacity_share > 0), self.capacity_share, 1.0)
        total_w = float((load_w * share).sum())
        # A wattmeter shows this instant, so it tells of the last cycle only if the class is the same.
        steady = not on.any() or self._in_use in (0, fleet.count)
        self.consumed_w = max(total_w, 0.0) if np.isfinite(total_w) and steady else None

    def worst_load_w(self, in_use: float) -> Floats:
        """Nobody knows which seats a small class will take, so the guard counts on all."""
        used = self.draining | (in_use > 0)
        return np.where(used, np.maximum(self.draw_w, self._fleet.load_w), self._fleet.idle_w)

    def likely_load_w(self, in_use: float, load_w: float) -> Floats:
        """Those seen in use draw their load. Those not yet judged share the rest of `in_use`."""
        fleet = self._fleet
        if not in_use:
            return self.worst_load_w(0.0)
        unsure = np.isnan(self.busy)
        chance = np.where(unsure, 0.0, self.busy)
        chance = chance + unsure * np.clip((in_use - chance.sum()) / max(unsure.sum(), 1), 0.0, 1.0)
        return fleet.idle_w + chance * (self.draw_w * load_w / self.draw_w.mean() - fleet.idle_w)

    def lost(self, now_s: float) -> Bools:
        """The laptops that may be in use, and have been silent for too long."""
        return now_s - np.maximum(self._sign_s, self._watched_since_s) >= 60 * self._fleet.unknown_minutes

    def unheard(self, now_s: float) -> Bools:
        """The laptops that have given no sign yet, or none for longer than they may sleep."""
        return ~self.known | (self._sign_s < now_s - self._fleet.asleep_hours * HOUR_S)
