"""Whether each laptop's reports can be believed, and the least charge that it may have if they cannot."""

from dataclasses import replace

import numpy as np

from ems.control.fleet.seats import SpareLaptops
from ems.control.plant import FleetReadings
from ems.series import HOUR_S, Bools, Floats
from ems.site.storage import Fleet

# A report may move this far, and this many times as fast as the model's charger or load would move it.
JUMP_SOC, CHARGE_FACTOR, LOAD_FACTOR = 0.08, 1.5, 4.0
CALM_S, RETRY_S = 1800.0, 3 * HOUR_S
# A command or a new plan can bring a cycle before the next report is due. That is no silence.
RECENT_S = 60.0
# A laptop in use may draw this much more than `load_w`, from a worn battery. It gets power this near flat.
WORST_DRAIN, FLAT_MARGIN_SOC = 1.6, 0.03
# On mains, a report under these charges must move within these times. Some laptops stop charging at half.
SUSPECT_SOC, SUSPECT_S, LOW_SOC, LOW_S = 0.75, 900.0, 0.35, 1500.0
# A charger is relied on for this share of its rate, up to this charge.
LEAST_CHARGING, CHARGED_SOC = 0.5, 0.8
OUTLET_OFFSET_W, OUTLET_FACTOR = 10.0, 5.0


