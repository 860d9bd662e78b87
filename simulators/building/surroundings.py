"""What acts on the simulated building. It is read from the site's data, never from a forecaster."""

from functools import cached_property

import numpy as np

from ems.feeds.inputs import Inputs
from ems.models.pv import plane_irradiance_w_m2, pv_power_w
from ems.series import DAY_S, HOUR_S, Floats, Series
from ems.site import Site
from ems.site.power import Pv

LONGEST_BRIDGE_S = 2 * HOUR_S
# Where the data has nothing at all.
USUAL_OUTDOOR_C, USUAL_PANEL_AIR_C, USUAL_SPOT_PER_KWH = 10.0, 15.0, 0.10


class Surroundings:
    """Arrays have shape (rows,), and are means between `edges_s`. Nothing changes within a row."""

    def __init__(self, site: Site, inputs: Inputs, edges_s: Floats) -> None:
        self.site, self.inputs, self.edges_s = site, inputs, edges_s
        self.rows = len(edges_s) - 1
        self.span_s = float(edges_s[0]), float(edges_s[-1])

    def means(self, series: Series, default: float = 0.0) -> Floats:
        """A short gap is bridged. Beyond the data, the nearest whole day that it has is repeated."""
        if not len(series):
            return np.full(self.rows, default)
        series = _bridged(series.between(self.span_s[0] - 8 * DAY_S, self.span_s[1] + DAY_S)) or series
        values = series.mean_over(self.edges_s)
        if (missing := np.isnan(values)).any():
            middles_s = (self.edges_s[:-1] + self.edges_s[1:])[missing] / 2
            last_row = np.maximum(series.start_s.searchsorted(middles_s) - 1, 0)
            days_back = np.ceil((middles_s - series.end_s[last_row]) / DAY_S)
            row = series.start_s.searchsorted(middles_s - days_back * DAY_S, "right") - 1
            values[missing] = series.values[np.maximum(row, 0)]
        return values

    @cached_property
    def outdoor_c(self) -> Floats:
        return self.means(self.inputs.outdoor_c, USUAL_OUTDOOR_C)

    @cached_property
    def irradiance_w_m2(self) -> Floats:
        """On the horizontal, or else on the panel."""
        return np.maximum(self.means(self.inputs.ghi_w_m2 or self.inputs.poa_w_m2), 0.0)

    @cached_property
    def spot_per_kwh(self) -> Floats:
        return self.means(self.inputs.spot_per_kwh, USUAL_SPOT_PER_KWH if self.site.prices else 0.0)

    def measured_w(self, name: str) -> Floats:
        return self.means(self.inputs.measured_w.get(name, Series.empty()))

    def pv_w(self, pv: Pv) -> Floats:
        """Its measured output, else that which the weather gives, else a service's forecast."""
        inputs, nothing = self.inputs, Series.empty()
        output_w = _bridged(inputs.measured_w.get(pv.name, nothing)).filled_from(self._from_weather_w(pv))
        return np.maximum(self.means(output_w.filled_from(inputs.pv_forecast_w.get(pv.name, nothing))), 0.0)

    def _from_weather_w(self, pv: Pv) -> Series:
        inputs, place = self.inputs, self.site.site
        sun = _bridged(inputs.ghi_w_m2 or inputs.poa_w_m2)
        if pv.peak_w is None or not len(sun):
            return Series.empty()
        first_s = min(self.span_s[0], sun.end_s[-1]) - 2 * DAY_S
        sun = sun.between(first_s, max(self.span_s[1], sun.start_s[0]) + DAY_S)
        plane_w_m2 = sun.values
        if len(inputs.ghi_w_m2):
            plane_w_m2 = plane_irradiance_w_m2(
                (sun.start_s + sun.end_s) / 2,
                sun.values,
                place.latitude or 0.0,
                place.longitude or 0.0,
                pv.tilt_deg,
                pv.azimuth_deg,
            )
        air, air_c = _bridged(inputs.outdoor_c), np.full(len(sun), USUAL_PANEL_AIR_C)
        if len(air):
            row = air.end_s.searchsorted(sun.end_s, "right") - 1
            air_c = np.where((row >= 0) & (air.end_s[row] > sun.end_s - DAY_S), air.values[row], air_c)
        plane_w_m2 = np.where(sun.values > 0, plane_w_m2, 0.0)
        return sun.with_values(
            pv_power_w(pv.peak_w, plane_w_m2, air_c, system_efficiency=pv.system_efficiency)
        )


def _bridged(series: Series) -> Series:
    """Each short gap takes the mean of its two neighbours."""
    gap_s = series.start_s[1:] - series.end_s[:-1]
    row = np.flatnonzero((gap_s > 0) & (gap_s <= LONGEST_BRIDGE_S))
    bridges = Series(
        series.end_s[row], series.start_s[row + 1], (series.values[row] + series.values[row + 1]) / 2
    )
    return series.filled_from(bridges)
