"""Orders as they are kept across a restart."""

from dataclasses import asdict
from typing import Any, get_args

from pydantic import TypeAdapter

from ems.control.orders import (
    Away,
    ChargeBy,
    ForceOutlet,
    GiveEnergy,
    HoldTemperature,
    LimitImport,
    Mode,
    MoveDeadline,
    Orders,
    Override,
    RunBattery,
    SetObjective,
    SetReserve,
)

VERSION = 1
KINDS: dict[str, type[Override]] = {
    "force": ForceOutlet,
    "charge": ChargeBy,
    "charge car": GiveEnergy,
    "reserve": SetReserve,
    "objective": SetObjective,
    "limit": LimitImport,
    "comfort": HoldTemperature,
    "away": Away,
    "deadline": MoveDeadline,
    "battery": RunBattery,
}
"""By the command that makes each, and a second word where it makes several."""


def kind_of(override: Override) -> str:
    return next(name for name, kind in KINDS.items() if type(override) is kind)


def command_of(override: Override) -> str:
    return kind_of(override).partition(" ")[0]


def orders_to_json(orders: Orders) -> dict[str, Any]:
    overrides = [{"kind": kind_of(override), **asdict(override)} for override in orders.overrides]
    return {"version": VERSION, "mode": orders.mode, "overrides": overrides}


def orders_from_json(saved: Any) -> Orders:
    """Raises `ValueError` if they are damaged, or of a newer version."""
    try:
        if saved["version"] != VERSION:
            raise ValueError(f"the saved orders are of version {saved['version']}, and {VERSION} is known")
        if saved["mode"] not in get_args(Mode):
            raise ValueError(f"the saved mode {saved['mode']!r} is not known")
        readers = {name: TypeAdapter(kind) for name, kind in KINDS.items()}
        return Orders(saved["mode"], tuple(readers[o["kind"]].validate_python(o) for o in saved["overrides"]))
    except (KeyError, TypeError) as error:
        raise ValueError(f"the saved orders are damaged ({error!r})") from None
