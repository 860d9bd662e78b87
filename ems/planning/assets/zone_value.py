"""What the heat in a zone's walls is worth at the end of a plan.

Walls give back over days what they were given, so a plan that counted only its own hours would store too
little. The worth is what a plain thermostat would save, if the plan's days came round again and again.
"""

import numpy as np

from ems.forecast.forecast import Climate
from ems.models.thermal import Envelope
from ems.series import HOUR_S, Floats

# Within this of the band's edge, the thermostat is taken to run for a part of the time.
UNSURE_K = 0.5
CHEAP_QUANTILE = 0.2


def end_cost_per_k(
    envelope: Envelope,
    nodes_c: Floats,
    climate: Climate,
    hours: Floats,
    heating_per_kwh: Floats | None,
    cooling_per_kwh: Floats | None,
) -> Floats:
    """By mode: what each kelvin that is left in it adds to later bills. It is negative where heat is wanted.

    The prices are for a kWh of heat that is added or removed, and None where the zone cannot do that.
    """
    modes, cost_per_k = envelope.modes, np.zeros(len(nodes_c))
    inner_w_per_k = np.array([1 / wall.inner_k_per_w for wall in envelope.walls])
    direct_w_per_k = 1 / envelope.direct_k_per_w if envelope.direct_k_per_w else 0.0
    # Where the air would settle, with the walls as they are now.
    drifting_c = (inner_w_per_k @ nodes_c[1:] + direct_w_per_k * climate.around_c + climate.gain_w) / (
        inner_w_per_k.sum() + direct_w_per_k
    )
    held, per_kwh = np.zeros((2, len(hours)))
    for sign, beyond_k, price in (
        (-1, climate.min_c - drifting_c, heating_per_kwh),
        (1, drifting_c - climate.max_c, cooling_per_kwh),
    ):
        if price is not None:
            share = np.clip(0.5 + beyond_k / (2 * UNSURE_K), 0.0, 1.0 - held)
            held, per_kwh = held + share, per_kwh + sign * share * price
    slowest = int(modes.tau_s.argmax())
    walls_k_per_k = np.linalg.inv(modes.from_nodes)[1:, slowest]
    for wall, wall_k_per_k in zip(envelope.walls, walls_k_per_k, strict=True):
        # A wall empties into air that is held, and otherwise only as fast as the whole zone leaks.
        held_per_s = (1 / wall.inner_k_per_w + 1 / wall.outer_k_per_w) / wall.c_j_per_k
        faded = HOUR_S * hours * (held * held_per_s + (1 - held) / modes.tau_s[slowest])
        left = np.exp(-(faded.cumsum() - faded)) * -np.expm1(-faded) / faded
        once = (per_kwh * hours) @ left / wall.inner_k_per_w / 1000
        cost_per_k[slowest] += wall_k_per_k * once / -np.expm1(-faded.sum())
    # It is worth no more than it would cost to store afresh.
    kwh_per_k = modes.tau_s[slowest] / modes.k_per_w[slowest] / (1000 * HOUR_S)
    heating, cooling = (
        0.0 if price is None else max(float(np.quantile(price, CHEAP_QUANTILE)), 0.0)
        for price in (heating_per_kwh, cooling_per_kwh)
    )
    return cost_per_k.clip(-heating * kwh_per_k, cooling * kwh_per_k)
