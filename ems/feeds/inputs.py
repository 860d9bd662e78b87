"""Everything that a site's files and services say, in one value."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ems.models.classroom import Booking
from ems.models.sessions import Sessions
from ems.series import Series


@dataclass(frozen=True, eq=False)
class Inputs:
    """A series that the site does not have is empty. Mappings are by asset name."""

    spot_per_kwh: Series = field(default_factory=Series.empty)
    ghi_w_m2: Series = field(default_factory=Series.empty)
    poa_w_m2: Series = field(default_factory=Series.empty)
    outdoor_c: Series = field(default_factory=Series.empty)
    co2_g_per_kwh: Series = field(default_factory=Series.empty)
    measured_w: Mapping[str, Series] = field(default_factory=dict)
    """For each `[[pv]]` with a `series`, and each `[[load]]` with a `series` or `generated`."""
    grid_w: Series = field(default_factory=Series.empty)
    """From `grid.series`, positive on import."""
    pv_forecast_w: Mapping[str, Series] = field(default_factory=dict)
    """For each `[[pv]]` with a `forecast`."""
    bookings: Mapping[str, tuple[Booking, ...]] = field(default_factory=dict)
    """For each `[[fleet]]` and `[[zone]]` with a `calendar`: its room's bookings, weekly ones included."""
    sessions: Mapping[str, Sessions] = field(default_factory=dict)
    """For each asset that declares `sessions`."""
    generated: tuple[str, ...] = ()
    """Which inputs are made up, such as "prices". Whatever shows results says so."""
    warnings: tuple[str, ...] = ()
    assumed_units: frozenset[str] = frozenset()
    """The keys, such as "grid.series", of the files whose unit nobody stated."""
    filled_hours: Mapping[str, float] = field(default_factory=dict)
    """By input, the hours of a backtest's period that are estimates."""
    hindsight: bool = False
    """The live sources were fetched after the fact, so they are measurements and not forecasts."""
