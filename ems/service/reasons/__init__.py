"""Puts figures to each asset's reason, and keeps it from contradicting the meters.

A controller says which rule decided. The figures come from the plan that was in force at that moment.
"""

import logging
from dataclasses import replace

import numpy as np

from ems.control.context import ControlContext
from ems.control.record import AssetView, CycleRecord, Reason
from ems.service.reasons.case import Case, watts_text
from ems.service.reasons.wording import reason_text
from ems.site import Site

log = logging.getLogger(__name__)

# A device has this long to obey, before its meter is quoted against its reason.
SETTLING_S = 60.0


class Explainer:
    def __init__(self, site: Site) -> None:
        self._site, self._assets = site, {asset.name: (asset, asset.traits) for asset in site.assets}
        self._asked_since: dict[str, tuple[float, float]] = {}
        """By asset: the sign of its decided power, and since when that has held."""

    def explained(self, record: CycleRecord, context: ControlContext | None) -> CycleRecord:
        if context is None:
            return record
        try:
            return replace(record, assets=tuple(self._explained(v, record, context) for v in record.assets))
        except Exception:  # wording must never fail a cycle
            log.exception("The reasons could not be given their figures")
            return record

    def _explained(self, view: AssetView, record: CycleRecord, context: ControlContext) -> AssetView:
        asset, traits = self._assets[view.name]
        case = Case(self._site, asset, traits, view, record, context)
        if not case.on_solar:
            view = _without_surplus(view, Reason.CHARGING if traits.storage else Reason.PLAN_ON)
            case = replace(case, view=view)
        return replace(view, reason_text=view.reason_text or self._disobedience(case) or reason_text(case))

    def _disobedience(self, case: Case) -> str | None:
        view, now_s = case.view, case.record.time_s
        asked_w = case.decided_w if view.setpoint_w and case.traits.controlled and not view.laptops else 0.0
        sign = float(np.sign(asked_w)) if abs(asked_w) > 0.05 * case.traits.rating_w else 0.0
        last_sign, since_s = self._asked_since.get(view.name, (0.0, now_s))
        since_s = min(since_s, now_s) if sign == last_sign else now_s
        self._asked_since[view.name] = sign, since_s
        if sign and view.metered and now_s - since_s >= SETTLING_S and view.power_w / asked_w < 0.02:
            verb = "supply" if asked_w < 0 else "draw"
            return (
                f"Asked to {verb} {watts_text(abs(asked_w))}, but its meter shows {watts_text(view.power_w)}"
            )
        return None


def _without_surplus(view: AssetView, instead: Reason) -> AssetView:
    """Dispatch calls any spare power a surplus, even a battery's at night."""
    if (members := view.laptops) and (members.reason == Reason.SURPLUS).any():
        reasons = np.where(members.reason == Reason.SURPLUS, instead, members.reason)
        view = replace(view, laptops=replace(members, reason=reasons))
    return replace(view, reason=instead) if view.reason == Reason.SURPLUS else view
