"""The past of a load with `rest = true`, from that of the grid connection."""

from dataclasses import replace

import numpy as np

from ems.feeds.inputs import Inputs
from ems.forecast.coverage import bridged, irradiance_w_m2
from ems.forecast.solar import modelled_w
from ems.series import Series, aligned
from ems.site import Site
from ems.site.power import Load, Pv


def rest_load(site: Site) -> Load | None:
    """The load whose past is worked out from the grid's, if there is one."""
    unmeasured = (load for load in site.load if load.rest and not (load.series or load.generated))
    return next(unmeasured, None) if site.grid.series else None


def production_w(site: Site, inputs: Inputs, pv: Pv) -> Series:
    """As measured, or else as the weather gives it."""
    if pv.series:
        return inputs.measured_w.get(pv.name, Series.empty())
    sun_w_m2 = bridged(irradiance_w_m2(inputs))
    return modelled_w(site, pv, sun_w_m2, not len(inputs.ghi_w_m2), bridged(inputs.outdoor_c))


def with_rest(site: Site, inputs: Inputs) -> Inputs:
    """The grid's power, plus PV, less the other measured loads. It has a gap wherever one of them has."""
    rest = rest_load(site)
    if not rest or rest.name in inputs.measured_w:
        return inputs
    terms = [(1, inputs.grid_w), *((1, bridged(production_w(site, inputs, pv))) for pv in site.pv)]
    terms += [(-1, bridged(inputs.measured_w[load.name])) for load in site.load if load.series]
    start_s, end_s, powers_w = aligned([series for _, series in terms])
    rest_w = np.zeros(len(start_s))
    for (sign, _), power_w in zip(terms, powers_w, strict=True):
        rest_w += sign * power_w
    return replace(inputs, measured_w={**inputs.measured_w, rest.name: Series.of(start_s, end_s, rest_w)})
