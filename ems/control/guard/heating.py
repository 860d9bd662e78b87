"""Rules for zones and tanks."""

import numpy as np

from ems.control.context import ControlContext
from ems.control.controller import Need
from ems.control.record import Reason
from ems.control.zone.controller import ZoneController
from ems.series import DAY_S, HOUR_S

# Once it heats against frost, it goes on until the zone is this much over the limit.
FROST_HYSTERESIS_K = 1.0
HOT_CYCLE_MARGIN_K = 0.2


def run_hygiene_cycle(controller: ZoneController, context: ControlContext) -> None:
    """Heat at full power once a later start would miss the hot cycle."""
    zone, response, left_s = controller.zone, controller.response, controller.hygiene.due_s - context.now_s
    if response is None or zone.tank is None or left_s >= DAY_S:
        return
    steps = int(np.clip(left_s / HOUR_S // context.hours, 1, len(response.air_c)))
    shortfall_k = np.full(steps, -np.inf)
    shortfall_k[-1] = zone.tank.hot_cycle_c + HOT_CYCLE_MARGIN_K - response.air_c[steps - 1]
    idle_steps = controller.min_rest_steps(context) if controller.running else 1
    if response.least_w(shortfall_k, response.heating_cop[:steps], zone.heat_w, idle_steps) > 0:
        controller.command(zone.heat_w, Reason.HOT_CYCLE, Need.VITAL)


def protect_from_frost(controller: ZoneController, context: ControlContext) -> None:
    """Heat if the zone is under its frost limit, or would be by the end of this step."""
    zone, response = controller.zone, controller.response
    if response is None or controller.air_c is None:
        return
    limit_c = zone.frost_c + FROST_HYSTERESIS_K * controller.thawing
    controller.thawing = bool(zone.heat_w) and min(float(response.air_c[0]), controller.air_c) < limit_c
    if controller.thawing:
        controller.command(zone.heat_w, Reason.FROST, Need.VITAL)


def hand_back_without_reading(controller: ZoneController, context: ControlContext) -> None:
    """Its own thermostat serves. Only a compressor's rest and the grid limit outrank that."""
    if controller.response is not None:
        return
    if controller.resting and not controller.was_released:
        controller.command(0.0, Reason.RESTING)
        return
    # Until its meter has seen what the thermostat does, count on full power.
    controller.power_w = controller.measured_w if controller.was_released else controller.traits.rating_w
    controller.setpoint_w, controller.reason, controller.need = None, Reason.UNKNOWN, Need.VITAL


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
