"""Simple controllers for one battery. They share no code with the planner.

Energy is in kWh per step. Each sees the present step's net load, as the MPC does, and nothing later.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from ems.series import Floats, Ints

THRESHOLD_DAYS, MEAN_DAYS = 14, 30
STATE_DAYS, HORIZON_DAYS, LEVELS = 42, 2, 33
SMOOTHING_H = 3.0
KERNEL_WIDTH = 0.5
"""In standard deviations of the days' smoothed net loads."""


@dataclass(frozen=True)
class Bank:
    """Its charge is counted from the reserve."""

    usable_kwh: float
    start_kwh: float
    max_in_kwh: float
    max_out_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float

    def feasible(self, stored_kwh: Floats | float, drawn_kwh: Floats | float) -> Floats:
        lowest = -np.minimum(self.max_out_kwh, stored_kwh * self.discharge_efficiency)
        highest = np.minimum(self.max_in_kwh, (self.usable_kwh - stored_kwh) / self.charge_efficiency)
        return np.clip(drawn_kwh, lowest, highest)

    def after(self, stored_kwh: Floats | float, drawn_kwh: Floats) -> Floats:
        return stored_kwh + np.minimum(
            drawn_kwh * self.charge_efficiency, drawn_kwh / self.discharge_efficiency
        )


def _lowest_level_kwh(bank: Bank, net_kwh: Floats) -> float:
    """That a battery which starts full could have held."""

    def holds(level_kwh: float) -> bool:
        stored_kwh = bank.usable_kwh
        for room_kwh in (level_kwh - net_kwh).tolist():
            drawn_kwh = min(room_kwh, bank.max_in_kwh)
            gained_kwh = min(drawn_kwh * bank.charge_efficiency, drawn_kwh / bank.discharge_efficiency)
            stored_kwh = min(stored_kwh + gained_kwh, bank.usable_kwh)
            if stored_kwh < 0 or -room_kwh > bank.max_out_kwh:
                return False
        return True

    low_kwh, high_kwh = 0.0, max(float(net_kwh.max()), 0.0)
    for _ in range(14):
        middle_kwh = (low_kwh + high_kwh) / 2
        low_kwh, high_kwh = (low_kwh, middle_kwh) if holds(middle_kwh) else (middle_kwh, high_kwh)
    return high_kwh


def threshold_rule(bank: Bank, past_kwh: Floats, net_kwh: Floats, months: Ints, per_day: int) -> Floats:
    """Keeps full, and holds the lowest level that the last 14 days allowed, or else the month's peak."""
    known_kwh, drawn_kwh = np.append(past_kwh, net_kwh), np.zeros_like(net_kwh)
    stored_kwh, level_kwh, peaks_kwh = bank.start_kwh, 0.0, dict.fromkeys(months.tolist(), 0.0)
    for step, month in enumerate(months.tolist()):
        if step % per_day == 0:
            level_kwh = _lowest_level_kwh(
                bank, known_kwh[: len(past_kwh) + step][-THRESHOLD_DAYS * per_day :]
            )
        drawn_kwh[step] = bank.feasible(stored_kwh, max(level_kwh, peaks_kwh[month]) - net_kwh[step])
        stored_kwh = float(bank.after(stored_kwh, drawn_kwh[step]))
        peaks_kwh[month] = max(peaks_kwh[month], net_kwh[step] + drawn_kwh[step])
    return drawn_kwh


def mean_day_mpc(
    bank: Bank, past_kwh: Floats, net_kwh: Floats, import_price: Floats, per_day: int, import_limit_kwh: float
) -> Floats:
    """The solar home bench's best: each step, a linear program on the mean day of the month before.

    It is for that home alone, whose battery has no losses, whose rates repeat daily, and which sells nothing.
    """
    mean_kwh = past_kwh[-MEAN_DAYS * per_day :].reshape(-1, per_day).mean(axis=0)
    # The variables are each step's import, and then its charge. What is left over is curtailed.
    balance = np.hstack([-np.eye(per_day), np.eye(per_day) - np.eye(per_day, k=-1)])
    bounds = [(0.0, import_limit_kwh)] * per_day + [(0.0, bank.usable_kwh)] * per_day
    buy_late = np.linspace(1e-4, 0.0, per_day)
    drawn_kwh, stored_kwh = np.zeros_like(net_kwh), bank.start_kwh
    for step, now_kwh in enumerate(net_kwh.tolist()):
        ahead_kwh = np.append(now_kwh - stored_kwh, np.roll(mean_kwh, -step)[1:])
        cost = np.append(np.roll(import_price[:per_day], -step) + buy_late, np.zeros(per_day))
        found = linprog(cost, balance, -ahead_kwh, bounds=bounds)
        bought_kwh = found.x[0] if found.success else import_limit_kwh
        drawn_kwh[step] = bank.feasible(stored_kwh, bought_kwh - now_kwh)
        stored_kwh += drawn_kwh[step]
    return drawn_kwh


