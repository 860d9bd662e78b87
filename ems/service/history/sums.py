"""The totals of a period, and how those of two periods combine. A day's are stored as this JSON.

Keys that start with `peak_` or `highest_` keep the larger value, those with `lowest_` the smaller, and all
others add up. A key that is missing is not known. `assets` holds the same again, by name.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

Sums = Mapping[str, Any]

METERS = ("import_kwh", "export_kwh", "pv_kwh", "load_kwh", "charge_kwh", "discharge_kwh")
MONEY = ("cost", "demand_cost", "uncontrolled_cost", "uncontrolled_demand_cost")
OTHERS = (
    "stored_change_kwh",
    "peak_import_w",
    "days",
    "hours",
    "metered_hours",
    "battery_only_hours",
    "alarms",
)
PEAK_INTERVAL_S = 900.0


def combined(first: Sums, second: Sums) -> dict[str, Any]:
    """A new mapping: neither is changed."""
    both = dict(first)
    for key, value in second.items():
        if key not in both:
            both[key] = value
        elif isinstance(value, dict):
            both[key] = combined(both[key], value)
        elif key.startswith(("peak_", "highest_")):
            both[key] = max(both[key], value)
        elif key.startswith("lowest_"):
            both[key] = min(both[key], value)
        else:
            both[key] += value
    return both


def total(parts: Iterable[Sums]) -> dict[str, Any]:
    return reduce(combined, parts, {})


def is_sound(sums: Any, depth: int = 0) -> bool:
    """Whether stored totals have the shape that the rest relies on."""
    if not isinstance(sums, dict):
        return False
    return all(
        is_sound(value, depth + 1)
        if (depth, key) == (0, "assets") or depth == 1
        else isinstance(value, int | float)
        for key, value in sums.items()
    )


def sums_json(period: str, sums: Sums, assets: bool = False) -> dict[str, Any]:
    """With every figure present, and the bills worked out."""
    figures = {key: sums.get(key, 0) for key in (*METERS, *MONEY, *OTHERS)}
    bill = figures["cost"] + figures["demand_cost"]
    uncontrolled_bill = figures["uncontrolled_cost"] + figures["uncontrolled_demand_cost"]
    return {
        "period": period,
        "bill": bill,
        "uncontrolled_bill": uncontrolled_bill,
        "saved": uncontrolled_bill - bill,
        **figures,
        "discomfort_kh": sums.get("discomfort_kh"),
        **({"assets": sums.get("assets", {})} if assets else {}),
    }
