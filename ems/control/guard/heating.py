"""Rules for zones and tanks."""

import numpy as np

from ems.control.context import ControlContext
from ems.control.controller import Need
from ems.control.record import Reason
from ems.control.zone.controller import ZoneController
from ems.control.zone.hygiene import HOT_TOLERANCE_K
from ems.series import DAY_S, HOUR_S

# Once it heats against frost, it goes on until the zone is this much over the limit.
FROST_HYSTERESIS_K = 1.0
HOT_CYCLE_MARGIN_K = 0.2


def run_hygiene_cycle(controller: ZoneController, context: ControlContext) -> None:
    """Heat at full power once a later start would miss the hot cycle, and then keep it hot for its time."""
    zone, response, left_s = controller.zone, controller.response, controller.hygiene.due_s - context.now_s
    if response is None or zone.tank is None or not (left_s < DAY_S or controller.hygiene.under_way):
        return
    holding = controller.hygiene.under_way
    steps = 1 if holding else int(np.clip(left_s / HOUR_S // context.hours, 1, len(response.air_c)))
    shortfall_k = np.full(steps, -np.inf)
    wanted_c = zone.tank.hot_cycle_c + (-HOT_TOLERANCE_K / 2 if holding else HOT_CYCLE_MARGIN_K)
    shortfall_k[-1] = wanted_c - response.air_c[steps - 1]
    idle_steps = controller.min_rest_steps(context) if controller.running else 1
    needed_w = response.least_w(shortfall_k, response.heating_cop[:steps], zone.heat_w, idle_steps)
    if needed_w > 0:
        least_w = max(needed_w, controller.least_w, controller.setpoint_w or 0.0) if holding else np.inf
        controller.command(min(least_w, zone.heat_w), Reason.HOT_CYCLE, Need.VITAL)


def protect_from_frost(controller: ZoneController, context: ControlContext) -> None:
    """Heat if the zone is under its frost limit, or would be by the end of this step.

    With no reading it goes by the coldest that the zone may be, unless its own thermostat has it.
    """
    zone, response = controller.zone, controller.response
    if response is not None and controller.air_c is not None:
        coldest_c = min(float(response.air_c[0]), controller.air_c)
    elif controller.setpoint_w is None and not controller.left_alone:
        coldest_c = np.inf
    else:
        coldest_c = controller.coldest_c
    limit_c = zone.frost_c + FROST_HYSTERESIS_K * controller.thawing
    controller.thawing = bool(zone.heat_w) and coldest_c < limit_c
    if controller.thawing:
        controller.command(zone.heat_w, Reason.FROST, Need.VITAL)


def stop_overheating(controller: ZoneController, context: ControlContext) -> None:
    """Cut the heat to what keeps the zone under its highest allowed temperature."""
    response, setpoint_w = controller.response, controller.setpoint_w or 0.0
    if response is None or controller.air_c is None or setpoint_w <= 0:
        return
    headroom_k = controller.zone.highest_c - max(float(response.air_c[0]), controller.air_c)
    headroom_w = float(headroom_k / (response.k_per_w[0] * response.heating_cop[0]))
    if setpoint_w > headroom_w:
        controller.command(
            headroom_w if headroom_w >= controller.least_w else 0.0, Reason.TOO_HOT, controller.need
        )


def rest_before_reversing(controller: ZoneController, context: ControlContext) -> None:
    """A compressor that needs rests also takes one between heating and cooling."""
    if controller.reverses and controller.zone.min_off_minutes:
        controller.command(0.0, Reason.RESTING)
