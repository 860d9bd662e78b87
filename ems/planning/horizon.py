"""The steps that a running site is planned on: short at first, and longer further ahead."""

import numpy as np

from ems.series import HOUR_S, Floats
from ems.site import Site

FINE_S = 2 * HOUR_S
FAR_STEP_S = HOUR_S / 2


def needs_equal_steps(site: Site) -> bool:
    """An on/off load cannot be half on, as it would have to be over a long step."""
    return any(asset.traits.needs_equal_steps for asset in site.assets)


def horizon_edges_s(site: Site, start_s: float) -> Floats:
    """Control steps at first, then half hours on the clock. There are always as many, so one model serves."""
    step_s, horizon_s = site.step_s, site.control.horizon_hours * HOUR_S
    far_s = FAR_STEP_S if FAR_STEP_S % step_s == 0 else HOUR_S
    fine_s = horizon_s if needs_equal_steps(site) or far_s == step_s else min(FINE_S, horizon_s)
    near_s = start_s + step_s * np.arange(np.ceil(fine_s / step_s) + 1)
    first_far_s = (near_s[-1] + 1) // far_s * far_s + far_s
    return np.append(near_s, first_far_s + far_s * np.arange(np.ceil((horizon_s - fine_s) / far_s)))
