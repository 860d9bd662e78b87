"""The room filter that all calendars share."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from ems.errors import InputError
from ems.feeds.files.contents import setting
from ems.feeds.files.text import fold, listed, quoted


def rooms_in(location: str) -> list[str]:
    """A location can name several rooms."""
    return [room.strip() for room in re.split(r"[,;\n]", location) if room.strip()]


def _spellings(location: str) -> set[str]:
    """Each room, with and without a remark such as "(40 seats)", and the whole location."""
    rooms = [location, *rooms_in(location)]
    return {fold(name) for room in rooms for name in (room, room.partition(" (")[0])}


def locations_of(room: str | None, locations: Iterable[str]) -> set[str]:
    """Those of a whole calendar's locations that name the room. A misspelt room would leave it unbooked."""
    known = set(locations)
    if room is None or not known:
        return known
    if found := {location for location in known if fold(room) in _spellings(location)}:
        return found
    rooms = {fold(name): name for location in sorted(known) for name in rooms_in(location)}
    near = [name for name in rooms if fold(room) in name] or get_close_matches(fold(room), rooms, 1, 0.5)
    if near:
        fix = f"Did you mean {quoted(rooms[near[0]])}?"
    elif rooms:
        fix = f"Set {setting('room')} to one of: {listed(rooms.values())}."
    else:
        fix = f"No booking names a room, so leave {setting('room')} out."
    raise InputError(f"no booking is in the room {quoted(room)}. {fix}")
