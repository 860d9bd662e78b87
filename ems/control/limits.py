"""The limits that hold at the grid connection in the present step."""

from dataclasses import dataclass

import numpy as np

from ems.control.context import BALANCED_W, ControlContext
from ems.site.power import Grid


@dataclass(frozen=True)
class Limits:
    """Each is positive, and infinite where there is none."""

    peak_w: float
    """The import that this month's demand charge already pays for."""
    operator_w: float
    """An operator's limit on import."""
    import_w: float
    export_w: float

    @property
    def lowest_import_w(self) -> float:
        return min(self.peak_w, self.operator_w, self.import_w)


def limits_at(grid: Grid, context: ControlContext) -> Limits:
    export_w = np.inf if grid.export_limit_w is None else grid.export_limit_w
    if context.strategy == "uncontrolled":
        return Limits(np.inf, np.inf, np.inf, export_w)
    return Limits(
        peak_w=context.plan.peak_w + BALANCED_W if context.plan else np.inf,
        operator_w=context.orders.import_limit_w(context.now_s, context.end_s),
        import_w=np.inf if grid.import_limit_w is None else grid.import_limit_w,
        export_w=export_w,
    )
