"""The billing meter: from metered energy to the energy bill and the demand charges."""

from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ems.models.tariff import DemandCharge, TariffModel, step_costs
from ems.series import DAY_S, HOUR_S, Floats, local_months

MEMORY_VERSION = 1


@lru_cache(128)  # each plan asks again for every day of the month
def _month_of_day(day: int) -> int:
    return int(np.datetime64(day, "D").astype("datetime64[M]").astype(int))


def _between(edges_s: Floats, kwh: Floats, other_edges_s: ArrayLike) -> Floats:
    """The energy between other edges, with the power taken as steady within each step."""
    return np.diff(np.interp(np.asarray(other_edges_s), edges_s, np.append(0.0, np.cumsum(kwh))))


class BillingMeter:
    """Takes the grid's power over intervals of any length, in order of time. Gaps count as no import.

    It keeps what the rest of the bill depends on: the allowances used, and each day's peaks. Control steps,
    over which `demand_charge_per_kw` is measured, are counted from `origin_s`.
    """

    def __init__(self, tariff: TariffModel, origin_s: float = 0.0) -> None:
        self.tariff, self.origin_s = tariff, origin_s
        self._used_kwh: dict[str, float] = {}
        """By `Allowance.key`. It goes on counting past the allowance."""
        self._peaks_w: dict[str, dict[int, float]] = {charge.key: {} for charge in tariff.demand}
        """By `DemandCharge.key`, and then by local day."""
        self._open: dict[str, tuple[float, float]] = {}
        """By `DemandCharge.key`: when its latest interval starts, and the kWh imported in it so far."""
        self._months: set[int] = set()
        self._latest_s = 0.0

    def add(
        self,
        start_s: float,
        end_s: float,
        grid_w: float,
        import_price: float = 0.0,
        export_price: float = 0.0,
    ) -> float:
        """Meters one interval's mean power, and returns its part of the energy bill. NaN counts as 0."""
        if not (end_s > start_s and isfinite(grid_w)):
            return 0.0
        if self.tariff.demand or self.tariff.has_allowances:
            edges_s = np.array([start_s, end_s])
            return float(self.add_steps(edges_s, np.array([grid_w]), import_price, export_price)[0])
        # This runs at every look at the meters, where arrays would cost far more than the sum.
        self._latest_s = end_s
        energy_kwh = max(grid_w, -self.tariff.paid_export_w) * ((end_s - start_s) / HOUR_S) / 1000
        return float(energy_kwh * (import_price if energy_kwh > 0 else export_price))

    def add_steps(
        self, edges_s: Floats, grid_w: Floats, import_price: ArrayLike, export_price: ArrayLike
    ) -> Floats:
        """The same for consecutive steps. The prices are those of `TariffModel.prices`."""
        hours = np.diff(edges_s) / HOUR_S
        costs = step_costs(np.maximum(grid_w, -self.tariff.paid_export_w), hours, import_price, export_price)
        import_kwh, self._latest_s = np.maximum(grid_w, 0.0) * hours / 1000, float(edges_s[-1])
        if self.tariff.demand:
            self._note_peaks(edges_s, import_kwh)
        return costs + self._surcharges(edges_s, import_kwh) if self.tariff.has_allowances else costs

    def _surcharges(self, edges_s: Floats, import_kwh: Floats) -> Floats:
        """What each step pays for import beyond the allowances."""
        costs = np.zeros(len(import_kwh))
        # By rule and start of span: the kWh beyond the rule's allowance, for each step in that span.
        beyond: dict[tuple[int, float], Floats] = {}
        used_kwh = {}
        for allowance in self.tariff.allowances(edges_s[0], edges_s[-1]):
            used = self.used_kwh(allowance.key)
            for (opens_s, closes_s, surcharge), above in zip(
                allowance.spans, allowance.covered_by, strict=True
            ):
                if opens_s >= edges_s[-1] or closes_s <= edges_s[0]:
                    continue
                first = max(int(edges_s.searchsorted(opens_s, "right")) - 1, 0)
                steps = slice(first, min(int(edges_s.searchsorted(closes_s)), len(costs)))
                its_edges_s = edges_s[first : steps.stop + 1]
                kwh = (
                    import_kwh[steps]
                    * np.diff(np.clip(its_edges_s, opens_s, closes_s))
                    / np.diff(its_edges_s)
                )
                over_kwh = np.clip(used + np.cumsum(kwh) - allowance.kwh, 0.0, kwh)
                beyond[allowance.rule, opens_s] = over_kwh
                costs[steps] += surcharge * np.min([over_kwh, *(beyond[n, opens_s] for n in above)], axis=0)
                used += float(kwh.sum())
            used_kwh[allowance.key] = used
        # An occurrence lasts at most a day, and a key starts with the time at which it opens.
        kept = {
            key: kwh for key, kwh in self._used_kwh.items() if abs(_opens_s(key) - edges_s[-1]) < 2 * DAY_S
        }
        self._used_kwh = kept | used_kwh
        return costs

    def _note_peaks(self, edges_s: Floats, import_kwh: Floats) -> None:
        for charge in {charge.key: charge for charge in self.tariff.demand}.values():
            intervals = self.tariff.intervals(charge, edges_s[0], edges_s[-1], self.origin_s)
            kwh = _between(edges_s, import_kwh, intervals.edges_s)
            kwh[0] += self.open_kwh(charge, float(intervals.edges_s[0]))
            self._open[charge.key] = float(intervals.edges_s[-2]), float(kwh[-1])
            mean_w, peaks_w = 1000 * kwh * HOUR_S / np.diff(intervals.edges_s), self._peaks_w[charge.key]
            for day in np.unique(intervals.days[intervals.counted]).tolist():
                peak_w = float(mean_w[intervals.counted & (intervals.days == day)].max())
                peaks_w[day] = max(peaks_w.get(day, 0.0), peak_w)
            self._months.update(intervals.months.tolist())

    def used_kwh(self, allowance_key: str) -> float:
        return self._used_kwh.get(allowance_key, 0.0)

    def open_kwh(self, charge: DemandCharge, interval_start_s: float) -> float:
        """The import so far in the charge's interval that starts then."""
        start_s, kwh = self._open.get(charge.key, (np.nan, 0.0))
        return kwh if abs(start_s - interval_start_s) < 1 else 0.0

    def daily_peaks_w(self, charge: DemandCharge, month: int) -> dict[int, float]:
        """By local day, in that month. Both are counted from 1970."""
        return {
            day: peak_w for day, peak_w in self._peaks_w[charge.key].items() if _month_of_day(day) == month
        }

    def billed_w(self, charge: DemandCharge, month: int) -> float:
        """The power that the month is billed on, so far. Out of the charge's season it is 0."""
        in_season = month % 12 in charge.window.months
        return charge.billed_w(list(self.daily_peaks_w(charge, month).values())) if in_season else 0.0

    def demand_cost(self, at_s: float | None = None) -> float:
        """Of the month of that time, or else of every month metered. Each is billed whole, with no VAT."""
        months = self._months if at_s is None else local_months(np.array([at_s]), self.tariff.zone).tolist()
        charges = self.tariff.demand
        return sum((c.per_kw * self.billed_w(c, month) / 1000 for c in charges for month in months), 0.0)

    def note_step_peak(self, month: str, peak_w: float) -> None:
        """Takes a month's known peak for `demand_charge_per_kw`. The month is written as "2025-01"."""
        day = int(np.datetime64(month, "D").astype(int))
        for charge in self.tariff.demand:
            if not charge.on_clock and month:
                self._peaks_w[charge.key][day] = max(self._peaks_w[charge.key].get(day, 0.0), peak_w)
                self._latest_s = self._latest_s or day * DAY_S

    def copy(self) -> "BillingMeter":
        """One that goes on by itself, such as on the planner's thread."""
        return deepcopy(self, {id(self.tariff): self.tariff})

    def memory(self) -> dict[str, Any]:
        """As JSON, with the peaks of the last two months."""
        today = self._latest_s / DAY_S
        return {
            "version": MEMORY_VERSION,
            "latest_s": self._latest_s,
            "used_kwh": dict(self._used_kwh),
            "open": {key: list(interval) for key, interval in self._open.items()},
            "peaks_w": {
                key: {str(np.datetime64(day, "D")): w for day, w in peaks_w.items() if abs(day - today) < 63}
                for key, peaks_w in self._peaks_w.items()
            },
        }

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Raises `ValueError`, and changes nothing, if it is damaged. A changed charge starts afresh."""
        try:
            if memory["version"] != MEMORY_VERSION:
                raise ValueError(f"it is of version {memory['version']}")
            latest_s = _amount(memory["latest_s"])
            used_kwh = {key: _amount(kwh) for key, kwh in memory["used_kwh"].items() if _opens_s(key)}
            opened = {key: (_amount(start_s), _amount(kwh)) for key, (start_s, kwh) in memory["open"].items()}
            peaks_w = {
                key: {
                    int(np.datetime64(day, "D").astype(int)): _amount(peak_w)
                    for day, peak_w in memory["peaks_w"].get(key, {}).items()
                }
                for key in self._peaks_w
            }
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"it is damaged at {error}") from None
        self._latest_s, self._used_kwh, self._open, self._peaks_w = latest_s, used_kwh, opened, peaks_w
        self._months = {_month_of_day(day) for days in peaks_w.values() for day in days}


def _opens_s(allowance_key: str) -> float:
    return float(allowance_key.partition(" ")[0])


def _amount(saved: Any) -> float:
    if not (isfinite(saved) and saved >= 0):
        raise ValueError(f"{saved} is out of range")
    return float(saved)
