"""On/off pulses take turns, so that together they stay near the level that a demand charge pays for."""

from collections.abc import Mapping, Sequence

import numpy as np

from ems.planning.assembly import Assembly
from ems.planning.assets.zone import ZonePart
from ems.planning.part import NEGLIGIBLE_KWH, Headroom, Part, Solution
from ems.series import Floats

REHEARSALS = 2


class _UnderPeak(Headroom):
    """`paid_kwh` is shared by all the zones. It counts their pulses, and not their relaxed fractions."""

    def __init__(self, paid_kwh: Floats) -> None:
        super().__init__([(1.0, np.full_like(paid_kwh, np.inf), np.full_like(paid_kwh, np.inf))])
        self._paid_kwh, self._own_kwh = paid_kwh, np.zeros_like(paid_kwh)

    def within(self, limits: Headroom) -> "_UnderPeak":
        self._limits = limits._limits
        return self

    @property
    def spare_kwh(self) -> Floats:
        return np.minimum(super().spare_kwh, self._paid_kwh)

    def release(self, kwh: Floats) -> None:
        super().release(kwh)
        self._paid_kwh += self._own_kwh

    def take(self, kwh: Floats) -> None:
        super().take(kwh)
        self._paid_kwh -= kwh
        self._own_kwh = kwh


def staggered(
    headrooms: Sequence[Headroom], assembly: Assembly, solutions: Mapping[Part, Solution], hours: Floats
) -> Sequence[Headroom]:
    """The same headrooms, with those of on/off zones narrowed to the demand charge's level."""
    pulsed = [part for part in assembly.assets if isinstance(part, ZonePart) and part.pulsed]
    if not (pulsed and assembly.demand):
        return headrooms
    bought_kwh, sold_kwh = (solutions[assembly.grid][flow] for flow in ("bought", "sold"))
    level_w = np.min([part.import_limit_w(solutions[part], bought_kwh) for part in assembly.demand], axis=0)
    relaxed_kwh = np.sum([part.drawn_kwh(solutions[part]) for part in pulsed], axis=0)
    paid_kwh = level_w * hours / 1000 - bought_kwh + sold_kwh + relaxed_kwh
    # Where the relaxed plan runs them, its level must grow to a whole number of pulses.
    pulse_kwh = max(max(float(np.max(part.max_kwh)) for part in pulsed), NEGLIGIBLE_KWH)
    whole_kwh = np.ceil(relaxed_kwh / pulse_kwh - 1e-3) * pulse_kwh
    paid_kwh = np.maximum(paid_kwh, whole_kwh)
    under_peak: dict[Part, _UnderPeak] = {part: _UnderPeak(paid_kwh) for part in pulsed}
    # Zones are rounded one by one. Rehearsals show the first ones which pulses the later ones cannot put off.
    for part in pulsed * REHEARSALS * (len(pulsed) > 1):
        part.rounded_schedule(solutions[part], under_peak[part])
    given = zip(assembly.assets, headrooms, strict=True)
    return [under_peak[part].within(headroom) if part in under_peak else headroom for part, headroom in given]
