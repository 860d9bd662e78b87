"""From feeds and history to forecasts.

Unless its comment names a source, a constant in this package is an empirical choice, taken from no
publication and not fitted to a site. docs/forecasts.md gives the accuracy measured with these values.
"""

from typing import Literal

from ems.feeds.inputs import Inputs
from ems.forecast.coverage import require_coverage
from ems.forecast.forecast import Forecaster
from ems.forecast.forecaster import SiteForecaster
from ems.forecast.zones import ZoneLearningForecaster
from ems.site import Site

__all__ = ["make_forecaster", "require_coverage"]


def make_forecaster(site: Site, inputs: Inputs, kind: Literal["perfect", "realistic"]) -> Forecaster:
    """A perfect forecaster knows the future. A realistic one uses only what was known at each moment."""
    forecaster = ZoneLearningForecaster if any(zone.learned for zone in site.zone) else SiteForecaster
    return forecaster(site, inputs, perfect=kind == "perfect")
