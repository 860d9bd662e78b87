"""What `ems check` finds: the site's assets, what its inputs cover, and settings that look like slips."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ems.alarms import Alarms
from ems.clock import SystemClock
from ems.feeds.inputs import Inputs
from ems.feeds.live import LiveFeeds
from ems.forecast.coverage import irradiance_w_m2
from ems.forecast.plausibility import require_plausible
from ems.series import Series, iso
from ems.service.hardware import DevicePlant
from ems.site import Site
from ems.site.asset import Asset


@dataclass(frozen=True)
class Inspection:
    assets: list[dict[str, Any]]
    inputs: list[dict[str, Any]]
    warnings: list[str]


def inspect_site(site: Site) -> Inspection:
    """Raises `InputError` for whatever would stop the daemon, and for data that cannot be right.

    It opens no device and no connection.
    """
    clock = SystemClock()
    plant = DevicePlant(site, clock, Alarms(clock), read_only=True)
    inputs = LiveFeeds(site, clock).inputs()
    doubts = require_plausible(site, inputs)
    wired = Counter(device.owner for device in site.devices())
    assets = [_asset_row(asset, wired) for asset in site.assets]
    return Inspection(
        assets,
        list(_inputs(site, inputs)),
        [*inputs.warnings, *doubts, *dict.fromkeys(_warnings(site, plant))],
    )


def _asset_row(asset: Asset, devices_by_owner: Counter[str]) -> dict[str, Any]:
    members = asset.traits.members
    return {
        "name": asset.name,
        "kind": f"{asset.kind} of {len(members)}" if members else asset.kind,
        "devices": sum(devices_by_owner[name] for name in (asset.name, *members)),
    }


def _inputs(site: Site, inputs: Inputs) -> Iterator[dict[str, Any]]:
    def row(name: str, origin: object, series: Series) -> dict[str, Any]:
        if not (isinstance(origin, Path) and len(series)):
            return {"name": name, "origin": str(origin), "from": None, "to": None, "gaps": 0}
        first_s, last_s = series.start_s[0], series.end_s[-1]
        span = {
            "from": iso(first_s, site.tz),
            "to": iso(last_s, site.tz),
            "gaps": len(series.gaps(first_s, last_s)),
        }
        return {"name": name, "origin": origin.name, **span}

    if site.prices:
        yield row("prices", site.prices.file or ", ".join(site.prices.source), inputs.spot_per_kwh)
    if site.weather:
        sun = irradiance_w_m2(inputs)
        yield row("weather", site.weather.file or site.weather.source, sun if len(sun) else inputs.outdoor_c)
    if site.grid.series:
        yield row("grid", site.grid.series.file, inputs.grid_w)
    if site.grid.co2:
        yield row("co2", site.grid.co2.file, inputs.co2_g_per_kwh)
    for asset in site.assets:
        traits = asset.traits
        if traits.series:
            yield row(asset.name, traits.series.file, inputs.measured_w.get(asset.name, Series.empty()))
        elif traits.other_origin:
            yield row(asset.name, traits.other_origin, Series.empty())
        elif calendar := traits.calendar:
            origin = (
                calendar.file.name if calendar.file else "a weekly timetable" if calendar.weekly else "a URL"
            )
            yield row(asset.name, origin, Series.empty())


def _warnings(site: Site, plant: DevicePlant) -> Iterator[str]:
    if not (site.prices or site.tariff.periods or site.tariff.import_fee_per_kwh):
        yield "Energy has no price, so every bill is zero. Add [prices] or tariff.periods."
    for asset in site.assets:
        yield from asset.warnings(site)
        # Only its driver knows whether the device that takes the set-point also gives the temperature.
        if site.link and asset.traits.has_temperature and not plant.assets[asset.name].thermometer:
            yield f"'{asset.name}' has no `sensor`, so it is left to its own thermostat."
    limit_w = site.grid.import_limit_w
    if limit_w is not None and not any(asset.traits.bidirectional for asset in site.assets):
        for asset in site.assets:
            if asset.traits.least_w > limit_w:
                yield f"'{asset.name}' draws more than grid.import_limit_w, so it can run only on spare PV."
