"""Rules that hold the limits of the grid connection, and of each circuit and phase."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf

from ems.control.balance import Balance
from ems.control.context import ControlContext
from ems.control.controller import Controller, Need
from ems.control.limits import Feeder
from ems.control.record import Reason

TOLERANCE_W = 1e-3
# Without a feeder's meter, whatever can wait leaves this share of the limit to loads that nothing sees.
UNSEEN_SHARE = 0.6


@dataclass(frozen=True)
class Demand:
    """The loads that can be shed, as dispatched, and one feeder that they may be on."""

    feeder: Feeder
    loads: Sequence[Controller]
    fixed_w: float
    """The net of all else on the feeder, with the batteries discharging as hard as they can."""
    discharge_w: float = 0.0
    """How much of that the batteries give."""

    def shed_to(self, limit_w: float, up_to: Need, reason: Reason, loads: Iterable[Controller]) -> None:
        feeder = self.feeder
        for load in sorted(filter(feeder.share, loads), key=_shed_order) if limit_w < inf else ():
            excess_w = self.fixed_w + feeder.total_w(self.loads, "peak_w") - limit_w
            if excess_w <= TOLERANCE_W:
                break
            if feeder.phase is not None and load.phase_shares is not None:
                load.shed_phase(feeder.phase, excess_w, up_to, reason)
            else:
                load.shed(excess_w / feeder.share(load), up_to, reason)


def _shed_order(load: Controller) -> tuple[int, int, bool]:
    return load.traits.priority, load.traits.shed_rank or 0, load.running


def _unseen_w(feeder: Feeder) -> float:
    return max(feeder.highest_unmetered_w, UNSEEN_SHARE * feeder.limits.hard_import_w)


def fall_back_without_meter(demand: Demand, context: ControlContext) -> None:
    """What can wait leaves much of the limit free. The rest allows for the most that was lately unmetered."""
    feeder, limit_w = demand.feeder, demand.feeder.limits.hard_import_w
    if not feeder.meter_lost or limit_w == inf:
        return
    cautious_w = limit_w - _unseen_w(feeder) - demand.discharge_w
    demand.shed_to(cautious_w, Need.OPTIONAL, Reason.NO_METER, demand.loads)
    demand.shed_to(cautious_w, Need.WANTED, Reason.NO_METER, (c for c in demand.loads if c.traits.deferrable))
    demand.shed_to(limit_w - feeder.highest_unmetered_w, Need.WANTED, Reason.NO_METER, demand.loads)


def shed_loads(demand: Demand, context: ControlContext) -> None:
    """Lesser needs go first, and within each the lowest priority.

    A demand charge's level sheds optional loads. An operator's limit also sheds wanted ones, and a feeder's
    own limit even vital ones.
    """
    limits = demand.feeder.limits
    for need, limit_w in (
        (Need.OPTIONAL, limits.lowest_import_w),
        (Need.WANTED, limits.hard_import_w),
        (Need.VITAL, limits.import_w),
    ):
        reason = Reason.PEAK if limit_w < limits.hard_import_w else Reason.SHED
        demand.shed_to(limit_w, need, reason, demand.loads)


def charge_less_without_meter(balance: Balance, context: ControlContext) -> None:
    for feeder in balance.feeders:
        limit_w = feeder.limits.hard_import_w
        for battery in filter(feeder.share, balance.batteries) if feeder.meter_lost and limit_w < inf else ():
            excess_w = feeder.net_load_w + balance.storage_w(feeder) + _unseen_w(feeder) - limit_w
            if excess_w > TOLERANCE_W and battery.power_w > 0:
                power_w = max(battery.power_w - excess_w / feeder.share(battery), 0.0)
                battery.run_at(power_w, balance.surplus_w(battery), Reason.NO_METER)


def hold_with_batteries(balance: Balance, context: ControlContext) -> None:
    """Discharge against an import over its limit, and charge against an export. Inner feeders come last."""
    for feeder in reversed(balance.feeders):
        limits = feeder.limits
        for battery in filter(feeder.share, balance.batteries):
            share, net_w = feeder.share(battery), feeder.net_load_w + balance.storage_w(feeder)
            excess_import_w = net_w + feeder.margin_w - limits.lowest_import_w
            excess_export_w = feeder.unsure_w - net_w - limits.export_w
            # Curtailing may take up a surplus, but never a battery's own discharge.
            excess_export_w = max(
                excess_export_w - balance.curtailable_w(feeder),
                min(excess_export_w, -share * battery.power_w),
            )
            if excess_import_w > TOLERANCE_W:
                reason = Reason.PEAK if limits.lowest_import_w == limits.peak_w else Reason.SHED
                battery.run_at(battery.power_w - excess_import_w / share, balance.surplus_w(battery), reason)
            elif excess_export_w > TOLERANCE_W:
                battery.run_at(battery.power_w + excess_export_w / share, balance.surplus_w(battery))


def curtail_exports(balance: Balance, context: ControlContext) -> None:
    for feeder in balance.feeders if balance.arrays else ():
        balance.ceilings_w[feeder] = balance.absorbable_w(feeder) + feeder.limits.export_w - feeder.unsure_w
