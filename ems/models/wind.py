"""A wind turbine: eq. 13 of Lu et al. (2014), with the three speeds that it leaves out."""

import numpy as np
from numpy.typing import ArrayLike

from ems.series import Floats


def turbine_share(speed_m_s: ArrayLike, cut_in_m_s: float, rated_m_s: float, cut_out_m_s: float) -> Floats:
    """Output over rated power. It grows as the cube of the speed, so the rotor's constants cancel."""
    turning = np.greater_equal(speed_m_s, cut_in_m_s) & np.less(speed_m_s, cut_out_m_s)
    return turning * np.minimum(np.divide(speed_m_s, rated_m_s), 1.0) ** 3
