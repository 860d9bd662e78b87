"""A tariff's rules, placed on the time line. Grid power is positive on import, and prices are per kWh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache, partial
from math import gcd
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from ems.models.schedule import DAY_MINUTES, DailyPeriod, occurrences, piecewise
from ems.series import DAY_S, Bools, Floats, Ints, Series, local_months, utc_offset_s

EVERY_MONTH = frozenset(range(12))
ALL_DAY = DailyPeriod(0, DAY_MINUTES)
SUNDAY = 6

ExportPay = float | Literal["spot", "import"]


def import_price_per_kwh(
    spot_per_kwh: Floats, period_per_kwh: Floats, fee_per_kwh: float, vat: float
) -> Floats:
    """The spot price, the period's rate and the fee add up, and VAT is due on their sum."""
    return (spot_per_kwh + period_per_kwh + fee_per_kwh) * (1 + vat)


def step_costs(
    grid_w: ArrayLike, hours: ArrayLike, import_price: ArrayLike, export_price: ArrayLike
) -> Floats:
    """Each step's imports less its exports, at those prices. A `BillingMeter` adds a tariff's other rules."""
    energy_kwh = np.multiply(grid_w, hours) / 1000
    return energy_kwh * np.where(energy_kwh > 0, import_price, export_price)


@lru_cache(64)
def public_holidays(code: str, year: int) -> frozenset[date]:
    """`code` is a country, as "FR", or a part of one, as "DE-BY". Raises `NotImplementedError` if unknown."""
    import holidays

    country, _, subdivision = code.partition("-")
    return frozenset(holidays.country_holidays(country, subdiv=subdivision or None, years=year))


def _weekday(holidays: str | None, day: date) -> int:
    return SUNDAY if holidays and day in public_holidays(holidays, day.year) else day.weekday()


@dataclass(frozen=True)
class Window:
    """When a rule holds. A season changes at midnight, even within a period that runs overnight."""

    daily: DailyPeriod = ALL_DAY
    months: frozenset[int] = EVERY_MONTH
    """January is 0."""

    @property
    def key(self) -> str:
        daily, months = self.daily, sorted(self.months)
        return f"{daily.from_minute}+{daily.minutes} min, days {sorted(daily.days)}, months {months}"


@dataclass(frozen=True)
class Rate:
    """A period of the tariff. It sets the import rate, the export pay, or both."""

    window: Window
    per_kwh: float | None = None
    export_pay: ExportPay | None = None
    allowance_kwh: float | None = None


@dataclass(frozen=True)
class DemandCharge:
    """Due each month on the mean of the `peaks` highest daily peaks, or on the floor if that is higher."""

    per_kw: float
    minutes: int
    """A peak is the mean import over an interval of this length."""
    window: Window = Window()
    floor_w: float = 0.0
    peaks: int = 1
    on_clock: bool = True
    """False: its intervals are the control steps, wherever those start."""

    @property
    def key(self) -> str:
        """Names what it measures, so that saved peaks outlive a change of its price."""
        return f"{self.minutes} min {'intervals' if self.on_clock else 'steps'} in {self.window.key}"

    def billed_w(self, daily_peaks_w: Sequence[float]) -> float:
        """With fewer days than `peaks`, it is the mean of those that there are."""
        highest_w = sorted(daily_peaks_w)[-self.peaks :]
        return max(sum(highest_w) / max(len(highest_w), 1), self.floor_w)


class Intervals(NamedTuple):
    """A demand charge's whole intervals. All but `edges_s` have shape (intervals,)."""

    edges_s: Floats
    counted: Bools
    days: Ints
    """The local day that each starts on, counted from 1970."""
    months: Ints
    """Its month, counted from January 1970."""


class Allowance(NamedTuple):
    """One occurrence of a period with an allowance."""

    rule: int
    """Its index among the tariff's rates."""
    key: str
    """Names this occurrence in a saved meter."""
    kwh: float
    spans: list[tuple[float, float, float]]
    """When import counts against it, as (start, end, what a kWh beyond it costs more), in order of time."""
    covered_by: tuple[tuple[int, ...], ...]
    """For each span, the later rules whose own allowances are spent before this one's price applies."""


