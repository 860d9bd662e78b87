"""Splits a site's inputs into measurements, known only afterwards, and forecasts, known ahead."""

from dataclasses import dataclass, field

from ems.feeds.inputs import Inputs
from ems.forecast.coverage import bridged, irradiance_w_m2
from ems.forecast.rest import with_rest
from ems.forecast.solar import modelled_w
from ems.series import Series
from ems.site import Site

NOTHING = Series.empty()


@dataclass(frozen=True, eq=False)
class Sources:
    """The feeds' data on one quantity."""

    measured: Series = field(default_factory=Series.empty)
    """Each row is known once it is over."""
    forecast: Series = field(default_factory=Series.empty)
    """A service's forecast, which is known ahead."""


class SiteSources:
    """With perfect knowledge, short gaps are bridged and everything counts as measured."""

    def __init__(self, site: Site, inputs: Inputs, perfect: bool) -> None:
        self._perfect, inputs = perfect, with_rest(site, inputs)
        self._live_weather = bool(site.weather and site.weather.live) and not inputs.hindsight
        sun_w_m2, outdoor_c = self._bridged(irradiance_w_m2(inputs)), self._bridged(inputs.outdoor_c)
        self.spot = Sources(inputs.spot_per_kwh)
        self.co2 = self._split(inputs.co2_g_per_kwh)
        self.outdoor = self._split(from_weather=outdoor_c)
        self.sun = self._split(from_weather=sun_w_m2)
        self.power = {load.name: self._split(inputs.measured_w.get(load.name, NOTHING)) for load in site.load}
        for pv in site.pv:
            self.power[pv.name] = self._split(
                inputs.measured_w.get(pv.name, NOTHING),
                modelled_w(site, pv, sun_w_m2, not len(inputs.ghi_w_m2), outdoor_c),
                inputs.pv_forecast_w.get(pv.name, NOTHING),
            )

    def _bridged(self, series: Series) -> Series:
        return bridged(series) if self._perfect else series

    def _split(
        self, measured: Series = NOTHING, from_weather: Series = NOTHING, forecast: Series = NOTHING
    ) -> Sources:
        measured = self._bridged(measured)
        if self._live_weather:
            forecast = forecast.filled_from(from_weather)
        else:
            measured = measured.filled_from(from_weather)
        return Sources(measured.filled_from(forecast)) if self._perfect else Sources(measured, forecast)
