"""For the probe: readings whose sign or scale cannot be right, even at one glance."""

from collections.abc import Iterator

from ems.control.checks import meter, sharing_meters, thermometer
from ems.control.checks.doubt import watts
from ems.control.checks.look import TOLERANCE_SHARE, TOLERANCE_W
from ems.models.pv import is_dark
from ems.service.hardware.chargers import ChargerStation
from ems.service.hardware.plant import DevicePlant
from ems.service.hardware.station import Station
from ems.service.hardware.wiring import Endpoint
from ems.site import Site
from ems.site.asset import Traits

# No fuse would carry this many times its limit.
OVER_LIMIT, LEAST_LIMIT_W = 3.0, 3000.0


def impossible_readings(site: Site, plant: DevicePlant, now_s: float) -> dict[Endpoint, str]:
    """By device, what is wrong and its likely cause."""
    place, stations, shared = (
        site.site,
        {station.name: station for station in plant.stations},
        sharing_meters(site),
    )
    dark = (
        place.latitude is not None
        and place.longitude is not None
        and is_dark(now_s, place.latitude, place.longitude)
    )
    problems: dict[Endpoint, str] = {}
    least_w: dict[str, float] = {}
    for asset in site.assets:
        traits, least_w[asset.name] = asset.traits, 0.0
        for station in (stations[name] for name in traits.members or [asset.name]):
            found = dict(_own_problems(station, traits, dark and not traits.series, now_s))
            reading_w = station.meter.value(now_s) if station.meter else None
            if reading_w is None or found or station.name in shared:
                least_w[asset.name] += meter.least_drawn_w(traits) * (not (dark and traits.produces))
            else:
                least_w[asset.name] += -reading_w if traits.produces else reading_w
            problems |= found
    for node in site.limit_tree().walk():
        gauge = stations[node.name].meter if node.name in stations else None
        if gauge and (total_w := gauge.value(now_s)) is not None:
            assets_w = [least_w[name] for name in node.leaves]
            if problem := _sum_problem(total_w, assets_w, max(node.import_w, LEAST_LIMIT_W)):
                problems[gauge.contact.endpoint] = problem
    return problems


def _own_problems(
    station: Station | ChargerStation, traits: Traits, dark: bool, now_s: float
) -> Iterator[tuple[Endpoint, str]]:
    if station.meter and (power_w := station.meter.value(now_s)) is not None:
        may_cool = traits.comfort and traits.comfort.cools
        if problem := meter.out_of_range(traits, abs(power_w) if may_cool else power_w, dark):
            yield station.meter.contact.endpoint, f"It {problem}"
    if station.thermometer and (temperature_c := station.thermometer.value(now_s)) is not None:
        is_room = not traits.comfort or traits.comfort.is_room
        if problem := thermometer.out_of_range(temperature_c, is_room):
            yield station.thermometer.contact.endpoint, f"It {problem}"


def _sum_problem(total_w: float, assets_w: list[float], limit_w: float) -> str | None:
    drawn_w = sum(assets_w)
    tolerance_w = 2 * (TOLERANCE_W + TOLERANCE_SHARE * (abs(total_w) + sum(map(abs, assets_w))))
    if total_w - max(drawn_w, 0.0) > OVER_LIMIT * limit_w:
        return f"It reads {watts(total_w)}, far beyond the limit. Check its scale."
    if total_w >= drawn_w - tolerance_w:
        return None
    if total_w < -TOLERANCE_W:
        cause = "Its sign or its clamp is probably reversed"
    else:
        cause = "It may be giving kW in place of W, or another meter's scale or sign is wrong"
    return (
        f"It reads {watts(total_w)} while the assets draw at least {watts(drawn_w)}, so the rest would be a "
        f"negative consumption. {cause}, or a generator is missing from the site file."
    )
