"""The tariff's tables."""

from datetime import UTC, datetime
from itertools import product
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from ems.models.schedule import DAY_MINUTES
from ems.models.tariff import EVERY_MONTH, SUNDAY, DemandCharge, Rate, TariffModel, Window, public_holidays
from ems.site.table import (
    DAY_NAMES,
    MONTH_NAMES,
    Fraction,
    MinuteOfDay,
    Months,
    NonNegative,
    Number,
    Period,
    Table,
)


def _export_pay(given: Any) -> Any:
    if given is not None and type(given) not in (int, float) and given not in ("spot", "import"):
        raise ValueError(f'{given!r} is not a price. Write a number without quotes, "spot" or "import"')
    return given


ExportPay = Annotated[Number | Literal["spot", "import"], BeforeValidator(_export_pay)]


class SeasonalPeriod(Period):
    from_: MinuteOfDay = Field(default="00:00", alias="from", validate_default=True)
    """Local time of day, as "08:00"."""
    to: MinuteOfDay = Field(default="24:00", validate_default=True)
    """Its end. At or before `from`, it is on the next day."""
    months: Months = EVERY_MONTH
    """As "nov-mar" or "jan,jul". A season changes at midnight. Default: all."""

    @model_validator(mode="after")
    def _both_ends(self) -> Self:
        if len({"from_", "to"} & self.model_fields_set) == 1:
            raise ValueError("give both `from` and `to`, or neither for the whole day")
        return self

    @property
    def window(self) -> Window:
        return Window(self.daily, self.months)


class TariffPeriod(SeasonalPeriod):
    per_kwh: Number | None = None
    """Import price in this period. It adds to the spot price, if there is one."""
    export_per_kwh: ExportPay | None = None
    """Export pay in this period, in place of the tariff's."""
    allowance_kwh: NonNegative | None = None
    """`per_kwh` holds for this much import each time the period comes. Beyond it, the period is ignored."""

    @model_validator(mode="after")
    def _has_price(self) -> Self:
        if self.per_kwh is None and self.export_per_kwh is None:
            raise ValueError("give `per_kwh`, `export_per_kwh` or both")
        if self.per_kwh is None and self.allowance_kwh is not None:
            raise ValueError("an allowance is for import. Give its `per_kwh`")
        return self


class Demand(SeasonalPeriod):
    """A monthly charge on peak import. An interval counts if it starts within the hours, days and months."""

    per_kw: NonNegative
    """Its price, with no VAT added."""
    minutes: int = Field(default=15, strict=True, ge=1, le=DAY_MINUTES)
    """A peak is the mean over this long, aligned with the local clock."""
    floor_w: NonNegative = 0.0
    """The least that is billed."""
    peaks: int = Field(default=1, strict=True, ge=1, le=31)
    """Bill the mean of this many days' peaks."""

    @field_validator("minutes")
    @classmethod
    def _divides_day(cls, minutes: int) -> int:
        if DAY_MINUTES % minutes:
            raise ValueError(f"{minutes} does not divide a day. Use a length such as 15, 30 or 60")
        return minutes


class Tariff(Table):
    import_fee_per_kwh: Number = 0.0
    """Added to each kWh imported."""
    vat: Fraction = 0.0
    """On the whole import price."""
    export_per_kwh: ExportPay = 0.0
    """Paid for each kWh exported. "import" is net metering: it earns what a kWh bought then costs."""
    export_fee_per_kwh: Number = 0.0
    """Taken off any export pay."""
    holidays: str | None = None
    """A country, as "FR", or a part of one, as "DE-BY". Its public holidays count as Sundays."""
    periods: tuple[TariffPeriod, ...] = ()
    """Prices by time of day and season. A later one wins. Without `[prices]` they must cover the year."""
    demand: tuple[Demand, ...] = ()
    """Demand charges. They add up."""
    demand_charge_per_kw: NonNegative = 0.0
    """Due each month on its highest import over one step."""
    standing_charge_per_day: NonNegative = 0.0
    """Fixed fees, with their VAT. They count only in a backtest's whole bill."""

    @field_validator("holidays")
    @classmethod
    def _known_country(cls, code: str | None) -> str | None:
        if code is None:
            return None
        code = code.strip().upper()
        try:
            known = code.replace("-", "").isalnum() and public_holidays(code, datetime.now(UTC).year)
        except (NotImplementedError, TypeError):
            known = False
        if not known:
            raise ValueError(f'\'{code}\' has no known holidays. Write an ISO 3166 code, as "FR" or "DE-BY"')
        return code

    def model(self, zone: ZoneInfo, step_minutes: int, export_limit_w: float | None) -> TariffModel:
        charges = [DemandCharge(d.per_kw, d.minutes, d.window, d.floor_w, d.peaks) for d in self.demand]
        charges.append(DemandCharge(self.demand_charge_per_kw, step_minutes, on_clock=False))
        return TariffModel(
            zone=zone,
            import_fee_per_kwh=self.import_fee_per_kwh,
            vat=self.vat,
            export_pay=self.export_per_kwh,
            export_fee_per_kwh=self.export_fee_per_kwh,
            paid_export_w=np.inf if export_limit_w is None else export_limit_w,
            rates=tuple(Rate(p.window, p.per_kwh, p.export_per_kwh, p.allowance_kwh) for p in self.periods),
            demand=tuple(charge for charge in charges if charge.per_kw),
            holidays=self.holidays,
        )

    def check_without_spot_prices(self) -> None:
        """Raises `ValueError` if it needs spot prices, or leaves some time with no import price."""
        if "spot" in (self.export_per_kwh, *(period.export_per_kwh for period in self.periods)):
            raise ValueError('tariff.export_per_kwh is "spot", but there are no spot prices. Add [prices]')
        priced = [period for period in self.periods if period.per_kwh is not None]
        lasting = [period for period in priced if period.allowance_kwh is None]
        if not lasting and (self.import_fee_per_kwh or not priced):
            return
        # A day's first hours may belong to a period of the day before, and either day may be a holiday.
        pairs = [((day - 1) % 7, day) for day in range(7)]
        if self.holidays:
            pairs += [pair for day in range(7) for pair in ((day, SUNDAY), (SUNDAY, day))]
        for month, (number, (yesterday, today)) in product(range(12), enumerate(pairs)):
            covered = np.zeros(3 * DAY_MINUTES + 1, dtype=bool)
            for period, (offset, day) in product(lasting, ((0, yesterday), (DAY_MINUTES, today))):
                if month in period.months and day in period.days:
                    covered[offset + period.from_ : offset + period.from_ + period.daily.minutes] = True
            if len(gaps := np.flatnonzero(~covered[DAY_MINUTES : 2 * DAY_MINUTES])):
                when = f"{DAY_NAMES[today].title()}s" if number < 7 else "a holiday, or the day after one"
                if any(period.months != EVERY_MONTH for period in lasting):
                    when += f" in {MONTH_NAMES[month].title()}"
                hour, minute = divmod(gaps[0], 60)
                beyond = " beyond an allowance" if len(lasting) < len(priced) else ""
                raise ValueError(
                    f"tariff.periods give no price at {hour:02d}:{minute:02d} on {when}{beyond}. "
                    "Start with a period that has only `per_kwh`, for all other times"
                )
