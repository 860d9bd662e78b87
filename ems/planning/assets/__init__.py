"""One file for each kind of asset. A new kind adds its file, and its `parts` to this list."""

from ems.planning.assets import battery, fleet, load, pv, shiftable, zone

KINDS = (pv.parts, load.parts, fleet.parts, battery.parts, zone.parts, shiftable.parts)
