"""Where a maker's chargers depart from the standard. What suits them all is done for all."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Quirks:
    relative_profiles: bool = False
    """It may accept a profile with a start time, and not follow it."""
    fixed_measurands: bool = False
    """It accepts any list of measurands, and reboots in a loop on some."""


# By the vendor's name in the boot notification.
MAKERS = {
    r"wall ?box\b": Quirks(relative_profiles=True),
    r"abb\b": Quirks(fixed_measurands=True),
}


def quirks_of(vendor: str) -> Quirks:
    return next((its for name, its in MAKERS.items() if re.match(name, vendor, re.IGNORECASE)), Quirks())
