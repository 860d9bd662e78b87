"""The live services that a site file may name as a `source`.

A new service is one entry here, and one module in `ems.feeds.live` with a function `source`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ems.site.bidding import ZONES


@dataclass(frozen=True)
class Provider:
    module: str
    """The module of `ems.feeds.live` that builds its requests."""
    needs: Mapping[str, str] = field(default_factory=dict)
    """Keys that it cannot do without, each with the message for its absence."""
    zones: frozenset[str] | None = None
    """The bidding zones that it has, if it does not have all."""
    other_zone: str = ""
    """The message for a zone that it does not have."""

    def check(self, table: object) -> None:
        """Raises ValueError if the service could not answer for this table of a site file."""
        for key, message in self.needs.items():
            if not getattr(table, key):
                raise ValueError(message)
        if self.zones is not None and getattr(table, "zone", None) not in self.zones:
            raise ValueError(self.other_zone)


# Each module has `source(prices)`.
PRICE_PROVIDERS = {
    "energy-charts": Provider(
        "energy_charts",
        zones=frozenset(ZONES),
        other_zone='"energy-charts" takes a zone\'s name, and not its code. Use "entsoe"',
    ),
    "entsoe": Provider(
        "entsoe", needs={"token": '"entsoe" needs a token. Add it, as token = { env = "ENTSOE_TOKEN" }'}
    ),
    "awattar": Provider(
        "awattar",
        zones=frozenset({"AT", "DE-LU"}),
        other_zone='"awattar" has only the zones AT and DE-LU. Use "energy-charts"',
    ),
}

# Each module has `source(weather, place, past)`.
WEATHER_PROVIDERS = {"open-meteo": Provider("open_meteo")}

# Each module has `source(pv, forecast, place)`.
PV_PROVIDERS = {
    "forecast.solar": Provider("forecast_solar"),
    "solcast": Provider(
        "solcast",
        needs=dict.fromkeys(("site_id", "token"), '"solcast" needs `site_id` and `token`. Add both'),
    ),
}
