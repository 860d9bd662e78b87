"""Charging profiles. All are at stack level 0, the only one that every charger takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from drivers.ocpp.values import stamp

TX, DEFAULT = "TxProfile", "TxDefaultProfile"
# A charger whose clock is a little slow would not apply a profile that starts now.
HEAD_START_S = 60


def profile_id(connector: int, purpose: str) -> int:
    return 2 * connector - (purpose == DEFAULT)


@dataclass(frozen=True)
class Rate:
    """How a current is written."""

    unit: str
    volts: float
    phases: int

    def period(self, start_s: float, current_a: float) -> dict[str, Any]:
        if self.unit == "A":
            return {"startPeriod": round(start_s), "limit": current_a}
        limit_w = math.floor(current_a * self.volts * self.phases + 1e-6)
        return {"startPeriod": round(start_s), "limit": limit_w, "numberPhases": self.phases}


def profile(
    connector: int,
    purpose: str,
    rate: Rate,
    now_s: float,
    limits: Sequence[tuple[float, float]],
    relative_to_s: float | None = None,
    until_s: float | None = None,
    transaction_id: int | None = None,
) -> dict[str, Any]:
    """`limits` are the times and currents of its periods. The first starts at once, whatever its time."""
    origin_s = now_s - HEAD_START_S if relative_to_s is None else relative_to_s
    periods = [
        rate.period(at_s - origin_s if index else 0, amps) for index, (at_s, amps) in enumerate(limits)
    ]
    schedule: dict[str, Any] = {"chargingRateUnit": rate.unit, "chargingSchedulePeriod": periods}
    result: dict[str, Any] = {
        "chargingProfileId": profile_id(connector, purpose),
        "stackLevel": 0,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute" if relative_to_s is None else "Relative",
        "chargingSchedule": schedule,
    }
    if relative_to_s is None:
        schedule["startSchedule"] = stamp(origin_s)
    if until_s is not None:
        # Either ends it, so one that a charger ignores does no harm.
        schedule["duration"], result["validTo"] = max(round(until_s - origin_s), 1), stamp(until_s)
    if transaction_id is not None:
        result["transactionId"] = transaction_id
    return result
