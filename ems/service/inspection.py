"""What `ems check` finds: the site's assets, what its inputs cover, and settings that look like slips."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from ems.alarms import Alarms
from ems.clock import SystemClock
from ems.feeds.inputs import Inputs
from ems.feeds.live import LiveFeeds
from ems.forecast.coverage import irradiance_w_m2
from ems.series import Series, iso
from ems.service.hardware import DevicePlant
from ems.site import Site
from ems.site.power import Load, Pv
from ems.site.storage import Fleet
from ems.site.zone import Zone

LEAST_ROOM_W_PER_K = 2


@dataclass(frozen=True)
class Inspection:
    assets: list[dict[str, Any]]
    inputs: list[dict[str, Any]]
    warnings: list[str]


def inspect_site(site: Site) -> Inspection:
    """Raises `InputError` for whatever would stop the daemon. It opens no device and no connection."""
    clock = SystemClock()
    DevicePlant(site, clock, Alarms(clock), read_only=True)
    inputs = LiveFeeds(site, clock).inputs()
    wired = Counter(device.owner for device in site.devices())
    assets = [
        {
            "name": asset.name,
            "kind": f"fleet of {asset.count}" if isinstance(asset, Fleet) else type(asset).__name__.lower(),
            "devices": sum(wired[name] for name in getattr(asset, "laptop_names", [asset.name])),
        }
        for asset in site.assets
    ]
    return Inspection(assets, list(_inputs(site, inputs)), [*inputs.warnings, *_slips(site)])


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
    if site.grid.co2:
        yield row("co2", site.grid.co2.file, inputs.co2_g_per_kwh)
    for asset in site.assets:
        if isinstance(asset, Pv | Load) and asset.series:
            yield row(asset.name, asset.series.file, inputs.measured_w[asset.name])
        elif isinstance(asset, Load):
            yield row(asset.name, "generated" if asset.generated else "its meter", Series.empty())
        elif isinstance(asset, Fleet | Zone) and (calendar := asset.calendar):
            origin = (
                calendar.file.name if calendar.file else "a weekly timetable" if calendar.weekly else "a URL"
            )
            yield row(asset.name, origin, Series.empty())


def _slips(site: Site) -> Iterator[str]:
    if not (site.prices or site.tariff.periods or site.tariff.import_fee_per_kwh):
        yield "Energy has no price, so every bill is zero. Add [prices] or tariff.periods."
    for fleet in site.fleet:
        if not fleet.calendar and not fleet.idle_w:
            yield f"'{fleet.name}' has no calendar, so its laptops are never expected to be in use."
    for load in site.shiftable:
        step = site.control.step_minutes
        whole_steps = min((w.from_ + w.daily.minutes) // step - ceil(w.from_ / step) for w in load.windows)
        if load.need_wh > load.power_w * whole_steps * step / 60 + 1e-6:
            yield f"'{load.name}' will miss deadlines: a window has too few whole control steps for it."
    for zone in site.zone:
        if zone.model and zone.envelope.heat_loss_w_per_k < LEAST_ROOM_W_PER_K:
            yield f"'{zone.name}' loses under {LEAST_ROOM_W_PER_K} W/K. Its resistances should be in K/W."
    least_w = [(load.name, load.min_power_w if load.modulating else load.power_w) for load in site.shiftable]
    least_w += [(zone.name, max(zone.heat_w, zone.cool_w)) for zone in site.zone if not zone.modulating]
    for name, power_w in least_w if site.grid.import_limit_w is not None and not site.battery else ():
        if power_w > (site.grid.import_limit_w or 0.0):
            yield f"'{name}' draws more than grid.import_limit_w, so it can run only on spare PV."
    for battery in site.battery:
        if (battery.soc_target or 0.0) > battery.soc_max:
            yield f"'{battery.name}' has a soc_target above its soc_max, which no plan can reach."
    if not site.link:
        return
    for asset in site.assets:
        if isinstance(asset, Fleet):
            unswitched = not all(laptop.outlet for laptop in asset.laptop) or not asset.laptop
            if unswitched or not all(laptop.sensor for laptop in asset.laptop):
                yield f"Some laptops of '{asset.name}' have no `outlet` or no `sensor`. Those stay on."
        elif isinstance(asset, Zone) and not asset.sensor:
            yield f"'{asset.name}' has no `sensor`, so it is left to its own thermostat."
    if site.battery and not site.grid.meter:
        yield "[grid] has no `meter`, so batteries cannot follow it between cycles."
