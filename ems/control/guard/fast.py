"""The guard between cycles: it sheds loads on what a feeder's meter shows, and says when they may return."""

from collections.abc import Collection, Mapping, Sequence
from math import inf

from ems.control import guard
from ems.control.assets.battery import BatteryController
from ems.control.context import ControlContext
from ems.control.controller import Controller
from ems.control.guard.limits import Demand
from ems.control.limits import Feeder

# An excess over this share of a limit is acted on at once. A smaller one may be noise, and must last.
CLEAR_EXCESS, LEAST_EXCESS, LASTING_S = 0.03, 0.005, 15.0
# A demand charge is on energy, so there is time to see whether an excess passes.
PEAK_LASTING_S = 30.0
# Devices get this long to follow. After that, more is shed, and the batteries are not counted on.
RESPONSE_S = 8.0
# Shed loads return once there has been room for this long. It doubles each time that they are shed again.
FIRST_HOLD_S, LONGEST_HOLD_S, CALM_S = 60.0, 960.0, 1800.0
ROOM_SHARE = 0.05


class FastGuard:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.look_again_s = inf
        """When it needs a look, even if nothing changes."""
        self._over_since_s = self._room_since_s = inf
        self._acted_s = self._shed_s = -inf
        self._overload_seen_s = -inf
        """When the demand that had loads shed was last seen."""
        self._rounds = 0
        """How often it has acted on the present excess."""
        self._handled_w = 0.0
        """The flow that it last acted on."""
        self._hold_s = FIRST_HOLD_S
        self._base_w = inf
        """What all but the batteries and the sheddable loads drew, when the loads were last decided."""
        self._held_fixed_w = -inf
        self._flow_to_hold_w: float | None = None
        """The flow that `shed` is to bring down to the limit. None if there is nothing to shed."""
        self._present_base_w = 0.0
        self._just_cut: dict[Controller, float] = {}
        """For each load that the last round cut, the draw under which it has given way."""
        self._unresponsive: set[Controller] = set()
        """Loads whose cutting did nothing against the present excess."""

    def decided(self, base_w: float) -> None:
        self._base_w, self._room_since_s = base_w, inf

    def held_fixed_w(self, now_s: float) -> float:
        """A cycle that comes soon after a shedding must allow for the same demand, or loads would flap."""
        return self._held_fixed_w if 0 <= now_s - self._overload_seen_s < self._hold_s else -inf

    def forget_recent(self, now_s: float) -> None:
        """The meter has proved wrong, so the demand that had loads shed may never have been there."""
        self._overload_seen_s = -inf
        self.feeder.forget_recent(now_s)

    def may_restore(self, now_s: float) -> bool:
        return self.feeder.limits.lowest_import_w < inf and now_s - self._room_since_s >= self._hold_s

    def is_clearly_over(self, flow_w: float) -> bool:
        return flow_w > self.feeder.limits.hard_import_w * (1 + CLEAR_EXCESS) + 1

    def look(
        self,
        flow_w: float,
        drawn_w: Mapping[Controller, float],
        metered: Collection[Controller],
        loads: Sequence[Controller],
        batteries: Sequence[BatteryController],
        context: ControlContext,
    ) -> bool:
        """Whether the flow is so far over a limit, or has been for so long, that it calls for action."""
        feeder, now_s = self.feeder, context.now_s
        limit_w, self._flow_to_hold_w = feeder.limits.lowest_import_w, None
        self._watch_for_room(drawn_w, loads, now_s)
        if not self._is_excess_due(flow_w, now_s):
            return False

        if not self._rounds or abs(now_s - self._acted_s) >= RESPONSE_S:
            # A new round. The batteries come first, and only once: later they have given what they will.
            room_w = sum(feeder.share(b) * max(drawn_w[b] - b.power_limits_w[0], 0.0) for b in batteries)
            self._flow_to_hold_w = flow_w if self._rounds else flow_w - room_w
            if flow_w > (self._handled_w + limit_w) / 2:
                # The last round took off under half of the excess. Another load may have risen meanwhile,
                # so a load's own meter has the last word.
                cut_w = self._just_cut.items()
                self._unresponsive.update(c for c, w in cut_w if c not in metered or drawn_w[c] > w)
            self._just_cut = {}
            self._rounds, self._acted_s, self._handled_w = self._rounds + 1, now_s, flow_w
        elif flow_w > self._handled_w + CLEAR_EXCESS * limit_w:
            # The last round's cuts are still under way, so only the rise since then is shed.
            self._flow_to_hold_w, self._handled_w = limit_w + flow_w - self._handled_w, flow_w
        if self._rounds <= len(loads) + 1:
            self.look_again_s = self._acted_s + RESPONSE_S
        return self._flow_to_hold_w is not None

    def _watch_for_room(
        self, drawn_w: Mapping[Controller, float], loads: Sequence[Controller], now_s: float
    ) -> None:
        """Notes since when the demand that had loads shed has been gone, or that it is still there."""
        feeder = self.feeder
        self._present_base_w = feeder.net_load_w - sum(feeder.share(load) * drawn_w[load] for load in loads)
        has_room = self._present_base_w < self._base_w - ROOM_SHARE * feeder.limits.lowest_import_w
        waiting = has_room and any(load.was_shed for load in loads)
        if not has_room and self.held_fixed_w(now_s) > -inf and now_s - self._shed_s < CALM_S:
            self._overload_seen_s = now_s
        self._room_since_s = min(self._room_since_s, now_s) if waiting else inf
        self.look_again_s = self._room_since_s + self._hold_s

    def _is_excess_due(self, flow_w: float, now_s: float) -> bool:
        """A clear excess is due at once, and a small one once it has lasted. No excess resets the rounds."""
        limits = self.feeder.limits
        if flow_w <= limits.lowest_import_w * (1 + LEAST_EXCESS) + 1:
            self._over_since_s, self._rounds, self._just_cut, self._unresponsive = inf, 0, {}, set()
            return False
        self._over_since_s = min(self._over_since_s, now_s)
        due_s = self._over_since_s + (LASTING_S if flow_w > limits.hard_import_w else PEAK_LASTING_S)
        if not self.is_clearly_over(flow_w) and now_s < due_s:
            self.look_again_s = due_s
            return False
        return True

    def shed(
        self, drawn_w: Mapping[Controller, float], loads: Sequence[Controller], context: ControlContext
    ) -> bool:
        """Acts on the last look. True if a load was cut."""
        feeder, now_s = self.feeder, context.now_s
        if self._flow_to_hold_w is None:
            return False
        # Cutting a load that draws nothing would give nothing, and one that draws less gives only that.
        drawing = [load for load in loads if feeder.share(load) and drawn_w[load] > load.traits.standby_w]
        # Once no other is left, those that seemed deaf are asked again.
        drawing = [load for load in drawing if load not in self._unresponsive] or drawing
        for load in drawing:
            load.note_draw(drawn_w[load])
        before_w = [load.peak_w for load in drawing]
        fixed_w = self._flow_to_hold_w - feeder.total_w(drawing, "peak_w")
        guard.apply(Demand(feeder, drawing, fixed_w), context)
        cut = [load for load, peak_w in zip(drawing, before_w, strict=True) if load.peak_w < peak_w]
        for load in cut:
            load.commit(context)
        if cut:
            self._just_cut |= {load: (drawn_w[load] + load.power_w) / 2 for load in cut}
            if self._rounds == 1 and self.held_fixed_w(now_s) == -inf:
                again = now_s - self._overload_seen_s < self._hold_s + CALM_S
                self._hold_s = min(2 * self._hold_s, LONGEST_HOLD_S) if again else FIRST_HOLD_S
            self._shed_s, self._overload_seen_s, self._held_fixed_w = now_s, now_s, fixed_w
            self.decided(self._present_base_w)
        return bool(cut)
