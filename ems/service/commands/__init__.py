"""Operators' commands, whatever carries them, and the daemon's state as they see it."""

from ems.service.commands.desk import CommandDesk, Ledger
from ems.service.commands.parsing import MOST_BYTES
from ems.service.commands.stored import orders_from_json, orders_to_json
from ems.service.commands.views import alarms_json, overrides_json, state_json

__all__ = [
    "MOST_BYTES",
    "CommandDesk",
    "Ledger",
    "alarms_json",
    "orders_from_json",
    "orders_to_json",
    "overrides_json",
    "state_json",
]
