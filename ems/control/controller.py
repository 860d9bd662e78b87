"""What each kind of asset gives the cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import copysign, inf
from typing import Any, NamedTuple

from ems.control.context import BALANCED_W, ControlContext
from ems.control.plant import Commands, Snapshot
from ems.control.record import AssetView, BilledSession, Reason
from ems.models.thermal import Envelope
from ems.series import Floats
from ems.site import Site
from ems.site.asset import Asset, SafeState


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


SHEDDING = (Reason.SHED, Reason.PEAK, Reason.NO_METER)


class Decision(NamedTuple):
    setpoint_w: float
    reason: Reason
    need: Need = Need.OPTIONAL


class HeatBalance(NamedTuple):
    """What has acted on a room or a tank since the last cycle, by its model."""

    envelope: Envelope
    nodes_c: Floats | None
    """As estimated at the last cycle."""
    around_c: float
    gain_w: float
    heat_w: tuple[float, float]
    """The least and the most that its heating gave. Cooling is negative."""
    band_c: tuple[float, float]
    """Where its temperature is likely to be, under any control."""
    fastest_k_per_h: float


@dataclass(frozen=True)
class Setup:
    """What a controller is made with, beside its asset."""

    site: Site
    switching: bool = True
    """False in a dry run: outlets are then taken to stay on, whatever is decided."""
    from_site_file: bool = False
    """A simulation starts as the site file says, so what a live site would have to assume is known."""
    checked: bool = True
    """False believes every reading and every command. It is for measuring what the checks cost."""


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
    takes_watts = True
    """False where its own control chooses the power, so that `setpoint_w` is only what is expected."""
    guarded = True
    """False exempts it from the guard's rules for single assets. Only the baselines do that."""
    missed_wh = 0.0
    """Energy that was not delivered by its deadlines, since the start."""
    mean_w: float | None = None
    """What it drew on average since the last cycle, by its meter if it has one. None after a gap."""
    commanded_w: float | None = None
    """The set-point that was last sent."""
    stuck_w: float | None = None
    """What it draws while it does not obey. The checks set this, and clear it when it obeys again."""
    stuck_low = False
    """Whether it is a source that is stuck under its ceiling, and not over it."""
    held: bool | None = None
    """Whether an operator holds it on or off."""
    lacks_readings = False
    """Whether a reading that its dispatch needs is missing. The guard then puts it into its safe state."""
    left_alone = False
    """Whether it is sent no command, as its safe state is to stay as it is."""
    phase_shares: Floats | None = None
    """How its power divides among the grid's three phases, if that varies. It then needs a `shed_phase`."""
    decision_due_s = inf
    """From then on it wants a new decision, without waiting for the next cycle."""
    _safe = _was_safe = False
    _kept_w: float | None = None

    def __init__(self, asset: Asset, setup: Setup) -> None:
        self.name, self.kind, self.traits = asset.name, asset.kind, asset.traits
        self.least_w = self.traits.least_w
        """It goes off rather than run under this."""

    @property
    def peak_w(self) -> float:
        """The most that it may draw at any instant, as now decided."""
        return self.power_w

    @property
    def obeys(self) -> bool:
        return self.stuck_w is None

    @property
    def counted_w(self) -> float:
        """What the other decisions take it to draw."""
        return self.power_w if self.stuck_w is None else self.stuck_w

    @property
    def was_shed(self) -> bool:
        return self.reason in SHEDDING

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

    def look(self, snapshot: Snapshot, context: ControlContext) -> None:
        """At each look of the fast loop, for an asset that must notice changes between cycles."""

    def take_sessions(self) -> list[BilledSession]:
        """Those that have ended since the last call."""
        return []

    def expected_w(self, context: ControlContext) -> float:
        """What the assets that are dispatched before it should expect it to draw."""
        return 0.0

    def begin_decision(self) -> None:
        self._was_safe, self._safe, self.held, self.left_alone = self._safe, False, None, False

    def dispatch(self, context: ControlContext, surplus_w: float) -> None:
        """Follow the plan, or the rule with none. `surplus_w` would be exported if it drew nothing."""
        raise NotImplementedError

    def command(self, setpoint_w: float, reason: Reason, need: Need = Need.OPTIONAL) -> None:
        self.setpoint_w, self.power_w, self.reason, self.need = setpoint_w, abs(setpoint_w), reason, need
        self.left_alone = False

    def take_safe_state(self, state: SafeState | None = None) -> None:
        state, need = state or self.traits.safe_state, Need.VITAL if self.traits.comfort else Need.WANTED
        self._safe, self._kept_w = True, self._kept_w if self._was_safe else self.commanded_w
        setpoint_w = {"release": None, "on": self.traits.on_setpoint_w, "keep": self._kept_w}.get(state, 0.0)
        if setpoint_w is not None:
            self.command(setpoint_w, Reason.UNKNOWN, need)
            return
        # Until its meter has seen what its own control does, count on full power.
        self.power_w = self.measured_w if self.commanded_w is None else self.traits.rating_w
        self.setpoint_w, self.reason, self.need = None, Reason.UNKNOWN, need
        self.left_alone = state == "keep"

    def hold(self, target: str, on: bool) -> None:
        """An operator holds `target`, which is this asset or one of its members."""
        self.held = on
        self.command(self.traits.on_setpoint_w * on, Reason.OPERATOR, Need.WANTED)

    def overruled_by(self) -> Reason | None:
        """Why the decision goes against an operator's hold, if it does."""
        cut = self.was_shed or self.reason == Reason.TOO_HOT or self.setpoint_w == 0
        broken = cut if self.held else self.held is False and self.setpoint_w != 0
        return self.reason if broken else None

    def overruled_names(self) -> str:
        return self.name

    def complete(self, context: ControlContext, surplus_w: float) -> None:
        """For an asset with members: dispatch those that no rule has fixed."""

    def note_draw(self, drawn_w: float) -> None:
        """Between cycles, before `shed`: a cut gives no more than what it now draws."""
        self.power_w = drawn_w if self.setpoint_w is None else min(self.power_w, drawn_w)

    def shed(self, excess_w: float, up_to: Need, reason: Reason) -> None:
        """Draw that much less, unless its need is greater than `up_to`."""
        if self.setpoint_w is None and self.power_w > BALANCED_W and self.need <= up_to:
            self.command(0.0, reason, self.need)  # any other set-point would run it blindly
        elif self.setpoint_w and self.need <= up_to:
            left_w = self.power_w - excess_w
            runs_on = left_w > 0 and left_w >= self.least_w
            self.command(copysign(left_w, self.setpoint_w) if runs_on else 0.0, reason, self.need)

    def shed_phase(self, phase: int, excess_w: float, up_to: Need, reason: Reason) -> None:
        """As `shed`, on one of the grid's phases."""
        raise NotImplementedError

    def commit(self, context: ControlContext) -> None:
        """The decision stands. It is called again if the asset is shed between cycles."""

    def obedient_range_w(self) -> tuple[float, float]:
        """The least and the most that it may draw under its set-point. A load may draw less than asked."""
        if self.setpoint_w is None:
            return -inf, inf
        asked_w = abs(self.setpoint_w)
        return (
            0.0,
            inf if asked_w and asked_w >= self.traits.rating_w else 1.3 * asked_w + self.traits.standby_w,
        )

    def ask_for_response(self, surplus_w: float) -> None:
        """For a battery or an array that is stuck: a set-point that will show when it obeys again."""

    def forecast_w(self, context: ControlContext) -> float | None:
        """What it should draw now, if it is not commanded. It helps to tell which of two meters is wrong."""
        return None

    def heat_balance(self, last: ControlContext, drawn_w: tuple[float, float] | None) -> HeatBalance | None:
        """For the check of its thermometer. `drawn_w` is its least and most mean power, if that is known."""
        return None

    def add_commands(self, commands: Commands) -> None:
        if not self.left_alone:
            commands.power_w[self.name] = self.setpoint_w

    def stand_down(self, now_s: float) -> None:
        """Its devices have been put into their safe state."""
        self.setpoint_w, self.power_w, self.reason = None, self.measured_w, Reason.SAFE_MODE
        self.commanded_w = self.held = None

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
