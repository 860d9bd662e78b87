"""What each kind of asset gives the cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import copysign
from typing import Any, NamedTuple

from ems.control.context import ControlContext
from ems.control.plant import Commands, Snapshot
from ems.control.record import AssetView, Reason
from ems.site import Site
from ems.site.asset import Asset


class Need(IntEnum):
    """How much a draw is needed. The guard sheds lesser needs first."""

    OPTIONAL = 0
    """It only saves money."""
    WANTED = 1
    """For comfort, a deadline or an operator."""
    VITAL = 2
    """Against frost or a flat battery."""
    EQUIPMENT = 3
    """A run that may not be interrupted. It is never shed."""


class Decision(NamedTuple):
    setpoint_w: float
    reason: Reason
    need: Need = Need.OPTIONAL


@dataclass(frozen=True)
class Setup:
    """What a controller is made with, beside its asset."""

    site: Site
    switching: bool = True
    """False in a dry run: outlets are then taken to stay on, whatever is decided."""
    from_site_file: bool = False
    """A simulation starts as the site file says, so what a live site would have to assume is known."""


class Controller:
    """One asset's estimate and dispatch. Powers are drawn from the connection, so PV's are negative.

    Each cycle calls `estimate` and `dispatch`, applies the guard's rules, calls `complete`, perhaps `shed`,
    and then `commit`. A load with one set-point needs only a `dispatch` that calls `command`.
    """

    measured_w = 0.0
    """What it drew when the snapshot was taken."""
    power_w = 0.0
    """The mean that it will draw, as now decided."""
    storage_w = 0.0
    """The part of that which goes into storage."""
    setpoint_w: float | None = None
    """None leaves it to its own control."""
    need = Need.OPTIONAL
    reason = Reason.UNCONTROLLED
    running = False
    """Whether the last decision left it on. At a limit, a load that would start yields to one that runs."""
    guarded = True
    """False exempts it from the guard's rules for single assets. Only the baselines do that."""
    missed_wh = 0.0
    """Energy that was not delivered by its deadlines, since the start."""

    def __init__(self, asset: Asset, setup: Setup) -> None:
        self.name, self.kind, self.traits = asset.name, asset.kind, asset.traits
        self.least_w = self.traits.least_w
        """It goes off rather than run under this."""

    @property
    def peak_w(self) -> float:
        """The most that it may draw at any instant, as now decided."""
        return self.power_w

    def reading_w(self, snapshot: Snapshot) -> float | None:
        """What it draws by its own meters, if they tell."""
        readings = snapshot.assets.get(self.name)
        return None if readings is None or readings.power_w is None else self.shown_w(readings.power_w)

    def shown_w(self, drawn_w: float) -> float:
        """With the sign of its meter and its view, and the other way round."""
        return 0.0 - drawn_w if self.traits.produces else drawn_w

    def stored_w(self, drawn_w: float) -> float:
        """The part of that power which goes into storage."""
        if self.traits.storage is None:
            return 0.0
        return drawn_w if self.traits.bidirectional else drawn_w - (self.power_w - self.storage_w)

    def estimate(self, snapshot: Snapshot, context: ControlContext, elapsed_h: float) -> None:
        reading_w = snapshot.assets[self.name].power_w
        self.measured_w = self.power_w if reading_w is None else reading_w

    def expected_w(self, context: ControlContext) -> float:
        """What the assets that are dispatched before it should expect it to draw."""
        return 0.0

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        """Follow the plan, or the rule with none. `surplus_w` would be exported if it drew nothing."""
        raise NotImplementedError

    def command(self, setpoint_w: float, reason: Reason, need: Need = Need.OPTIONAL) -> None:
        self.setpoint_w, self.power_w, self.reason, self.need = setpoint_w, abs(setpoint_w), reason, need

    def hold(self, target: str, on: bool) -> None:
        """An operator holds `target`, which is this asset or one of its members."""
        self.command(self.traits.on_setpoint_w * on, Reason.OPERATOR, Need.WANTED)

    def complete(self, context: ControlContext, surplus_w: float) -> None:
        """For an asset with members: dispatch those that no rule has fixed."""

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        """Draw that much less, unless its need is greater than `up_to`."""
        if self.setpoint_w and self.need <= up_to:
            left_w = self.power_w - excess_w
            runs_on = left_w > 0 and left_w >= self.least_w
            self.command(copysign(left_w, self.setpoint_w) if runs_on else 0.0, reason, self.need)

    def commit(self, context: ControlContext) -> None:
        """The decision stands."""

    def add_commands(self, commands: Commands) -> None:
        commands.power_w[self.name] = self.setpoint_w

    def stand_down(self, now_s: float) -> None:
        """Its devices have been put into their safe state."""
        self.setpoint_w, self.power_w, self.reason = None, self.measured_w, Reason.SAFE_MODE

    def state(self, context: ControlContext) -> Any:
        """What its part of the planner starts from."""

    def drifted(self, context: ControlContext) -> bool:
        """Whether it is so far from the plan that a new one is needed."""
        return False

    def alarms(self) -> dict[str, str | None]:
        """By id: a message while the alarm's cause holds, and None once it is over."""
        return {}

    def view(self) -> AssetView:
        return AssetView(self.name, self.kind, self.measured_w, self.reason, self.setpoint_w)

    def memory(self) -> dict[str, Any]:
        """What must outlive a restart, as JSON."""
        return {}

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Takes what `memory` gave."""
