"""Whether a feeder's meter agrees with the meters of the assets behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp, inf

from ems.control.checks.blame import Onset, likeliest_asset
from ems.control.checks.doubt import watts
from ems.control.checks.look import Look
from ems.control.checks.meter import AssetMeter, Meter
from ems.control.checks.misses import CONCLUSIVE, Misses
from ems.control.checks.proportion import Proportion
from ems.control.checks.steps import StepTest
from ems.control.checks.witnesses import Witnesses
from ems.control.context import ControlContext
from ems.series import DAY_S, HOUR_S

# Meters are read at different moments, so a disagreement must last: briefly if it is large.
LARGE_S, SMALL_S, LEAST_LOOKS = 60.0, 300.0, 4
# Power that no asset accounts for is usually a load. It is suspect only where the meters mostly add up.
SURPLUS_W, SURPLUS_S, BALANCED_SHARE, ACCEPTED_S = 200.0, 600.0, 0.7, 3 * HOUR_S
SMOOTHING_S, GROWTH_W = 120.0, 30.0
# No fuse would carry this many times its limit. The least is for limits that only steer control.
OVER_LIMIT, LEAST_LIMIT_W = 3.0, 3000.0
FEEDER_STEADY_S, ASSET_STEADY_S, MOVED_W, MOVES = 90.0, 1800.0, 50.0, 3


@dataclass
class _Disagreement:
    sign: int
    """Negative if the feeder's meter shows less than the assets', and positive if it shows more."""
    since_s: float
    metered: int
    """How many assets had a reading as it began, with those whose meters were doubted."""
    looks: int = 0
    tolerances: float = 0.0
    """Its size, summed over those looks."""
    mirrored: int = 0
    """At how many of them the feeder's reading would have fitted with its sign turned round."""
    highest_w: float = -inf
    grown_s: float = -inf
    suspect: AssetMeter | None = None
    """The asset's meter that the latest looks have had a strong case against."""
    suspect_since_s: float = inf
    proportion: Proportion = field(default_factory=Proportion)


