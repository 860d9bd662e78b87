"""What the site file and the calendars settle in advance: classes, comfort and hot water."""

from collections.abc import Iterable

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.forecast import Climate
from ems.models.classroom import class_starts_s, laptops_in_use
from ems.models.schedule import occurrences, piecewise
from ems.series import DAY_S, HOUR_S, Floats, Series
from ems.site import Site
from ems.site.table import Period
from ems.site.zone import Zone


def days_around(edges_s: Floats) -> tuple[float, float]:
    """Whole days that hold the edges with room to spare, so that one timetable serves many plans."""
    return (edges_s[0] // DAY_S - 1) * DAY_S, (edges_s[-1] // DAY_S + 1) * DAY_S


class Timetable:
    """Each series covers all of `span_s`. Mappings are by asset name."""

    def __init__(self, site: Site, inputs: Inputs, span_s: tuple[float, float]) -> None:
        self.span_s, self._tz = span_s, site.tz
        self._bookings = {
            name: [b for b in bookings if b.end_s >= span_s[0] and b.start_s < span_s[1]]
            for name, bookings in inputs.bookings.items()
        }
        booked = {fleet.name: self._bookings.get(fleet.name, []) for fleet in site.fleet}
        self.in_use = {f.name: laptops_in_use(booked[f.name], f.count, *span_s) for f in site.fleet}
        self._starts_s = {name: np.array(class_starts_s(held), dtype=float) for name, held in booked.items()}
        self._bands_c = {zone.name: (self._limit_c(zone, 0), self._limit_c(zone, 1)) for zone in site.zone}
        self._draws_w = {zone.name: self._draws(zone) for zone in site.zone}

    def class_starts_s(self, fleet: str, edges_s: Floats) -> Floats:
        starts_s = self._starts_s[fleet]
        return starts_s[(starts_s >= edges_s[0]) & (starts_s <= edges_s[-1])]

    def climate(self, zone: Zone, edges_s: Floats, outdoor_c: Floats, sun_w_m2: Floats) -> Climate:
        gain_w = zone.gain_w + zone.solar_m2 * sun_w_m2
        for draw_w in self._draws_w[zone.name]:
            gain_w = gain_w - draw_w.mean_over(edges_s)
        low_c, high_c = self._bands_c[zone.name]
        min_c = np.maximum(*_either_side(low_c, edges_s[1:]))
        max_c = np.minimum(*_either_side(high_c, edges_s[1:]))
        return Climate(
            around_c=np.full_like(outdoor_c, zone.tank.room_c) if zone.tank else outdoor_c,
            gain_w=gain_w,
            heating_cop=zone.heating_cop(outdoor_c),
            cooling_cop=zone.chilling_cop(outdoor_c),
            min_c=min_c,
            # Two bands that meet may not overlap. Warmth wins at that moment.
            max_c=np.maximum(max_c, min_c),
        )

    def _spans(self, valued: Iterable[tuple[Period, float]]) -> list[tuple[float, float, float]]:
        return [
            (opens_s, closes_s, value)
            for period, value in valued
            for opens_s, closes_s in occurrences(period.daily, self._tz, *self.span_s)
        ]

    def _limit_c(self, zone: Zone, side: int) -> Series:
        spans = self._spans((period, zone.band_c(period)[side]) for period in zone.comfort)
        booked_c = zone.band_c(zone.booked)[side]
        spans += [(b.start_s, b.end_s, booked_c) for b in self._bookings.get(zone.name, [])]
        return piecewise(spans, zone.band_c()[side], *self.span_s)

    def _draws(self, zone: Zone) -> list[Series]:
        """One series each, as draws that overlap add up. A clock change does not alter a draw's energy."""
        draws = []
        for draw in zone.tank.draws if zone.tank else ():
            spans = [(a, b, wh * HOUR_S / (b - a)) for a, b, wh in self._spans([(draw, draw.energy_wh)])]
            draws.append(piecewise(spans, 0.0, *self.span_s))
        return draws


def _either_side(series: Series, times_s: Floats) -> tuple[Floats, Floats]:
    just_before = series.start_s.searchsorted(times_s, "left") - 1
    just_after = series.start_s.searchsorted(times_s, "right") - 1
    return series.values[just_before], series.values[just_after]
