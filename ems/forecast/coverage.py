"""Whether a site's data covers a period, and the bridging of short gaps."""

from collections.abc import Iterator

import numpy as np

from ems.errors import InputError
from ems.feeds.inputs import Inputs
from ems.series import HOUR_S, WEEK_S, Series, iso
from ems.site import Site
from ems.site.power import Load, Pv

LONGEST_BRIDGE_S = 2 * HOUR_S


def bridged(series: Series) -> Series:
    """Each short gap takes the mean of its two neighbours. That looks ahead: it is not for realistic use."""
    gap_s = series.start_s[1:] - series.end_s[:-1]
    before = np.flatnonzero((gap_s > 0) & (gap_s <= LONGEST_BRIDGE_S))
    after = before + 1
    return Series(
        np.insert(series.start_s, after, series.end_s[before]),
        np.insert(series.end_s, after, series.start_s[after]),
        np.insert(series.values, after, (series.values[before] + series.values[after]) / 2),
    )


def irradiance_w_m2(inputs: Inputs) -> Series:
    """On the horizontal, or else on the panel."""
    return inputs.ghi_w_m2 if len(inputs.ghi_w_m2) else inputs.poa_w_m2


def require_coverage(site: Site, inputs: Inputs, start_s: float, end_s: float) -> None:
    """Raises `InputError` if an input that the site depends on has a gap in [start, end)."""
    for what, origin, series in _needs(site, inputs):
        gaps = series.gaps(start_s, end_s)
        if not gaps:
            continue
        if not len(series):
            raise InputError(
                f"{origin}: there is no data for {what} from {iso(start_s, site.tz)} to "
                f"{iso(end_s, site.tz)}. Give a file that covers that period, or choose another --start."
            )
        # The gap may reach beyond the period.
        whole = series.gaps(min(start_s, series.start_s[0]), max(end_s, series.end_s[-1]))
        gap = next(gap for gap in whole if gap[1] > start_s)
        first, last, opens, closes = (
            iso(time_s, site.tz) for time_s in (series.start_s[0], series.end_s[-1], *gap)
        )
        raise InputError(
            f"{origin}: the data for {what} does not cover the period. It runs from {first} to {last}, and "
            f"has nothing from {opens} to {closes}. Choose a --start and a length that it covers, "
            "or give a file that covers the period. A backtest estimates only gaps of up to a week."
        )


def _needs(site: Site, inputs: Inputs) -> Iterator[tuple[str, object, Series]]:
    if site.prices:
        spot = inputs.spot_per_kwh
        if site.prices.live and not inputs.hindsight and len(spot):
            # A plan for the days to come estimates what is not published yet.
            spot = spot.filled_from(Series.of(spot.end_s[-1:], spot.end_s[-1:] + WEEK_S, spot.values[-1:]))
        yield "prices", site.prices.file or ", ".join(site.prices.source), spot
    if site.grid.co2 and site.control.objective == "co2":
        yield "the carbon intensity", site.grid.co2.file, bridged(inputs.co2_g_per_kwh)
    origin = site.weather and (site.weather.file or site.weather.source)
    if origin:
        if any(pv.peak_w and not pv.forecast for pv in site.pv) or any(z.solar_m2 for z in site.zone):
            yield "the weather's irradiance", origin, bridged(irradiance_w_m2(inputs))
        if any(zone.needs_weather for zone in site.zone):
            yield "the weather's temperature", origin, bridged(inputs.outdoor_c)
    assets: list[Pv | Load] = [*site.pv, *site.load]
    for asset in assets:
        if asset.series:
            measured_w = inputs.measured_w.get(asset.name, Series.empty())
            yield f"'{asset.name}'", asset.series.file, bridged(measured_w)
    for load in site.load:
        if site.grid.series and load.rest and not (load.series or load.generated):
            yield "the grid", site.grid.series.file, bridged(inputs.measured_w.get(load.name, inputs.grid_w))
    for pv in site.pv:
        # A service's forecast need not be whole: the weather, or else the days before, stand in for it.
        if pv.forecast and not pv.series and not len(inputs.pv_forecast_w.get(pv.name, ())):
            yield f"'{pv.name}'", origin or pv.forecast.source, bridged(irradiance_w_m2(inputs))
