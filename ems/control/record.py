"""What one cycle saw and decided, for the history, MQTT and the page."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ems.control.orders import Mode
from ems.models.sessions import Session
from ems.series import Bools, Floats, Ints, iso


class Reason(IntEnum):
    """Why an asset is in its state. Records are stored by name, in lower case."""

    UNCONTROLLED = 0
    SAFE_MODE = 1
    PLAN_ON = 2
    PLAN_OFF = 3
    CHARGING = 4
    SURPLUS = 5
    ON_BATTERY = 6
    WAITING = 7
    FULL = 8
    OPERATOR = 9
    DWELL = 10
    READY = 11
    DEADLINE = 12
    COMFORT = 13
    DONE = 14
    UNKNOWN = 15
    DOUBT = 16
    CHECKING = 17
    RESERVE = 18
    FROST = 19
    HOT_CYCLE = 20
    SHED = 21
    PEAK = 22
    RUNNING = 23
    RESTING = 24
    TOO_HOT = 25
    CURTAILED = 26
    NO_METER = 27
    STUCK = 28

    @property
    def key(self) -> str:
        return self.name.lower()

    @property
    def text(self) -> str:
        return REASON_TEXTS[self]


REASON_TEXTS = {
    Reason.UNCONTROLLED: "Left to itself",
    Reason.SAFE_MODE: "In its safe state: control is off",
    Reason.PLAN_ON: "On: the plan finds this a good time",
    Reason.PLAN_OFF: "Off: nothing is needed now",
    Reason.CHARGING: "Charging: the plan finds this a good time",
    Reason.SURPLUS: "Using spare solar power",
    Reason.ON_BATTERY: "On battery, to avoid buying power now",
    Reason.WAITING: "Waiting for sun or a lower price",
    Reason.FULL: "Full",
    Reason.OPERATOR: "Held by an operator",
    Reason.DWELL: "Unchanged, to avoid switching too often",
    Reason.READY: "Charging to be ready in time",
    Reason.DEADLINE: "Running to meet its deadline",
    Reason.COMFORT: "Keeping to the comfort band",
    Reason.DONE: "Finished, or outside its window",
    Reason.UNKNOWN: "In its safe state, because its readings or the clock cannot be trusted",
    Reason.DOUBT: "On, because plugs may have been swapped",
    Reason.CHECKING: "Off for one cycle, to check which laptop it feeds",
    Reason.RESERVE: "Charging to hold its reserve",
    Reason.FROST: "Heating against frost",
    Reason.HOT_CYCLE: "Heating for its hygiene cycle",
    Reason.SHED: "Held back by the import limit",
    Reason.PEAK: "Held back to avoid a new monthly peak",
    Reason.RUNNING: "Finishing a run that may not be interrupted",
    Reason.RESTING: "Resting between runs",
    Reason.TOO_HOT: "Off at its highest allowed temperature",
    Reason.CURTAILED: "Turned down: the power cannot be used or sold",
    Reason.NO_METER: "Held back, because the meter that guards the limit cannot be trusted",
    Reason.STUCK: "Not following its commands, so plans do not count on it",
}


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


@dataclass(frozen=True, eq=False)
class LaptopsView:
    """One element per laptop. NaN is unknown."""

    names: tuple[str, ...]
    on: Bools
    reason: Ints
    soc: Floats
    """Estimated, where a laptop has not reported."""
    outlet_w: Floats
    capacity_share: Floats
    report_s: Floats

    def to_json(self, zone: ZoneInfo) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "on": bool(self.on[index]),
                "reason": Reason(self.reason[index]).key,
                "reason_text": Reason(self.reason[index]).text,
                "soc": _number(self.soc[index]),
                "power_w": _number(self.outlet_w[index]),
                "health": _number(self.capacity_share[index]),
                "reported": iso(self.report_s[index], zone) if np.isfinite(self.report_s[index]) else None,
            }
            for index, name in enumerate(self.names)
        ]


class ChargerView(NamedTuple):
    name: str
    state: str
    """One of offline, free, waiting, charging, idle and full."""
    offered_a: float
    power_w: float
    phases: int | None
    """How many its car uses, once that has been seen."""
    arrival_s: float | None
    energy_kwh: float
    expected_kwh: float
    """What its car will probably have taken once it is full."""
    cost: float
    finish_s: float | None
    """When its car is expected to be full, or to have what was asked for."""

    def to_json(self, zone: ZoneInfo) -> dict[str, Any]:
        plain = {key: value for key, value in self._asdict().items() if not key.endswith("_s")}
        times_s = {"arrival": self.arrival_s, "expected_finish": self.finish_s}
        return plain | {
            key: None if time_s is None else iso(round(time_s), zone) for key, time_s in times_s.items()
        }


class BilledSession(NamedTuple):
    asset: str
    session: Session
    delivered_kwh: float
    cost: float


@dataclass(frozen=True, eq=False)
class AssetView:
    name: str
    kind: str
    power_w: float
    """Measured before the decision, or estimated where there is no meter. PV is positive."""
    reason: Reason
    setpoint_w: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    laptops: LaptopsView | None = None
    metered: bool = False
    """Whether `power_w` is a trusted reading."""
    decided_w: float | None = None
    """The mean power that the decision should bring, with the sign of `power_w`."""
    reason_text: str | None = None
    """In place of the reason's own text."""
    chargers: tuple[ChargerView, ...] = ()


