"""A zone's dispatch: the planned power, raised to what comfort needs and cut to what the band allows."""

from dataclasses import dataclass

import numpy as np

from ems.control.controller import Decision, Need
from ems.control.record import Reason
from ems.control.zone.response import FreeResponse
from ems.series import Floats

NO_POWER_W = 1.0
HYSTERESIS_K = 0.6
OFF = Decision(0.0, Reason.PLAN_OFF)


@dataclass(frozen=True)
class Unit:
    """The heating, or the cooling, as it stands at this step. Powers are electric, and positive."""

    rating_w: float
    least_w: float
    """The least power that it runs at."""
    running: bool
    run_steps: int
    """How long it must go on, if it runs in this step."""
    rest_steps: int
    """How long it must rest, once it stops."""


def dispatch(
    response: FreeResponse, heating: Unit, cooling: Unit, planned_w: float, planned_tank_c: float | None
) -> Decision:
    """`planned_w`, like the set-point that is returned, is negative for cooling."""
    heat_w = _comfort_w(response, response.too_cold_k, response.heating_cop, heating)
    cool_w = _comfort_w(response, response.too_warm_k, response.cooling_cop, cooling)
    if heat_w > cool_w:
        signed_w = max(planned_w, heat_w)
    elif cool_w:
        signed_w = min(planned_w, -cool_w)
    else:
        signed_w = planned_w
    if abs(signed_w) < NO_POWER_W:
        return OFF

    # Pre-heating and pre-cooling stop at the far side of the comfort band.
    if signed_w > 0:
        unit, cop = heating, response.heating_cop
        shortfall_k, headroom_k = response.too_cold_k, -response.too_warm_k
        if planned_tank_c is not None:  # a tank's plan may pass the band, for its hot cycle
            headroom_k = np.maximum(headroom_k, planned_tank_c + 0.01 - response.air_c[0])
    else:
        unit, cop = cooling, response.cooling_cop
        shortfall_k, headroom_k = response.too_warm_k, -response.too_cold_k
    headroom_w = response.most_w(headroom_k, cop, 1)
    power_w = max(min(abs(signed_w), headroom_w), unit.least_w)
    setpoint_w = float(np.copysign(power_w, signed_w))

    if max(heat_w, cool_w) >= NO_POWER_W:
        # Its least power may overshoot the band, if the zone would otherwise leave it in this very step.
        fits = headroom_w >= unit.least_w or (headroom_w > 0 and shortfall_k[0] > 0)
        reason = Reason.PLAN_ON if abs(planned_w) >= power_w - NO_POWER_W else Reason.COMFORT
        return Decision(setpoint_w, reason, Need.WANTED) if fits else OFF
    rounds_up = abs(signed_w) >= unit.least_w / 2
    fits = rounds_up and response.most_w(headroom_k, cop, unit.run_steps) >= unit.least_w
    return Decision(setpoint_w, Reason.PLAN_ON) if fits else OFF


def plain(air_c: float, band_c: tuple[float, float], heating: Unit, cooling: Unit) -> Decision:
    """With no model to go by: on at the band's edge, and off a little inside it."""
    for sign, unit, inside_k in ((1, heating, air_c - band_c[0]), (-1, cooling, band_c[1] - air_c)):
        if unit.rating_w and inside_k < HYSTERESIS_K * (1.0 if unit.running else 0.4):
            # A unit that modulates eases off towards that point.
            power_w = max(unit.rating_w * min(1 - inside_k / HYSTERESIS_K, 1.0), unit.least_w)
            return Decision(sign * power_w, Reason.COMFORT, Need.WANTED)
    return OFF


def _comfort_w(response: FreeResponse, shortfall_k: Floats, cop: Floats, unit: Unit) -> float:
    """A unit that stops must then rest, so it runs on until the zone can coast for that long."""
    needed_w = response.least_w(shortfall_k, cop, unit.rating_w)
    would_stop = unit.running and unit.rest_steps > 1 and needed_w < NO_POWER_W
    if would_stop and response.least_w(shortfall_k, cop, unit.rating_w, unit.rest_steps) >= NO_POWER_W:
        return unit.least_w
    return needed_w