class Agreement:
    def __init__(self, total: Meter, meters: Sequence[AssetMeter], limit_w: float) -> None:
        self.total, self.meters, self._limit_w = total, meters, max(limit_w, LEAST_LIMIT_W)
        self._all_meters, self._review_order = (total, *meters), (*meters, total)
        self._name = "the grid meter" if total.owner == "grid" else total.doubt.label
        self.look: Look | None = None
        """The latest."""
        self.steps = StepTest(total, meters, self._name)
        self.witnesses = Witnesses(meters)
        self._open: _Disagreement | None = None
        self._onset, self._misses = Onset(), Misses()
        self._smooth_w = self._usual_w = self._balanced_s = self._watched_s = 0.0
        self._anchors: dict[Meter, tuple[float, Look, int]] = {}
        """For a meter that keeps one value: since when, the look to compare with, and the moves since."""

    @property
    def unsettled(self) -> bool:
        return self._open is not None

    def bears_out(self, off_w: float) -> bool:
        """Whether the meters add up too well for one of them to be that far off."""
        comparable = self.total.value_w is not None and not self.total.withheld and self._adds_up
        return comparable and abs(self.witnesses.rest_w) < abs(off_w) / 3

    @property
    def look_again_s(self) -> float:
        found, look = self._open, self.look
        pending = found and look and found.sign < 0 and found.tolerances > 2 * found.looks
        return look.time_s + LARGE_S / 3 if look and pending and not self.total.withheld else inf

    @property
    def _doubted(self) -> int:
        return sum(meter.doubt.cause is not None for meter in self.meters)

    @property
    def _adds_up(self) -> bool:
        return self._balanced_s > max(BALANCED_SHARE * self._watched_s, LARGE_S)

    def update(self, context: ControlContext) -> None:
        before, total, now_s = self.look, self.total, context.now_s
        if total.value_w is None:
            if before and abs(now_s - before.time_s) > SURPLUS_S:
                self.witnesses.forget()
            return
        self.look = look = Look(now_s, total.value_w, self.meters)
        was_doubted = total.doubt.cause is not None
        most_w = OVER_LIMIT * self._limit_w
        if look.rest_w > most_w or (
            look.total_w < -most_w and look.total_w < sum(m.least_w for m in self.meters) - most_w
        ):
            total.drop(now_s, f"reads {watts(look.total_w)}, far beyond the limit. Check its scale.")
        seconds = min(max(now_s - before.time_s, 0.0), HOUR_S) if before else 0.0
        self._smooth_w += (look.rest_w - self._smooth_w) * (1 - exp(-seconds / SMOOTHING_S))
        if before:
            self._check_misses(before, look)
        self._check_sum(look, before, seconds, context)
        self._check_witnesses(look, seconds, context)
        self._check_frozen(look)
        self.steps.update(look, context)
        if total.doubt.cause and not was_doubted:
            self._acquit_assets()
        self._review(look)

    def _check_misses(self, before: Look, look: Look) -> None:
        self._misses.note(before, look)
        if not self._misses.point_to_feeder(look.time_s):
            return
        if self.steps.is_regulated:
            self._misses.forget()
        elif self._misses.point_to_feeder(look.time_s, CONCLUSIVE):
            self._accuse_total(
                look.time_s, f"does not show the changes that the assets' meters do. {_ADVICE}"
            )

    def _check_witnesses(self, look: Look, seconds: float, context: ControlContext) -> None:
        if self.total.doubt.cause:
            self.witnesses.forget()
        elif not self.total.dropped:
            meter = self.witnesses.outvoted(look, seconds, self._adds_up, context)
            if meter and not self._misses.point_to_feeder(look.time_s):
                self._accuse_asset(meter, self.witnesses.rest_w, look.time_s)

    def _check_sum(self, look: Look, before: Look | None, seconds: float, context: ControlContext) -> None:
        # A surplus that has begun goes on through the dips of a load that varies.
        rest_w = max(look.rest_w, self._smooth_w) if self._open and self._open.sign > 0 else look.rest_w
        adds_up = self._adds_up
        surplus = adds_up and rest_w > look.tolerance_w + look.unsure_w / 2 + SURPLUS_W / 4
        sign, found = -1 if look.most_rest_w < -look.tolerance_w else int(surplus), self._open
        # A missing reading may only hide a disagreement. One that has come to be doubted explains it.
        if found and sign != found.sign and (sign or look.metered + self._doubted >= found.metered):
            self._open = found = None
        balanced = abs(look.rest_w) < look.tolerance_w + look.unsure_w / 2
        if not sign and not found and (balanced or not adds_up):
            if self._onset.size_w:
                self._onset = Onset()
            self._usual_w += (look.rest_w - self._usual_w) * (1 - exp(-seconds / SMALL_S))
        elif before:
            self._onset.note(before, look, self.meters)
        if not (self.total.withheld or (found and look.time_s - found.since_s < ACCEPTED_S)):
            kept = 1 - seconds / DAY_S
            self._balanced_s = kept * self._balanced_s + seconds * balanced
            self._watched_s = kept * self._watched_s + seconds * (balanced or not self._adds_up or sign > 0)
        if not sign:
            return
        self._open = found = found or _Disagreement(sign, look.time_s, look.metered + self._doubted)
        found.looks += 1
        found.proportion.note(look)
        mirrored_w = look.rest_w - 2 * look.total_w - self._usual_w
        found.mirrored += abs(mirrored_w) < look.tolerance_w + look.unsure_w / 2 < abs(look.total_w)
        found.tolerances -= look.most_rest_w / look.tolerance_w if sign < 0 else 0.0
        if self._smooth_w > found.highest_w + GROWTH_W:
            found.highest_w, found.grown_s = self._smooth_w, look.time_s
        needed_s = SURPLUS_S if sign > 0 else LARGE_S if found.tolerances > 2 * found.looks else SMALL_S
        shown = sign < 0 or look.rest_w > look.tolerance_w
        if shown and found.looks >= LEAST_LOOKS and look.time_s - found.since_s >= needed_s:
            self._blame(look, found, context)

    def _blame(self, look: Look, found: _Disagreement, context: ControlContext) -> None:
        total, now_s = self.total, look.time_s
        error_w = (
            look.rest_w if found.sign > 0 else min(look.rest_w - max(self._usual_w, 0.0), look.most_rest_w)
        )
        is_reversed = found.mirrored >= 0.9 * found.looks
        suspect, strong = likeliest_asset(self.meters, look, error_w, self._onset, context)
        if suspect is None and found.sign < 0 and not total.withheld:
            # A second wrong meter may hide part of an error, so that its size no longer fits.
            suspect = next(iter(self.witnesses.disputed), None)
        if self._misses.point_to_feeder(now_s):
            suspect, strong = None, False
        if not strong or suspect is not found.suspect:
            found.suspect, found.suspect_since_s = suspect if strong else None, now_s
        # A device that lags behind its set-point for one look must not clear a feeder's meter.
        strong &= not total.doubt.cause or now_s - found.suspect_since_s >= SMALL_S
        if found.sign > 0 and not strong and error_w < look.tolerance_w + look.unsure_w / 2 + SURPLUS_W:
            return
        if total.is_steady(now_s, LARGE_S / 2) or self._is_dead(look):
            self._accuse_frozen(total, look)
        elif suspect and not (is_reversed and not strong) and (strong or not total.withheld):
            if now_s - found.since_s < SURPLUS_S and suspect.is_likely(context):
                return  # a feeder's meter that has missed a real change looks the same, until the next one
            if total.doubt.cause == "disagrees":
                total.doubt.clear()
            if not total.withheld:
                self._accuse_asset(suspect, error_w, now_s)
        elif found.sign < 0:
            cause = "Its sign is probably reversed" if look.total_w < 0 else "Its scale may be wrong"
            problem = f"shows {watts(-look.most_rest_w)} less than the assets draw, and is ignored. {cause}"
            self._accuse_total(now_s, f"{problem}, or a generator is missing from the site file.")
        elif is_reversed and self._onset.size_w > abs(look.total_w):
            self._accuse_total(now_s, f"shows an import while the assets export. {_ADVICE}")
        elif found.proportion.holds:
            self._accuse_total(
                now_s, f"shows {found.proportion.ratio:.2g} times what the assets draw. {_ADVICE}"
            )
        elif self._onset.size_w < error_w / 2 and now_s - found.grown_s < 1 < now_s - found.since_s:
            self._accuse_total(
                now_s, f"is drifting away from the assets' meters, by {watts(error_w)}. {_ADVICE}"
            )

    def _is_dead(self, look: Look) -> bool:
        """Whether the feeder's meter rests near zero, with nothing that could hold it there."""
        total = self.total
        if not total.is_still(look.time_s, LARGE_S) or self.steps.is_regulated:
            return False
        return bool(look.total_w) or total.counts_exports or look.rest_w < 0

    def _accuse_asset(self, meter: AssetMeter, error_w: float, now_s: float) -> None:
        problem = f"is {watts(abs(error_w))} off what {self._name} shows, and is the likelier to be wrong"
        meter.doubt.accuse(now_s, "disagrees", f"{problem}. {_ADVICE}")
        self._open = None
        self.witnesses.forget()

    def _accuse_total(self, now_s: float, problem: str) -> None:
        total = self.total
        if total.doubt.cause == "frozen" and total.same_since_s == now_s:
            total.doubt.clear()  # it moves again, and this new doubt may yet pass to an asset's meter
        total.doubt.accuse(now_s, "disagrees", problem)

    def _acquit_assets(self) -> None:
        """They were judged against a meter that has proved wrong."""
        for meter in self.meters:
            if meter.doubt.cause == "disagrees":
                meter.doubt.clear()

    def _check_frozen(self, look: Look) -> None:
        """A meter is frozen if it keeps exactly one value while the others show a change."""
        now_s, total = look.time_s, self.total
        for meter in self._all_meters:
            if meter.same_since_s == now_s:
                self._anchors[meter] = now_s, look, 0
                continue
            near_zero = -MOVED_W <= (meter.value_w or 0.0) <= MOVED_W
            if near_zero and not (meter is total and self._is_dead(look)):
                self._anchors[meter] = meter.same_since_s, look, 0
                continue
            if now_s - meter.same_since_s < FEEDER_STEADY_S:
                continue
            if meter is not total and now_s - meter.same_since_s < ASSET_STEADY_S:
                continue
            steady = meter.is_steady(now_s, FEEDER_STEADY_S if meter is total else ASSET_STEADY_S)
            if isinstance(meter, AssetMeter) and not (steady and meter.may_freeze and not total.withheld):
                continue
            moved_w = (
                2 * look.tolerance_w if meter is not total else look.tolerance_w if near_zero else MOVED_W
            )
            since_s, anchor, moves = self._anchors.get(meter, (inf, look, 0))
            if since_s != meter.same_since_s:
                anchor, moves = look, 0
            elif abs(_metered_change_w(look, anchor)) > moved_w:
                anchor, moves = look, moves + 1
            self._anchors[meter] = meter.same_since_s, anchor, moves
            if moves >= (1 if steady else MOVES):
                self._accuse_frozen(meter, look)

    def _accuse_frozen(self, meter: Meter, look: Look) -> None:
        problem = f"stays at {abs(meter.value_w or 0.0):g} W while the other meters move, so it is ignored."
        meter.doubt.accuse(look.time_s, "frozen", f"{problem} Restart it.")

    def _review(self, look: Look) -> None:
        """Trust returns to a doubted meter whose readings would fit again."""
        now_s, total = look.time_s, self.total
        for index, meter in enumerate(self._review_order):
            if meter.doubt.cause is None or meter.value_w is None or meter.dropped:
                continue
            if meter.doubt.cause == "frozen":
                meter.review_frozen(now_s)
                continue
            rest_w, most_rest_w = look.rest_w, look.most_rest_w
            if isinstance(meter, AssetMeter):
                rest_w += look.decided_w[index] - meter.value_w
                most_rest_w = (
                    look.most_rest_w + meter.least_w - meter.value_w if meter.least_w > -inf else rest_w
                )
            tolerance_w = (
                look.tolerance_w
                + (look.unsure_w - abs(look.decided_w[index]) if meter is not total else look.unsure_w) / 2
            )
            if most_rest_w < -look.tolerance_w and (meter is total or not total.withheld):
                meter.doubt.renew(now_s)
                continue
            fits = abs(rest_w - self._usual_w * (not self._adds_up)) < tolerance_w < abs(meter.value_w) / 2
            vouched = meter in self.steps.vouched
            if self._adds_up and meter is not total and rest_w > tolerance_w + SURPLUS_W and not vouched:
                meter.doubt.renew(now_s)
            else:
                meter.doubt.review(
                    now_s, vouched or (fits and (self._adds_up or meter.doubt.cause != "step"))
                )


_ADVICE = "It is ignored meanwhile. Check its sign, its scale and its clamp."


def _metered_change_w(look: Look, earlier: Look) -> float:
    """The change in what the meters fail to add up by."""
    pairs_w = zip(look.trusted_w, earlier.trusted_w, strict=True)
    assets_w = sum(now_w - then_w for now_w, then_w in pairs_w if now_w is not None and then_w is not None)
    return look.total_w - earlier.total_w - assets_w