def _likeness(smoothed: Floats, days: Floats) -> Floats:
    """For each smoothed net load, the chance that the next step is that of each day."""
    distance = np.square((smoothed[:, None] - days) / (KERNEL_WIDTH * days.std() + 1e-9))
    weights = np.exp(-0.5 * (distance - distance.min(axis=1, keepdims=True)))
    return weights / weights.sum(axis=1, keepdims=True)


def stochastic_controller(
    bank: Bank,
    past_kwh: Floats,
    net_kwh: Floats,
    prices: Callable[[int, int], Floats],
    per_day: int,
    import_limit_kwh: float,
) -> Floats:
    """Dynamic programming twice a day, with each of the last 42 days as a state, and no weather.

    `prices(step, count)` gives the import and export prices as known at that step, shape (2, count).
    """
    known_kwh, levels_kwh = np.append(past_kwh, net_kwh), np.linspace(0, bank.usable_kwh, LEVELS)
    smoothed, kept = known_kwh.copy(), np.exp(-24 / per_day / SMOOTHING_H)
    for index in range(1, len(smoothed)):
        smoothed[index] = kept * smoothed[index - 1] + (1 - kept) * known_kwh[index]

    def choices(stored_kwh: Floats, net: Floats, price: Floats, later: Floats) -> tuple[Floats, Floats]:
        """Each action and its cost now and later, shape (states, charges, actions)."""
        stored_kwh, net = stored_kwh[None, :, None], net[:, None, None]
        gain_kwh = levels_kwh - stored_kwh
        to_levels = np.maximum(gain_kwh / bank.charge_efficiency, gain_kwh * bank.discharge_efficiency)
        others = (
            0 * net + 0 * stored_kwh + kwh for kwh in (0.0, -net, np.minimum(import_limit_kwh - net, 1e9))
        )
        drawn = bank.feasible(stored_kwh, np.concatenate([to_levels + 0 * net, *others], axis=2))
        grid_kwh, next_kwh = net + drawn, bank.after(stored_kwh, drawn)
        cost = grid_kwh * np.where(grid_kwh > 0, *price) - bank.wear_per_kwh * np.minimum(drawn, 0)
        cost += 100 * np.abs(price).max() * np.maximum(grid_kwh - import_limit_kwh, 0)
        return drawn, cost + [
            np.interp(kwh, levels_kwh, row) for kwh, row in zip(next_kwh, later, strict=True)
        ]

    drawn_kwh, stored_kwh, horizon = np.zeros_like(net_kwh), bank.start_kwh, HORIZON_DAYS * per_day
    for first in range(0, len(net_kwh), per_day // 2):
        now, price = len(past_kwh) + first, prices(first, horizon)
        # For each step ahead, where each state's reading lies. The states wrap around the 42 days.
        span = STATE_DAYS * per_day
        at = now - span + (np.arange(horizon)[:, None] + per_day * np.arange(STATE_DAYS)) % span
        to_go = np.zeros((horizon + 1, STATE_DAYS, LEVELS))
        for ahead in range(horizon - 1, 0, -1):
            later = _likeness(smoothed[at[ahead]], smoothed[at[ahead]]) @ to_go[ahead + 1]
            to_go[ahead] = choices(levels_kwh, known_kwh[at[ahead]], price[:, ahead], later)[1].min(axis=2)
        for ahead in range(min(per_day // 2, len(net_kwh) - first)):
            present = slice(now + ahead, now + ahead + 1)
            later = _likeness(smoothed[present], smoothed[at[ahead]]) @ to_go[ahead + 1]
            drawn, cost = choices(np.array([stored_kwh]), known_kwh[present], price[:, ahead], later)
            drawn_kwh[first + ahead] = drawn.flat[cost.argmin()]
            stored_kwh = float(bank.after(stored_kwh, drawn_kwh[first + ahead]))
    return drawn_kwh
