"""Loads that need energy by a deadline, or one uninterrupted run, in each of their windows."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ems.planning.part import NEGLIGIBLE_KWH, Block, Choice, Part, Setting, Solved, Terms, previous
from ems.planning.plan import AssetPlan, Breach
from ems.planning.stakes import PATIENCE_PER_KWH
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


def _whole(amount: Floats | float) -> Floats:
    return np.ceil(np.asarray(amount) - 1e-6)


def _trailing_sum(steps: int, length: int) -> sparse.csr_array:
    """Each row adds up that step and the ones just before it."""
    length = min(max(length, 1), steps)
    return sparse.csr_array(sparse.diags([1.0] * length, -np.arange(length), shape=(steps, steps)))


class WindowedPart(Part):
    """What both kinds share. An on/off load is planned on equal steps, in those wholly in a window."""

    def __init__(self, setting: Setting, load: Shiftable) -> None:
        self._setting, self._load = setting, load
        edges_s, self._step_s = setting.edges_s, setting.site.step_s
        self._state = setting.request.states.get(load.name) or ShiftableState()
        windows_s = load.windows_s(setting.site.tz, edges_s[0], edges_s[-1])
        # Spare empty windows keep the shapes the same from one plan to the next.
        spare = len(load.windows) * (int((edges_s[-1] - edges_s[0]) / HOUR_S) // 23 + 2) - len(windows_s)
        opens_s, self._closes_s = np.array([*windows_s, *[(0.0, 0.0)] * max(spare, 1)]).T
        self._inside = (edges_s[:-1] >= opens_s[:, None] - 1) & (edges_s[1:] <= self._closes_s[:, None] + 1)
        self._opens_s = opens_s
        self._open_now = (opens_s <= edges_s[0] + 1) & (self._closes_s > edges_s[0])
        self._later_s = np.maximum(self._closes_s - edges_s[-1], 0.0) // self._step_s * self._step_s
        self._left_kwh = (
            (self._closes_s > 0) * np.maximum(load.need_wh - self._state.done_wh * self._open_now, 0) / 1000
        )
        self._step_kwh = load.power_w * self._step_s / HOUR_S / 1000
        self._full_kwh = load.power_w * setting.hours / 1000
        self._held_on, self._held_off = setting.request.forced.get(load.name, (0 * setting.hours,) * 2)
        self._dwelling = edges_s[:-1] < self._state.since_s - 1 + 60 * (
            load.min_on_minutes if self._state.running else load.min_off_minutes
        )
        self.most_kwh = self._full_kwh * np.maximum(self._inside.any(axis=0), self._held_on)
        # Of equally cheap times it takes the first: waiting would only put the deadline at risk.
        self._delay_per_kwh = 2 * PATIENCE_PER_KWH * np.linspace(0, 1, len(setting.hours))
        if setting.site.grid.import_limit_w is not None and not setting.relaxed:
            late = self._inside & (edges_s[1:] > self._closes_s[:, None] - DEADLINE_MARGIN_S + 1)
            self._delay_per_kwh += setting.stakes.target * late.any(axis=0)

    def _plan(self, kwh: Floats, missed_kwh: Floats) -> dict[str, AssetPlan]:
        name, power_w = self._load.name, kwh * 1000 / self._setting.hours
        breaches = tuple(
            Breach("deadline", name, float(closes_s), float(missed), "kWh")
            for closes_s, missed in zip(self._closes_s, missed_kwh, strict=True)
            if missed > 100 * NEGLIGIBLE_KWH
        )
        return {name: AssetPlan(load_w=power_w, setpoint_w=power_w, breaches=breaches)}


class EnergyPart(WindowedPart):
    def __init__(self, setting: Setting, load: Shiftable) -> None:
        super().__init__(setting, load)
        running, forced = self._state.running, bool(self._held_on.any() or self._held_off.any())
        least_share = load.min_power_w / load.power_w if load.modulating else 1.0
        may = self._inside.any(axis=0) * (1 - self._held_off) * ~(self._dwelling & (not running))
        must = np.maximum(may * self._dwelling * running * bool(least_share), self._held_on)
        self._need_kwh = np.maximum(self._left_kwh - load.power_w * self._later_s / HOUR_S / 1000, 0.0)
        need_kwh, enough_kwh = self._need_kwh, self._left_kwh
        if not load.modulating:
            need_kwh, enough_kwh = (
                _whole(kwh / self._step_kwh) * self._step_kwh for kwh in (need_kwh, enough_kwh)
            )
        self._on_steps, self._off_steps = (
            int(_whole(60 * minutes / self._step_s))
            for minutes in (load.min_on_minutes, load.min_off_minutes)
        )
        shortest_kwh = (self._left_kwh > 0) * least_share * self._step_kwh * max(self._on_steps, 1)
        must_kwh = self._full_kwh * np.where(self._held_on > 0, 1.0, must * least_share)
        self.terms = {
            "inside": self._inside.astype(float),
            "need": need_kwh,
            "enough": np.max([enough_kwh, shortest_kwh, self._inside @ must_kwh], axis=0),
            "penalty": setting.stakes.deadline,
            "delay": self._delay_per_kwh,
            "least_kwh": must_kwh,
            "most_kwh": self._full_kwh * np.maximum(may, must),
        }
        if least_share:
            self.terms |= {"full": self._full_kwh, "may": np.maximum(may, must), "must": must}
            if max(self._on_steps, self._off_steps) > 1 and not forced and not setting.relaxed:
                self.terms["was_on"] = float(running)

    def build(self, terms: Terms) -> Block:
        block, load = Block(), self._load
        windows, steps = terms["inside"].shape
        block.drawn_kwh = kwh = block.variable(
            "kwh", steps, lower=terms["least_kwh"], upper=terms["most_kwh"]
        )
        missed, given_kwh = block.variable("missed", windows), terms["inside"] @ kwh
        block.constraints += [given_kwh + missed >= terms["need"], given_kwh <= terms["enough"]]
        block.cost = terms["penalty"] * cp.sum(missed) + terms["delay"] @ kwh
        if "full" not in terms:
            return block
        on = block.variable("on", steps, lower=terms["must"], upper=terms["may"])
        full_kwh = cp.multiply(terms["full"], on)
        least_kwh = load.min_power_w / load.power_w * full_kwh
        block.constraints += [kwh <= full_kwh, kwh >= least_kwh] if load.modulating else [kwh == full_kwh]
        if "was_on" in terms:
            starts, stops = block.variable("starts", steps), block.variable("stops", steps)
            block.constraints += [
                starts - stops == on - previous(on, terms["was_on"]),
                _trailing_sum(steps, self._on_steps) @ starts <= on,
                _trailing_sum(steps, self._off_steps) @ stops <= 1 - on,
            ]
        return block

    def choices(self, solved: Solved) -> list[Choice]:
        if "full" not in self.terms:
            return []
        lean = solved["on"]
        if self._load.modulating and "was_on" not in self.terms:
            lean = np.minimum(
                solved["kwh"] / (self._full_kwh * self._load.min_power_w / self._load.power_w), 1.0
            )
        return [Choice("on", self.terms["may"] > self.terms["must"], lean)]

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        kwh = solved["kwh"]
        if not self._load.modulating and not self._setting.relaxed:
            kwh = np.round(solved["on"]) * self._full_kwh
        return self._plan(kwh, self._need_kwh - self._inside @ kwh)


class RunPart(WindowedPart):
    def __init__(self, setting: Setting, load: Shiftable) -> None:
        super().__init__(setting, load)
        starts_s, state = setting.edges_s[:-1], self._state
        self._run_steps = int(_whole(load.need_wh / 1000 / self._step_kwh))
        run_s = self._run_steps * self._step_s
        left_steps = _whole((load.need_wh - state.done_wh) / 1000 / self._step_kwh) if state.done_wh else 0
        started = state.running & (state.since_s >= self._opens_s - 1)  # and not in the window before
        begun = self._open_now & (started | (state.done_wh > 0))
        going = (
            np.arange(len(starts_s)) < (left_steps if state.done_wh else self._run_steps * begun.any())
        ) * 1.0
        self._going = np.maximum(going, self._held_on)
        blocked = np.maximum(self._going, self._held_off) + (self._dwelling & (not state.running))
        clear = np.convolve(blocked, np.ones(self._run_steps))[self._run_steps - 1 :] == 0
        fits = self._inside & (starts_s + run_s <= self._closes_s[:, None] + 1) & ~begun[:, None] & clear
        due = (self._left_kwh > 0) & ~begun & (self._later_s < run_s)
        self.most_kwh = np.maximum(self.most_kwh, self._going * self._full_kwh)
        self.terms = {
            "fits": fits.astype(float),
            "may": fits.any(axis=0).astype(float),
            "due": due.astype(float),
            "full": self._full_kwh,
            "going_kwh": self._going * self._full_kwh,
            "penalty": setting.stakes.deadline * load.need_wh / 1000,
            "delay": self._delay_per_kwh * self._full_kwh,
        }

    def build(self, terms: Terms) -> Block:
        block = Block()
        windows, steps = terms["fits"].shape
        starts, missed = (
            block.variable("starts", steps, upper=terms["may"]),
            block.variable("missed", windows),
        )
        runs = terms["fits"] @ starts
        block.constraints += [runs + missed >= terms["due"], runs <= 1]
        on = _trailing_sum(steps, self._run_steps) @ starts
        block.drawn_kwh = terms["going_kwh"] + cp.multiply(terms["full"], on)
        block.cost = terms["penalty"] * cp.sum(missed) + terms["delay"] @ on
        return block

    def choices(self, solved: Solved) -> list[Choice]:
        return [Choice("starts", self.terms["may"] > 0, solved["starts"])]

    def read(self, solved: Solved) -> dict[str, AssetPlan]:
        starts = solved["starts"] if self._setting.relaxed else np.round(solved["starts"])
        on = self._going + np.convolve(starts, np.ones(self._run_steps))[: len(starts)]
        return self._plan(on * self._full_kwh, solved["missed"] * self._load.need_wh / 1000)


def parts(setting: Setting) -> list[Part]:
    return [(RunPart if load.run_minutes else EnergyPart)(setting, load) for load in setting.site.shiftable]
