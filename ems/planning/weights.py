"""The objective's weights: the price of energy, and the ranked penalties on the soft limits' slacks."""

from dataclasses import dataclass

import numpy as np

from ems.models.tariff import TariffModel
from ems.planning.plan import PlanRequest
from ems.series import Bools, Floats
from ems.site import Site

# Among equally cheap plans, prefer the one that trades with the grid later: the forecast may yet improve.
TIE_BREAK_PER_KWH = 2e-5
# On each kWh discharged. It exceeds the tie-break, so that the tie-break alone never cycles a battery.
CYCLING_PER_KWH = 3e-5
# Under the objectives `autonomy` and `co2`, prices only choose between plans that are otherwise alike.
PRICE_WEIGHT = 0.01
# Keeps the penalties above the tie-breaks when energy is free.
MIN_SCALE_PER_KWH = 0.1


@dataclass(frozen=True, eq=False)
class ObjectiveWeights:
    """In currency. The penalties, from `terminal` on, are per kWh of slack and rise in order of priority."""

    import_per_kwh: Floats
    """The import price with its tie-break, or under another objective the weight of a kWh imported."""
    export_per_kwh: Floats
    bill_weight: float
    """On demand charges and surcharges: 1, or `PRICE_WEIGHT` under another objective than cost."""
    terminal: float
    """For missing `soc_target` at the end of the horizon."""
    export_limit: float
    """Ranks low, or laptops would be run down and rooms overheated to absorb PV that cannot be curtailed."""
    deadline: float
    comfort: float
    operator_limit: float
    reserve: float
    """Per kWh under `soc_min`, and per hour."""
    import_limit: float

    @property
    def negative_price(self) -> Bools:
        """The steps in which import or export has a negative price, so that consuming energy pays."""
        return np.minimum(self.import_per_kwh, self.export_per_kwh) < -TIE_BREAK_PER_KWH


def objective_weights(site: Site, request: PlanRequest, tariff: TariffModel) -> ObjectiveWeights:
    forecast = request.forecast
    import_per_kwh, export_per_kwh = forecast.import_price, forecast.export_price
    bill_weight = 1.0
    if request.objective != "cost":
        # A mean kWh weighs more than any price, yet stays comparable with the site's price for wear.
        mean_weight = max(1.0, 4 * float(np.abs(import_per_kwh).max()))
        intensity = forecast.co2_g_per_kwh if request.objective == "co2" else np.ones(forecast.steps)
        import_per_kwh = (
            mean_weight * intensity / max(float(intensity.mean()), 1e-9) + PRICE_WEIGHT * import_per_kwh
        )
        export_per_kwh = PRICE_WEIGHT * np.minimum(export_per_kwh, forecast.import_price)
        bill_weight = PRICE_WEIGHT
    stores = (asset.traits.storage for asset in site.assets)
    wear_per_kwh = max((store.wear_per_kwh for store in stores if store), default=0.0)
    # Penalties are multiples of the most that a kWh can gain, so that no price makes a breach pay.
    max_price = float(np.abs([import_per_kwh, export_per_kwh]).max())
    allowances = tariff.allowances(forecast.edges_s[0], forecast.edges_s[-1])
    max_price += bill_weight * max((abs(span[2]) for one in allowances for span in one.spans), default=0.0)
    price_scale = max(max_price + wear_per_kwh, MIN_SCALE_PER_KWH)
    # A kWh adds more to a peak that is measured over a short interval.
    demand_per_kw = sum(charge.per_kw * max(6 / charge.minutes, 1) for charge in tariff.demand)
    penalty_scale = price_scale + bill_weight * demand_per_kw / 10
    tie_break = TIE_BREAK_PER_KWH * np.linspace(1, 0, forecast.steps)
    return ObjectiveWeights(
        import_per_kwh=import_per_kwh + tie_break,
        export_per_kwh=export_per_kwh - tie_break,
        bill_weight=bill_weight,
        terminal=20 * price_scale,
        export_limit=50 * penalty_scale,
        deadline=200 * penalty_scale,
        comfort=600 * penalty_scale,
        operator_limit=2000 * penalty_scale,
        reserve=4000 * penalty_scale,
        import_limit=100_000 * penalty_scale,
    )
