"""The paper's own problem, as a yardstick for pooling: a MILP with a binary for each outlet and step.

An outlet that is on charges its laptop as fast as the charger goes, which takes a second binary for the
constant-voltage stage. Nothing limits switching.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ems.forecast.forecast import Forecast
from ems.planning.assets.fleet import linearise
from ems.planning.program import Program
from ems.series import Bools
from ems.site.storage import Fleet

NO_LIMIT_S, NO_LIMIT = 36000.0, 2**31 - 1
SHORT_PER_WH = 0.01


@dataclass(frozen=True, eq=False)
class Schedule:
    on: Bools
    """A row for each laptop, and a column for each step."""
    cost: float
    relaxed_cost: float
    """No schedule costs less."""


def best_schedule(fleet: Fleet, forecast: Forecast, end_soc: float, window: int | None = None) -> Schedule:
    """For steps of one length, an unpaid export, and a mean charge of `end_soc` at the end.

    With no `window` it is solved to the optimum, which only a small case allows. With one, that many steps
    are made whole at a time, while the later ones stay relaxed.
    """
    curve, hours, shape = fleet.curve, float(forecast.hours[0]), (fleet.count, forecast.steps)
    linear, usage = linearise(curve, fleet.load_w, fleet.soc_min, False), forecast.usage[fleet.name]
    assert linear.taper is not None
    seated = np.arange(fleet.count)[:, None] < np.round(usage.in_use)
    load_wh = hours * np.where(seated, usage.load_w, usage.idle_w)
    most_wh, share = hours * linear.max_charge_w, float(linear.taper.share(forecast.hours)[0])
    start_wh, least_wh, full_wh, end_wh = curve.wh_at([fleet.soc, fleet.soc_min, 1.0, end_soc])

    on, tapering, charged_wh, stored_wh = (cp.Variable(shape) for _ in range(4))
    bought_wh, short_wh = cp.Variable(forecast.steps), cp.Variable()
    before_wh = cp.hstack([np.full((fleet.count, 1), start_wh), stored_wh[:, :-1]])
    room_wh = share * (linear.taper.aim_wh - before_wh) / linear.charge_efficiency
    widest_wh = share * (linear.taper.aim_wh - least_wh) / linear.charge_efficiency
    drained_wh = cp.multiply(load_wh / linear.discharge_efficiency, 1 - on)
    fixed_wh = hours * (sum(forecast.load_w.values()) - sum(forecast.pv_w.values()))
    constraints = [
        *(on <= 1, tapering >= 0, tapering <= on),
        *(charged_wh >= 0, charged_wh <= most_wh * on, charged_wh <= room_wh),
        charged_wh >= most_wh * (on - tapering),
        charged_wh >= room_wh - widest_wh * (1 - tapering),
        stored_wh == before_wh + linear.charge_efficiency * charged_wh - drained_wh,
        stored_wh >= least_wh,
        *(short_wh >= 0, cp.sum(stored_wh[:, -1]) + short_wh >= fleet.count * min(end_wh, full_wh)),
        *(bought_wh >= 0, bought_wh >= fixed_wh + cp.sum(charged_wh + cp.multiply(load_wh, on), axis=0)),
    ]
    # In thousandths of the currency, which suits the solver's tolerances.
    program = Program(
        cp.Problem(
            cp.Minimize(forecast.import_price @ bought_wh + 1000 * SHORT_PER_WH * short_wh), constraints
        )
    )
    program.load({})
    program.solve(NO_LIMIT_S)
    relaxed_cost, binaries = (
        program.objective / 1000,
        np.vstack([program.columns(on), program.columns(tapering)]),
    )
    for first in range(0, forecast.steps, window or forecast.steps):
        columns = binaries[:, first : first + (window or forecast.steps)].ravel()
        if np.abs(program.x[columns] - np.round(program.x[columns])).max() > 1e-6:
            program.branch(columns, None, 0.02 if window else 1e-3, NO_LIMIT_S, 100 if window else NO_LIMIT)
        program.fix(columns, np.round(program.x[columns]), permanently=True)
    cost = float(forecast.import_price @ program.value(bought_wh)) / 1000
    return Schedule(program.value(on) > 0.5, cost, relaxed_cost)