class ReportCheck:
    """Arrays have shape (laptops,)."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, count, curve = fleet, fleet.count, fleet.curve
        self._charger_w = float(curve.outlet_w.max())
        self._charge_per_h = self._charger_w * curve.efficiency / fleet.battery.capacity_wh
        self._drain_per_h = fleet.load_w / (curve.efficiency * fleet.battery.capacity_wh)
        self._soc, self._report_s = np.full(count, np.nan), np.full(count, np.nan)
        self._lowest_unplugged = np.full(count, np.nan)
        self._accused_s, self._waiting_since_s = np.full(count, -np.inf), np.full(count, np.inf)
        self._frozen = np.zeros(count, dtype=bool)
        self.least_soc = np.full(count, fleet.soc_min)
        """Since the last report that moved, it may have been in use all the time."""
        self.may_run_flat = np.zeros(count, dtype=bool)
        self.probed = np.zeros(count, dtype=bool)
        """Those of them that do report, but always the same charge."""
        self.silent_out_of_class = np.zeros(count, dtype=bool)
        """Those that were taken to be in use all the same, when there was last no class."""
        self.doubted = np.zeros(count, dtype=bool)
        self.bad_meters = np.zeros(count, dtype=bool)
        """Outlets whose wattmeter read the impossible at the last two cycles."""
        self._bad_readings = self.bad_meters
        self._seats, self._least_before_class = SpareLaptops(count), self.least_soc
        self._metered = np.zeros(count, dtype=bool)

    def begin_class(self) -> None:
        self._seats.forget()
        self._least_before_class = self.least_soc

    def count_class(self, booked: float, present: float | None, busy: Floats) -> None:
        """After `screen`, with what the estimator made of those readings."""
        self._seats.update(booked, present, busy, self._metered)

    def screen(
        self,
        readings: FleetReadings,
        on: Bools,
        in_class: bool,
        now_s: float,
        elapsed_h: float,
        step_h: float,
    ) -> FleetReadings:
        """The readings without those that are doubted. `on` and `in_class` held for `elapsed_h`."""
        soc, outlet_w = readings.soc, readings.outlet_w
        fresh = np.isfinite(soc) & (readings.report_s != self._report_s)
        moved = fresh & (soc != self._soc)
        self._judge(readings, on, fresh, moved, now_s)
        heard = fresh | (np.isfinite(soc) & (np.abs(now_s - readings.report_s) < RECENT_S))
        believed = moved & ~self.doubted
        self._metered = believed & on & np.isfinite(outlet_w)
        self._bound_charge(believed, on, in_class, heard, elapsed_h, step_h)
        most_w = OUTLET_FACTOR * (self._fleet.load_w + self._charger_w)
        bad = (outlet_w < -OUTLET_OFFSET_W) | (outlet_w > most_w)
        self.bad_meters, self._bad_readings = bad & (self._bad_readings | self.bad_meters), bad
        if not np.count_nonzero(self.doubted | bad):
            return readings
        return replace(
            readings, soc=np.where(self.doubted, np.nan, soc), outlet_w=np.where(bad, np.nan, outlet_w)
        )

    def _judge(self, readings: FleetReadings, on: Bools, fresh: Bools, moved: Bools, now_s: float) -> None:
        soc, hours = readings.soc, np.abs(readings.report_s - self._report_s) / HOUR_S
        change = soc - self._soc
        # With its outlet off and no mains, a laptop can only lose charge.
        unplugged = fresh & ~on & (readings.on_mains == 0) & (hours < 0.5)
        jumped = fresh & (
            (change > JUMP_SOC + CHARGE_FACTOR * self._charge_per_h * hours)
            | (-change > JUMP_SOC + LOAD_FACTOR * self._drain_per_h * hours)
            | (unplugged & (soc > self._lowest_unplugged + JUMP_SOC))
        )
        self._lowest_unplugged = np.where(
            unplugged, np.fmin(self._lowest_unplugged, soc), np.where(on, np.nan, soc)
        )
        self._soc, self._report_s = (
            np.where(fresh, soc, self._soc),
            np.where(fresh, readings.report_s, self._report_s),
        )

        waiting = on & ~moved & (readings.on_mains != 0) & np.isfinite(soc)
        self._waiting_since_s = np.where(waiting, np.minimum(self._waiting_since_s, now_s), np.inf)
        waited_s = now_s - self._waiting_since_s
        charging = readings.outlet_w > 1.3 * self._fleet.load_w + 0.5 * self._charger_w
        suspect = self.may_run_flat & (
            (soc < SUSPECT_SOC) & (waited_s >= SUSPECT_S) | charging & (waited_s > 0)
        )
        self._frozen = (self._frozen & ~moved) | suspect | ((soc < LOW_SOC) & (waited_s >= LOW_S))

        self._accused_s = np.where(jumped, now_s, np.minimum(self._accused_s, now_s))
        calm_s = now_s - self._accused_s
        self.doubted = jumped | self._frozen | (self.doubted & (calm_s < np.where(moved, CALM_S, RETRY_S)))

    def _bound_charge(
        self, believed: Bools, on: Bools, in_class: bool, heard: Bools, elapsed_h: float, step_h: float
    ) -> None:
        seen = heard & ~self.doubted
        if in_class:
            # One that the class has left alone has lost nothing to it.
            spare = self._seats.spare & seen
            self.least_soc = np.maximum(self.least_soc, self._least_before_class * spare)
            may_be_used = ~spare
        else:
            may_be_used = self.silent_out_of_class = ~seen & self._fleet.used_outside_bookings
        drain_per_h = WORST_DRAIN * self._drain_per_h * may_be_used
        highest = np.where(seen, np.minimum(self._soc, CHARGED_SOC), CHARGED_SOC)
        charged = np.minimum(self.least_soc + LEAST_CHARGING * self._charge_per_h * elapsed_h, highest)
        least_soc: Floats = np.where(
            on, np.maximum(self.least_soc, charged), self.least_soc - drain_per_h * elapsed_h
        )
        self.least_soc = np.where(
            believed, self._soc, np.fmin(np.maximum(least_soc, 0.0), np.where(heard, self._soc, 1.0))
        )
        flat_soc = self._fleet.curve.cells.soc_min + FLAT_MARGIN_SOC
        near_flat = (drain_per_h > 0) & (self.least_soc - drain_per_h * step_h < flat_soc)
        self.may_run_flat = ~believed & (near_flat | (self.may_run_flat & (self.least_soc < highest)))
        self.probed = self.may_run_flat & seen