@dataclass(frozen=True)
class Flows:
    """The building's powers at one instant: grid = load + storage - pv."""

    pv_w: float
    load_w: float
    storage_w: float
    grid_w: float
    estimated: frozenset[str] = frozenset()
    """Those of "pv", "load", "storage" and "grid" that no trusted meter gives."""


@dataclass(frozen=True, kw_only=True)
class Energy:
    """Between two cycles. Opposite flows are summed look by look, and are not netted."""

    start_s: float
    end_s: float
    import_wh: float
    export_wh: float
    pv_wh: float
    load_wh: float
    charge_wh: float
    discharge_wh: float
    asset_wh: Mapping[str, float]
    """With the sign of `AssetView.power_w`."""
    stored_wh: Mapping[str, float]
    """The part of `asset_wh` that went into storage."""
    grid_metered_s: float
    """How much of the time a trusted grid meter covered."""


@dataclass(frozen=True, eq=False)
class CycleRecord:
    """`pv_w`, `load_w`, `storage_w` and `grid_w` are the decision: what is expected until the next cycle."""

    time_s: float
    mode: Mode
    following: Literal["plan", "rule", "nothing"]
    pv_w: float
    load_w: float
    storage_w: float
    measured_grid_w: float | None
    import_price: float
    export_price: float
    price_estimated: bool
    assets: tuple[AssetView, ...]
    measured: Flows
    energy: Energy | None = None
    """Since the last cycle. None at the first, and after a gap or a jump of the clock."""
    sessions: tuple[BilledSession, ...] = ()
    """The cars that have left since the last cycle."""

    @cached_property
    def grid_w(self) -> float:
        return self.load_w + self.storage_w - self.pv_w

    def to_json(self, zone: ZoneInfo) -> dict[str, Any]:
        flows = ("pv_w", "load_w", "storage_w", "grid_w")
        others = ("measured_grid_w", "import_price", "export_price", "price_estimated")
        assets = [
            {
                key: getattr(view, key)
                for key in (
                    "name",
                    "kind",
                    "power_w",
                    "metered",
                    "decided_w",
                    "setpoint_w",
                    "soc",
                    "temperature_c",
                )
            }
            | {"reason": view.reason.key, "reason_text": view.reason_text or view.reason.text}
            | ({"laptops": view.laptops.to_json(zone)} if view.laptops else {})
            | ({"chargers": [one.to_json(zone) for one in view.chargers]} if view.chargers else {})
            for view in self.assets
        ]
        return {
            "time": iso(self.time_s, zone),
            "mode": self.mode,
            "following": self.following,
            **{name: getattr(self.measured, name) for name in flows},
            "estimated": sorted(self.measured.estimated),
            "decided": {name: getattr(self, name) for name in flows},
            **{name: getattr(self, name) for name in others},
            "assets": assets,
        }
