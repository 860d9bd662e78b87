"""A demand charge: each month pays for its highest mean import over an interval, or for its highest days."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.models.tariff import DemandCharge, Intervals
from ems.planning.part import LARGEST_DENSE, Block, Coupling, Params, PlanContext, SiteBlocks, Solution
from ems.series import HOUR_S, Bools, Floats, Ints


def _one_hot(columns: Ints, values: Floats, width: int) -> Any:
    """A matrix with one value in each row."""
    if len(columns) * width <= LARGEST_DENSE:  # a parameter must be dense
        return values[:, None] * (columns[:, None] == np.arange(width))
    return sparse.csr_array((values, (np.arange(len(columns)), columns)), shape=(len(columns), width))


def _overlaps(intervals: Intervals, edges_s: Floats) -> tuple[Ints, Ints, Floats]:
    """Each piece of time that lies in one interval and one step: those two, and its share of the step."""
    cuts_s = np.union1d(edges_s, np.clip(intervals.edges_s, edges_s[0], edges_s[-1]))
    lengths_s = np.diff(cuts_s)
    middles_s, lengths_s = (cuts_s[:-1] + lengths_s / 2)[lengths_s > 1e-3], lengths_s[lengths_s > 1e-3]
    interval, step = intervals.edges_s.searchsorted(middles_s) - 1, edges_s.searchsorted(middles_s) - 1
    # Whole intervals within one step have the same mean power, so one of them stands for the rest.
    whole = lengths_s > np.diff(intervals.edges_s)[interval] - 1e-3
    alike = np.diff([step, intervals.counted[interval], intervals.days[interval]]) == 0
    kept = ~np.append(False, whole[1:] & whole[:-1] & alike.all(axis=0))
    return interval[kept], step[kept], (lengths_s / np.diff(edges_s)[step])[kept]


class DemandPart(Coupling):
    """It has a row for each interval. The mean of the k highest days is the least, over a threshold, of that
    threshold plus 1/k of what the days have above it. That is linear, and for k = 1 it is the threshold.
    """

    def __init__(self, context: PlanContext, charge: DemandCharge, recurring_days: float = 1.0) -> None:
        self._context, self._charge = context, charge
        meter, edges_s = context.billing, context.edges_s
        intervals = meter.tariff.intervals(charge, edges_s[0], edges_s[-1], meter.origin_s)
        interval, self._step, share = _overlaps(intervals, edges_s)
        rows, self._row = np.unique(interval, return_inverse=True)
        self.per_kw, self.peaks = charge.per_kw, charge.peaks
        self.structure = self._row.tobytes(), self._step.tobytes()
        self._counted, self._hours = intervals.counted[rows], np.diff(intervals.edges_s)[rows] / HOUR_S
        first_month, first_day = int(intervals.months[0]), int(intervals.days[0])
        month, day = intervals.months[rows] - first_month, intervals.days[rows] - first_day

        # Spare columns keep the shapes the same across a midnight or a month's end.
        months = np.arange(max(month[-1] + 1, 2))
        due = np.isin((first_month + months) % 12, list(charge.window.months)) & (months <= month[-1])
        self._per_kw, self._month = charge.per_kw * due, month
        past_kw = {d - first_day: w / 1000 for d, w in meter.daily_peaks_w(charge, first_month).items()}
        paid_kw = np.full(len(months), charge.floor_w / 1000)
        if charge.peaks == 1:
            paid_kw[0] = max([paid_kw[0], *past_kw.values()])
        # A horizon of several days has their gains in it already.
        shared_by = max(recurring_days / max(context.hours.sum() / 24, 1.0), 1.0)
        metered_kwh = (rows == 0) * meter.open_kwh(charge, float(intervals.edges_s[0]))
        self.params = {
            "share": share * self._counted[self._row],
            "metered_kwh": metered_kwh * self._counted,
            "month_hours": _one_hot(month, self._hours, len(months)),
            "paid_kw": paid_kw,
            "expected_kw": np.zeros(len(months)),
            "per_kw": context.weights.bill_weight * self._per_kw / shared_by,
        }
        if charge.peaks > 1:
            self._add_days(month, day, past_kw)

    def _add_days(self, month: Ints, day: Ints, past_kw: dict[int, float]) -> None:
        """A column for each of the plan's days, and then one for each of the month's highest earlier days."""
        peaks, months = self._charge.peaks, len(self.params["paid_kw"])
        days = max(int(self._context.hours.sum()) // 23 + 2, day[-1] + 1)
        earlier_kw = sorted((kw for number, kw in past_kw.items() if number), reverse=True)[:peaks]
        known_kw, month_of = np.zeros(days + peaks), np.zeros(days + peaks, dtype=np.intp)
        known_kw[0], known_kw[days : days + len(earlier_kw)] = past_kw.get(0, 0.0), earlier_kw
        month_of[day] = month
        counts = np.isin(np.arange(days + peaks), day[self._counted])
        counts[0] |= 0 in past_kw
        counts[days : days + len(earlier_kw)] = True
        averaged = np.clip(np.bincount(month_of[counts], minlength=months), 1, peaks)
        self.params |= {
            "day_hours": _one_hot(day, self._hours, days + peaks),
            "known_kw": known_kw,
            "day_month": _one_hot(month_of, np.ones(days + peaks), months),
            "day_weight": _one_hot(month_of, 1 / averaged[month_of], months).T,
        }

    def discourage_bursts(self, per_kwh: float) -> None:
        """Otherwise an interval's energy may all be drawn in its first step, and none in its last."""
        if len(self._row) > len(self._hours):
            hours = self._context.hours[self._step]
            self.params["step_hours"] = _one_hot(self._month[self._row], hours, len(self._per_kw))
            self.params["burst_per_kwh"] = per_kwh * self._counted[self._row]

    def join(self, params: Params, site: SiteBlocks) -> Block:
        block, months = Block(), params["paid_kw"].shape
        add_up = sparse.csr_array((np.ones(len(self._row)), (self._row, np.arange(len(self._row)))))
        import_kwh = add_up @ cp.multiply(params["share"], site.bought[self._step]) + params["metered_kwh"]
        billed_kw = block.variable("billed_kw", months, lower=params["paid_kw"])
        block.cost = params["per_kw"] @ billed_kw
        if "step_hours" in params:
            burst_kwh = block.variable("burst_kwh", self._step.shape)
            block.constraints.append(site.bought[self._step] - burst_kwh <= params["step_hours"] @ billed_kw)
            block.cost += params["burst_per_kwh"] @ burst_kwh
        if self._charge.peaks == 1:
            block.constraints += [
                import_kwh <= params["month_hours"] @ billed_kw,
                billed_kw >= params["expected_kw"],
            ]
            return block
        threshold_kw = block.variable("threshold_kw", months, lower=params["expected_kw"])
        above_kw = block.variable("above_kw", params["known_kw"].shape)
        block.constraints += [
            import_kwh <= params["month_hours"] @ threshold_kw + params["day_hours"] @ above_kw,
            params["known_kw"] <= params["day_month"] @ threshold_kw + above_kw,
            billed_kw == threshold_kw + params["day_weight"] @ above_kw,
        ]
        return block

    def counts(self, edges_s: Floats) -> Bools:
        """Whether the charge counts the middle of each of those steps."""
        meter = self._context.billing
        intervals = meter.tariff.intervals(self._charge, edges_s[0], edges_s[-1], meter.origin_s)
        return intervals.counted[intervals.edges_s.searchsorted((edges_s[:-1] + edges_s[1:]) / 2) - 1]

    def expect(self, levels_kw: Floats) -> None:
        """From the first month on, the import that each will reach anyway. Up to that, a peak is free."""
        expected_kw = self.params["expected_kw"][: len(levels_kw)]
        np.maximum(expected_kw, levels_kw, out=expected_kw)

    def expected_limit_w(self, solution: Solution, bought_kwh: Floats) -> Floats:
        """`import_limit_w`, for a solution that was found before `expect`."""
        expected_w = np.zeros(len(bought_kwh))
        expected_w[self._step] = 1000 * self.params["expected_kw"][self._month[self._row]]
        return np.maximum(self.import_limit_w(solution, bought_kwh), expected_w)

    def cost(self, solution: Solution) -> float:
        return float(self._per_kw @ solution["billed_kw"])

    def import_limit_w(self, solution: Solution, bought_kwh: Floats) -> Floats:
        """Each step's planned import, plus an even share of what its intervals could take at no cost."""
        params, hours = self.params, self._context.hours
        if self._charge.peaks == 1:
            paid_kwh = params["month_hours"] @ solution["billed_kw"]
        else:
            paid_kwh = params["month_hours"] @ solution["threshold_kw"]
            paid_kwh += params["day_hours"] @ solution["above_kw"]
        planned_kwh = np.bincount(self._row, params["share"] * bought_kwh[self._step]) + params["metered_kwh"]
        # An interval that has begun has less time left. One that runs past the horizon keeps its length.
        left_h = self._hours.copy()
        if len(left_h) > 1 and self._counted[0]:
            left_h[0] = (params["share"] * hours[self._step])[self._row == 0].sum()
        spare_kw = np.where(self._counted, np.maximum(paid_kwh - planned_kwh, 0.0) / left_h, np.inf)
        step_spare_kw = np.full(len(hours), np.inf)
        np.minimum.at(step_spare_kw, self._step, spare_kw[self._row])
        return 1000 * (bought_kwh / hours + step_spare_kw)
