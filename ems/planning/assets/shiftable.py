"""Loads that need energy by a deadline, or one uninterrupted run, in each of their windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.planning.part import NEGLIGIBLE_KWH, Binaries, Block, Params, Part, PlanContext, Solution, previous
from ems.planning.plan import AssetPlan, Breach
from ems.planning.weights import TIE_BREAK_PER_KWH
from ems.series import HOUR_S, Floats
from ems.site.shiftable import Shiftable

# Under an import limit, a load that nobody forecast can take the room. This leaves time to catch up.
DEADLINE_MARGIN_S = 1800.0


@dataclass(frozen=True)
class ShiftableState:
    done_wh: float = 0.0
    """In the window that is open now."""
    running: bool = False
    since_s: float = -np.inf
    """When it last started or stopped."""
    moved_window_s: tuple[float, float] | None = None
    """A window whose deadline an operator has moved."""


def _ceil(amount: Floats | float) -> Floats:
    """Rounds up, ignoring floating-point noise."""
    return np.ceil(np.asarray(amount) - 1e-6)


def _trailing_sum(steps: int, length: int) -> sparse.csr_array:
    """Each row adds up that step and the ones just before it."""
    length = min(max(length, 1), steps)
    return sparse.csr_array(sparse.diags([1.0] * length, -np.arange(length), shape=(steps, steps)))


class WindowedPart(Part):
    """What both kinds share. Steps are equal, and a load uses only those that lie wholly in a window.

    `_in_window` has shape (windows, steps). What is left to do, and each deadline, have shape (windows,).
    """

    def __init__(self, context: PlanContext, load: Shiftable) -> None:
        self._context, self._load = context, load
        edges_s, self._step_s = context.edges_s, context.site.step_s
        self._state = context.request.states.get(load.name) or ShiftableState()
        windows_s = load.windows_s(context.site.tz, edges_s[0], edges_s[-1])
        if (moved_s := self._state.moved_window_s) and moved_s[0] < edges_s[-1]:
            windows_s = sorted([moved_s, *(window for window in windows_s if window[0] != moved_s[0])])
        # Spare empty windows keep the shapes the same from one plan to the next.
        spare = len(load.windows) * (int((edges_s[-1] - edges_s[0]) / HOUR_S) // 23 + 2) - len(windows_s)
        opens_s, self._closes_s = np.array([*windows_s, *[(0.0, 0.0)] * max(spare, 1)]).T
        self._in_window = (edges_s[:-1] >= opens_s[:, None] - 1) & (
            edges_s[1:] <= self._closes_s[:, None] + 1
        )
        self._opens_s = opens_s
        self._open_now = (opens_s <= edges_s[0] + 1) & (self._closes_s > edges_s[0])
        self._beyond_horizon_s = np.maximum(self._closes_s - edges_s[-1], 0.0) // self._step_s * self._step_s
        self._left_kwh = (
            (self._closes_s > 0) * np.maximum(load.need_wh - self._state.done_wh * self._open_now, 0) / 1000
        )
        self._step_kwh = load.power_w * self._step_s / HOUR_S / 1000
        self._full_kwh = load.power_w * context.hours / 1000
        self._held_on, self._held_off = context.request.forced.get(load.name, (0 * context.hours,) * 2)
        self._dwelling = edges_s[:-1] < self._state.since_s - 1 + 60 * (
            load.min_on_minutes if self._state.running else load.min_off_minutes
        )
        self.max_kwh = self._full_kwh * np.maximum(self._in_window.any(axis=0), self._held_on)
        # Of equally cheap times it takes the first: waiting would only put the deadline at risk.
        self._delay_per_kwh = 2 * TIE_BREAK_PER_KWH * np.linspace(0, 1, len(context.hours))
        limited = any(np.isfinite(node.import_w) for node in context.site.limit_tree().path(load.name))
        if limited and not context.relaxed:
            late = self._in_window & (edges_s[1:] > self._closes_s[:, None] - DEADLINE_MARGIN_S + 1)
            self._delay_per_kwh += context.weights.terminal * late.any(axis=0)

    def _plan(self, kwh: Floats, missed_kwh: Floats) -> dict[str, AssetPlan]:
        name, power_w = self._load.name, kwh * 1000 / self._context.hours
        breaches = tuple(
            Breach("deadline", name, float(closes_s), float(missed), "kWh")
            for closes_s, missed in zip(self._closes_s, missed_kwh, strict=True)
            if missed > 100 * NEGLIGIBLE_KWH
        )
        return {name: AssetPlan(load_w=power_w, setpoint_w=power_w, breaches=breaches)}


class EnergyPart(WindowedPart):
    """A load that needs `energy_wh` in each window, and may be interrupted."""

    def __init__(self, context: PlanContext, load: Shiftable) -> None:
        super().__init__(context, load)
        running, forced = self._state.running, bool(self._held_on.any() or self._held_off.any())
        min_share = load.min_power_w / load.power_w if load.modulating else 1.0
        may_run = self._in_window.any(axis=0) * (1 - self._held_off) * ~(self._dwelling & (not running))
        must_run = np.maximum(may_run * self._dwelling * running * bool(min_share), self._held_on)
        self._need_kwh = np.maximum(
            self._left_kwh - load.power_w * self._beyond_horizon_s / HOUR_S / 1000, 0.0
        )
        need_kwh, max_window_kwh = self._need_kwh, self._left_kwh
        if not load.modulating:
            need_kwh, max_window_kwh = (
                _ceil(kwh / self._step_kwh) * self._step_kwh for kwh in (need_kwh, max_window_kwh)
            )
        self._on_steps, self._off_steps = (
            int(_ceil(60 * minutes / self._step_s)) for minutes in (load.min_on_minutes, load.min_off_minutes)
        )
        shortest_kwh = (self._left_kwh > 0) * min_share * self._step_kwh * max(self._on_steps, 1)
        must_run_kwh = self._full_kwh * np.where(self._held_on > 0, 1.0, must_run * min_share)
        self.params = {
            "in_window": self._in_window.astype(float),
            "need": need_kwh,
            "max_window": np.max([max_window_kwh, shortest_kwh, self._in_window @ must_run_kwh], axis=0),
            "penalty": context.weights.deadline,
            "delay": self._delay_per_kwh,
            "min_kwh": must_run_kwh,
            "max_kwh": self._full_kwh * np.maximum(may_run, must_run),
        }
        if min_share:
            self.params |= {
                "full": self._full_kwh,
                "may_run": np.maximum(may_run, must_run),
                "must_run": must_run,
            }
            if max(self._on_steps, self._off_steps) > 1 and not forced and not context.relaxed:
                self.params["was_on"] = float(running)

    def build(self, params: Params) -> Block:
        block, load = Block(), self._load
        windows, steps = params["in_window"].shape
        block.drawn_kwh = kwh = block.variable("kwh", steps, lower=params["min_kwh"], upper=params["max_kwh"])
        missed, delivered_kwh = block.variable("missed", windows), params["in_window"] @ kwh
        block.constraints += [delivered_kwh + missed >= params["need"], delivered_kwh <= params["max_window"]]
        block.cost = params["penalty"] * cp.sum(missed) + params["delay"] @ kwh
        if "full" not in params:
            return block
        on = block.variable("on", steps, lower=params["must_run"], upper=params["may_run"])
        full_kwh = cp.multiply(params["full"], on)
        min_kwh = load.min_power_w / load.power_w * full_kwh
        block.constraints += [kwh <= full_kwh, kwh >= min_kwh] if load.modulating else [kwh == full_kwh]
        if "was_on" in params:
            # Minimum up and down times, as in unit commitment.
            starts, stops = block.variable("starts", steps), block.variable("stops", steps)
            block.constraints += [
                starts - stops == on - previous(on, params["was_on"]),
                _trailing_sum(steps, self._on_steps) @ starts <= on,
                _trailing_sum(steps, self._off_steps) @ stops <= 1 - on,
            ]
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        if "full" not in self.params:
            return []
        relaxed_value = solution["on"]
        if self._load.modulating and "was_on" not in self.params:
            relaxed_value = np.minimum(
                solution["kwh"] / (self._full_kwh * self._load.min_power_w / self._load.power_w), 1.0
            )
        return [Binaries("on", self.params["may_run"] > self.params["must_run"], relaxed_value)]

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        kwh = solution["kwh"]
        if not self._load.modulating and not self._context.relaxed:
            kwh = np.round(solution["on"]) * self._full_kwh
        return self._plan(kwh, self._need_kwh - self._in_window @ kwh)


class RunPart(WindowedPart):
    """A load that runs once in each window, without a break. Its binaries pick the step of each start."""

    def __init__(self, context: PlanContext, load: Shiftable) -> None:
        super().__init__(context, load)
        starts_s, state = context.edges_s[:-1], self._state
        self._run_steps = int(_ceil(load.need_wh / 1000 / self._step_kwh))
        run_s = self._run_steps * self._step_s
        left_steps = _ceil((load.need_wh - state.done_wh) / 1000 / self._step_kwh) if state.done_wh else 0
        started = state.running & (state.since_s >= self._opens_s - 1)  # and not in the window before
        begun = self._open_now & (started | (state.done_wh > 0))
        in_progress = (
            np.arange(len(starts_s)) < (left_steps if state.done_wh else self._run_steps * begun.any())
        ) * 1.0
        self._committed = np.maximum(in_progress, self._held_on)
        blocked = np.maximum(self._committed, self._held_off) + (self._dwelling & (not state.running))
        clear = np.convolve(blocked, np.ones(self._run_steps))[self._run_steps - 1 :] == 0
        fits = self._in_window & (starts_s + run_s <= self._closes_s[:, None] + 1) & ~begun[:, None] & clear
        due = (self._left_kwh > 0) & ~begun & (self._beyond_horizon_s < run_s)
        if state.running:
            left_s = (load.need_wh - state.done_wh) / load.power_w * HOUR_S
            self.committed_w = load.power_w * (starts_s < starts_s[0] + left_s)
        self.max_kwh = np.maximum(self.max_kwh, self._committed * self._full_kwh)
        self.params = {
            "fits": fits.astype(float),
            "may_run": fits.any(axis=0).astype(float),
            "due": due.astype(float),
            "full": self._full_kwh,
            "committed_kwh": self._committed * self._full_kwh,
            "penalty": context.weights.deadline * load.need_wh / 1000,
            "delay": self._delay_per_kwh * self._full_kwh,
        }

    def build(self, params: Params) -> Block:
        block = Block()
        windows, steps = params["fits"].shape
        starts, missed = (
            block.variable("starts", steps, upper=params["may_run"]),
            block.variable("missed", windows),
        )
        runs = params["fits"] @ starts
        block.constraints += [runs + missed >= params["due"], runs <= 1]
        on = _trailing_sum(steps, self._run_steps) @ starts
        block.drawn_kwh = params["committed_kwh"] + cp.multiply(params["full"], on)
        block.cost = params["penalty"] * cp.sum(missed) + params["delay"] @ on
        return block

    def binaries(self, solution: Solution) -> list[Binaries]:
        return [Binaries("starts", self.params["may_run"] > 0, solution["starts"])]

    def read(self, solution: Solution) -> dict[str, AssetPlan]:
        starts = solution["starts"] if self._context.relaxed else np.round(solution["starts"])
        on = self._committed + np.convolve(starts, np.ones(self._run_steps))[: len(starts)]
        return self._plan(on * self._full_kwh, solution["missed"] * self._load.need_wh / 1000)


def parts(context: PlanContext, loads: Sequence[Shiftable]) -> list[Part]:
    return [(RunPart if load.run_minutes else EnergyPart)(context, load) for load in loads]