@dataclass(frozen=True)
class TariffModel:
    """What the plan, the backtest, the daemon's totals and sizing are all priced with."""

    zone: ZoneInfo
    import_fee_per_kwh: float = 0.0
    vat: float = 0.0
    export_pay: ExportPay = 0.0
    export_fee_per_kwh: float = 0.0
    paid_export_w: float = np.inf
    """Export beyond the connection's limit is not paid for."""
    rates: tuple[Rate, ...] = ()
    """A later one wins."""
    demand: tuple[DemandCharge, ...] = ()
    holidays: str | None = None

    @property
    def has_allowances(self) -> bool:
        return any(rate.allowance_kwh is not None for rate in self.rates)

    def prices(self, edges_s: Floats, spot_per_kwh: Floats) -> tuple[Floats, Floats]:
        """Each step's mean import price and export price, while every allowance lasts."""
        rate, export_fixed, export_per_spot = (
            series.mean_over(edges_s) for series in _price_series(self, *_whole_days(edges_s[0], edges_s[-1]))
        )
        return (
            import_price_per_kwh(spot_per_kwh, rate, self.import_fee_per_kwh, self.vat),
            export_fixed + export_per_spot * spot_per_kwh - self.export_fee_per_kwh,
        )

    def allowances(self, start_s: float, end_s: float) -> list[Allowance]:
        """Those that touch [start, end), with the latest rule's first."""
        if not self.has_allowances:
            return []
        found = _allowances(self, *_whole_days(start_s, end_s))
        return [one for one in found if one.spans[0][0] < end_s and one.spans[-1][1] > start_s]

    def intervals(self, charge: DemandCharge, start_s: float, end_s: float, origin_s: float) -> Intervals:
        """Those that touch [start, end). Control steps are counted from `origin_s`."""
        origin_s = 0.0 if charge.on_clock else origin_s % (60 * charge.minutes)
        edges_s, *columns = _intervals(self, charge, *_whole_days(start_s, end_s), origin_s)
        first, last = edges_s.searchsorted(start_s + 1e-3) - 1, edges_s.searchsorted(end_s - 1e-3)
        last = max(last, first + 1)
        counted, days, months = (column[first:last] for column in columns)
        return Intervals(
            edges_s[first : last + 1], counted.astype(bool), days.astype(np.intp), months.astype(np.intp)
        )

    def spans(self, window: Window, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """Each whole occurrence that touches [start, end), less any part of it that is out of season."""
        weekday: Callable[[date], int] = partial(_weekday, self.holidays)
        found = []
        for opens_s, closes_s in occurrences(window.daily, self.zone, start_s, end_s, weekday):
            day = datetime.fromtimestamp(opens_s, self.zone).date()
            next_day = day + timedelta(days=1)
            midnight_s = datetime.combine(next_day, time(), self.zone).timestamp()
            if day.month - 1 not in window.months:
                opens_s = midnight_s
            if next_day.month - 1 not in window.months:
                closes_s = min(closes_s, midnight_s)
            if opens_s < closes_s:
                found.append((opens_s, closes_s))
        return found


def _whole_days(start_s: float, end_s: float) -> tuple[float, float]:
    """Whole days with two to spare on each side, so that one cached time line serves many calls."""
    return float((start_s // DAY_S - 2) * DAY_S), float((end_s // DAY_S + 3) * DAY_S)


def _winner(tariff: TariffModel, rules: Sequence[int], start_s: float, end_s: float) -> Series:
    """The index of the last of those rates that holds at each time, or -1 where none does."""
    spans = [
        (*span, float(rule))
        for rule in rules
        for span in tariff.spans(tariff.rates[rule].window, start_s, end_s)
    ]
    return piecewise(spans, -1.0, start_s, end_s)


@lru_cache(16)
def _price_series(tariff: TariffModel, start_s: float, end_s: float) -> tuple[Series, Series, Series]:
    """The periods' import rate, and the export pay as a fixed part and a multiple of the spot price."""
    rates = tariff.rates
    importing = _winner(
        tariff, [n for n, rate in enumerate(rates) if rate.per_kwh is not None], start_s, end_s
    )
    exporting = _winner(
        tariff, [n for n, rate in enumerate(rates) if rate.export_pay is not None], start_s, end_s
    )
    # The index -1 takes the last entry, which is what holds outside every period.
    per_kwh = np.array([*(rate.per_kwh or 0.0 for rate in rates), 0.0])
    pays = [*(rate.export_pay for rate in rates), tariff.export_pay]
    import_rate = importing.with_values(per_kwh[importing.values.astype(int)])
    edges_s = np.union1d(np.append(importing.start_s, end_s), exporting.start_s)
    net_metered = import_price_per_kwh(
        np.zeros(1), import_rate.mean_over(edges_s), tariff.import_fee_per_kwh, tariff.vat
    )
    terms = [
        (price, 1 + tariff.vat) if pay == "import" else (0.0, 1.0) if pay == "spot" else (pay, 0.0)
        for price, pay in zip(net_metered, (pays[int(n)] for n in exporting.mean_over(edges_s)), strict=True)
    ]
    fixed, per_spot = (_joined(edges_s, values) for values in np.array(terms, dtype=float).T)
    return import_rate, fixed, per_spot


def _joined(edges_s: Floats, values: Floats) -> Series:
    """Equal neighbours become one row, so that a step across them takes their value exactly."""
    starts = np.append(True, np.diff(values) != 0)
    return Series.on_edges(edges_s[np.append(starts, True)], values[starts])


@lru_cache(16)
def _allowances(tariff: TariffModel, start_s: float, end_s: float) -> list[Allowance]:
    rates = tariff.rates
    priced = [n for n, rate in enumerate(rates) if rate.per_kwh is not None]
    holds = {n: _winner(tariff, [n], start_s, end_s) for n in priced}
    edges_s = np.unique(np.concatenate([[end_s], *(series.start_s for series in holds.values())]))
    table = np.array([holds[n].mean_over(edges_s) for n in priced], dtype=int).T
    # For each stretch of time, the rates that hold, with the winner first.
    stacks = [row[row >= 0][::-1].tolist() for row in table]
    found = []
    for rule in reversed(priced):
        rate = rates[rule]
        if rate.allowance_kwh is None:
            continue
        for opens_s, closes_s in tariff.spans(rate.window, start_s + DAY_S, end_s - DAY_S):
            spans, covered_by = [], []
            for piece in np.flatnonzero((edges_s[:-1] >= opens_s) & (edges_s[:-1] < closes_s)):
                stack = stacks[piece]
                above, below = stack[: stack.index(rule)], stack[stack.index(rule) + 1 :]
                if all(rates[n].allowance_kwh is not None for n in above):
                    beyond = (rates[below[0]].per_kwh or 0.0) if below else 0.0
                    surcharge = (beyond - (rate.per_kwh or 0.0)) * (1 + tariff.vat)
                    spans.append((float(edges_s[piece]), float(edges_s[piece + 1]), surcharge))
                    covered_by.append(tuple(above))
            if spans:
                key = f"{opens_s:.0f} period {rule + 1}"
                found.append(Allowance(rule, key, rate.allowance_kwh, spans, tuple(covered_by)))
    return found


@lru_cache(32)
def _intervals(
    tariff: TariffModel, charge: DemandCharge, start_s: float, end_s: float, origin_s: float
) -> Intervals:
    length_s = 60.0 * charge.minutes
    if charge.on_clock:
        # Every zone's offset is a whole number of quarter hours.
        edges_s = np.arange(start_s, end_s + 1, 60.0 * gcd(charge.minutes, 15))
        edges_s = edges_s[(edges_s + utc_offset_s(edges_s, tariff.zone)) % length_s == 0]
    else:
        edges_s = origin_s + np.arange(start_s, end_s + 1, length_s)
    starts_s = edges_s[:-1]
    counted = np.zeros(len(starts_s), dtype=bool)
    for opens_s, closes_s in tariff.spans(charge.window, start_s, end_s):
        counted[starts_s.searchsorted(opens_s) : starts_s.searchsorted(closes_s)] = True
    days = ((starts_s + utc_offset_s(starts_s, tariff.zone)) // DAY_S).astype(np.intp)
    return Intervals(edges_s, counted, days, local_months(starts_s, tariff.zone))
