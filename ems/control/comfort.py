"""Comfort bands as operators have changed them. Plans and thermostats both read the result."""

from dataclasses import replace

import numpy as np

from ems.control.orders import Away, HoldTemperature, Orders
from ems.forecast.forecast import Climate, Forecast
from ems.series import Floats
from ems.site import Site
from ems.site.asset import Comfort

# How far past a held temperature the band reaches. An on/off heater needs room to cycle.
ROOM_BAND_K, TANK_BAND_K = 1.0, 5.0
# Sun and occupants keep a room about this much warmer than outdoors, so it needs no heat above that.
BALANCE_POINT_K = 3.0


def with_ordered_comfort(forecast: Forecast, orders: Orders, site: Site) -> Forecast:
    """A held temperature outranks being away."""
    ordered: list[Away | HoldTemperature] = [each for each in orders.overrides if isinstance(each, Away)]
    ordered += [each for each in orders.overrides if isinstance(each, HoldTemperature)]
    if not ordered:
        return forecast
    climates = dict(forecast.climate)
    for asset in site.assets:
        for override in ordered if (comfort := asset.traits.comfort) else ():
            if comfort and (isinstance(override, Away) or override.target == asset.name):
                climates[asset.name] = _apply(override, climates[asset.name], comfort, forecast.edges_s[1:])
    return replace(forecast, climate=climates)


def _apply(override: Away | HoldTemperature, climate: Climate, comfort: Comfort, ends_s: Floats) -> Climate:
    if isinstance(override, Away):
        min_c = np.minimum(climate.min_c, max(override.min_c, comfort.lowest_c))
        max_c = np.maximum(climate.max_c, comfort.unoccupied_max_c)
    else:
        held_c, band_k = override.temperature_c, ROOM_BAND_K if comfort.is_room else TANK_BAND_K
        # The held temperature is the edge that the unit works against, since that is where plans stay.
        heating = comfort.heats & ((not comfort.cools) | (climate.around_c < held_c - BALANCE_POINT_K))
        min_c, max_c = np.where(heating, held_c, held_c - band_k), np.where(heating, held_c + band_k, held_c)
    during = (ends_s > override.from_s) & (ends_s < override.until_s)
    return replace(
        climate, min_c=np.where(during, min_c, climate.min_c), max_c=np.where(during, max_c, climate.max_c)
    )
