"""What operators have asked for. It shapes plans and dispatch, and the guard outranks it."""

from dataclasses import dataclass, replace
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from ems.series import DAY_S
from ems.site.asset import Asset
from ems.site.schema import Objective

Mode = Literal["auto", "safe"]


@dataclass(frozen=True, kw_only=True)
class Override:
    id: str
    from_s: float
    until_s: float


@dataclass(frozen=True, kw_only=True)
class ForceOutlet(Override):
    target: str
    """A switchable asset, or one of its members."""
    on: bool


@dataclass(frozen=True, kw_only=True)
class ChargeBy(Override):
    """Each laptop of the fleet has that charge at `until_s`."""

    target: str
    soc: float


@dataclass(frozen=True, kw_only=True)
class GiveEnergy(Override):
    """The session at that charger, or else the next one, gets that much more by `until_s`."""

    target: str
    energy_kwh: float


@dataclass(frozen=True, kw_only=True)
class SetReserve(Override):
    target: str
    """An asset that stores."""
    soc_min: float


@dataclass(frozen=True, kw_only=True)
class SetObjective(Override):
    objective: Objective


@dataclass(frozen=True, kw_only=True)
class LimitImport(Override):
    limit_w: float


@dataclass(frozen=True, kw_only=True)
class HoldTemperature(Override):
    target: str
    temperature_c: float


@dataclass(frozen=True, kw_only=True)
class Away(Override):
    """Nothing is heated above `min_c`, and cooling works only to the unoccupied band."""

    min_c: float


@dataclass(frozen=True, kw_only=True)
class MoveDeadline(Override):
    """The target's window that opens at `opens_s` closes at `until_s`."""

    target: str
    opens_s: float


@dataclass(frozen=True, kw_only=True)
class RunBattery(Override):
    """The battery discharges only to keep a limit."""

    target: str
    charge: bool
    """Whether it also charges as fast as the limits allow."""


@dataclass(frozen=True)
class Orders:
    mode: Mode = "auto"
    overrides: tuple[Override, ...] = ()
    """Oldest first. Where two conflict, the later wins; of two import limits, the lower."""

    def unexpired(self, now_s: float) -> "Orders":
        kept = tuple(override for override in self.overrides if override.until_s > now_s)
        return self if len(kept) == len(self.overrides) else replace(self, overrides=kept)

    def begun_by(self, begun_s: float, now_s: float) -> "Orders":
        """Those that had begun by then begin no later than `now_s`."""
        moved = (replace(o, from_s=now_s) if now_s < o.from_s <= begun_s else o for o in self.overrides)
        return replace(self, overrides=tuple(moved))

    def active(self, now_s: float) -> list[Override]:
        return [override for override in self.overrides if override.from_s <= now_s < override.until_s]

    def forced(self, target: str, now_s: float) -> bool | None:
        held = [o.on for o in self.active(now_s) if isinstance(o, ForceOutlet) and o.target == target]
        return held[-1] if held else None

    def soc_min(self, target: str, now_s: float, default: float) -> float:
        asked = [o.soc_min for o in self.active(now_s) if isinstance(o, SetReserve) and o.target == target]
        return asked[-1] if asked else default

    def objective(self, now_s: float, default: Objective) -> Objective:
        asked = [o.objective for o in self.active(now_s) if isinstance(o, SetObjective)]
        return asked[-1] if asked else default

    def import_limit_w(self, start_s: float, end_s: float) -> float:
        """The lowest limit that touches that period."""
        touching = (o for o in self.overrides if o.from_s < end_s and o.until_s > start_s)
        return min((o.limit_w for o in touching if isinstance(o, LimitImport)), default=np.inf)

    def battery_order(self, target: str, now_s: float) -> RunBattery | None:
        asked = [o for o in self.active(now_s) if isinstance(o, RunBattery) and o.target == target]
        return asked[-1] if asked else None

    def moved_window_s(self, target: str, now_s: float) -> tuple[float, float] | None:
        """A cycle that comes a moment before the deadline already counts as after it."""
        moved = [o for o in self.active(now_s + 1) if isinstance(o, MoveDeadline) and o.target == target]
        return (moved[-1].opens_s, moved[-1].until_s) if moved else None

    def next_window_s(self, asset: Asset, zone: ZoneInfo, now_s: float) -> tuple[float, float] | None:
        """The asset's present window, or else its next one, with its deadline as it stands."""
        usual_s = asset.windows_s(zone, now_s + 1, now_s + 9 * DAY_S)
        return self.moved_window_s(asset.name, now_s) or (usual_s[0] if usual_s else None)

    def deadlines(self, target: str, now_s: float) -> list[tuple[float, float]]:
        return [
            (o.until_s, o.soc) for o in self.active(now_s) if isinstance(o, ChargeBy) and o.target == target
        ]
