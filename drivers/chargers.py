"""What car chargers share, on any link."""

import math

from drivers.link import check_finite


def offered_a(current_a: float, min_a: float, step_a: float) -> float:
    """Rounded down to a step. Under the least current it is 0, as some chargers would round it up."""
    check_finite(current_a)
    rounded_a = round(math.floor(current_a / step_a + 1e-6) * step_a, 6)
    return rounded_a if rounded_a >= min_a else 0.0
