"""What the objective pays for a kWh, and the ranked penalties for breaching a soft limit."""

from dataclasses import dataclass

import numpy as np

from ems.planning.plan import PlanRequest
from ems.series import Bools, Floats
from ems.site import Site

# Among equally cheap plans, prefer the one that trades with the grid later: a forecast may yet improve.
PATIENCE_PER_KWH = 2e-5
# Larger than the above, so that patience alone never cycles a battery.
CYCLING_PER_KWH = 3e-5
# Under `autonomy` and `co2`, prices only choose between plans that are otherwise alike.
PRICE_WEIGHT = 0.01
LEAST_SCALE_PER_KWH = 0.1


@dataclass(frozen=True, eq=False)
class Stakes:
    import_value: Floats
    export_value: Floats
    demand_per_kw: float
    target: float
    """Per kWh missing at the end of the horizon. This and the next are in rising order of rank."""
    export_limit: float
    """Low, or laptops would be run down and rooms overheated, to soak up PV that cannot be curtailed."""
    deadline: float
    comfort: float
    operator_limit: float
    reserve: float
    """Per kWh and hour under it."""
    import_limit: float

    @property
    def drawing_pays(self) -> Bools:
        """The steps with a negative price, one way or the other."""
        return np.minimum(self.import_value, self.export_value) < -PATIENCE_PER_KWH


def stakes_for(site: Site, request: PlanRequest) -> Stakes:
    forecast = request.forecast
    import_value, export_value = forecast.import_price, forecast.export_price
    demand_per_kw = site.tariff.demand_charge_per_kw
    if request.objective != "cost":
        # A mean kWh weighs more than any price, yet stays comparable with the site's price for wear.
        weight = max(1.0, 4 * float(np.abs(import_value).max()))
        harm = forecast.co2_g_per_kwh if request.objective == "co2" else np.ones(forecast.steps)
        import_value = weight * harm / max(float(harm.mean()), 1e-9) + PRICE_WEIGHT * import_value
        export_value = PRICE_WEIGHT * np.minimum(export_value, forecast.import_price)
        demand_per_kw *= PRICE_WEIGHT
    wear = max((storage.wear_per_kwh for storage in site.fleet + site.battery), default=0.0)
    scale = max(float(np.abs([import_value, export_value]).max()) + wear, LEAST_SCALE_PER_KWH)
    firm = scale + demand_per_kw / 10
    haste = PATIENCE_PER_KWH * np.linspace(1, 0, forecast.steps)
    return Stakes(
        import_value=import_value + haste,
        export_value=export_value - haste,
        demand_per_kw=demand_per_kw,
        target=20 * scale,
        export_limit=50 * firm,
        deadline=200 * firm,
        comfort=600 * firm,
        operator_limit=2000 * firm,
        reserve=4000 * firm,
        import_limit=100_000 * firm,
    )
