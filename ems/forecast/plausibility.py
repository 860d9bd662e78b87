"""Loads, yields and prices that cannot be right for their site, each with its likely cause."""

from collections.abc import Iterator
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ems.errors import InputError
from ems.feeds.files.totals import judge
from ems.feeds.inputs import Inputs
from ems.forecast.coverage import irradiance_w_m2
from ems.forecast.rest import production_w, rest_load, with_rest
from ems.series import DAY_S, HOUR_S, Series, aligned, iso, step_edges, utc_offset_s
from ems.site import Site
from ems.site.power import Load, Pv
from ems.site.sources import SeriesFile

LARGE_BUILDING_W, LARGEST_BUILDING_W = 1e5, 5e6
"""Means that are doubted, and that are refused, on a site that states no grid limit."""
SMALLEST_PEAK_W = 10.0
SMALLEST_UNSTATED_PEAK_W = 50.0
"""For values whose unit was assumed. Under it they are more likely kW or kWh."""
NIGHT_HOURS = (22, 4)
MOST_AT_NIGHT = 0.08
"""Of an array's energy. A steady load would have a quarter in those hours."""
DEAREST_EUR_PER_KWH = 2.0
"""For a usual price. Single hours have been dearer."""
CHEAPEST_EUR_PER_KWH = 0.002
"""For the dearest hours of a whole file."""
# Rough units to the euro, which only set the order of magnitude. Prices in other currencies are not judged.
PER_EURO = {
    **dict.fromkeys(("EUR", "€", "USD", "GBP", "£", "CHF"), 1),
    **dict.fromkeys(("CAD", "AUD", "NZD", "SGD", "BGN"), 2),
    **dict.fromkeys(("PLN", "RON", "BRL", "DKK", "CNY"), 6),
    **dict.fromkeys(("SEK", "NOK"), 11),
    **dict.fromkeys(("CZK", "ZAR", "MXN"), 22),
    **{"INR": 100, "JPY": 160, "HUF": 400, "KRW": 1500},
}
LATEST_ROWS = 600_000
"""Only so many are judged, which is over a year of minutes."""


class Finding(NamedTuple):
    message: str
    certain: bool = True
    """If not, a real site might be like this, and it is only worth a warning."""


def _latest(series: Series) -> Series:
    return Series(*(part[-LATEST_ROWS:] for part in (series.start_s, series.end_s, series.values)))


def _mean(series: Series) -> float:
    return float(np.average(series.values, weights=series.end_s - series.start_s))


def _by_quarter_hours(series: Series) -> Series:
    """A total that counts in whole kWh gives huge powers over short rows, which are no fault."""
    first_s, last_s = series.start_s[0], series.end_s[-1]
    if (series.end_s - series.start_s).min() >= 900 or last_s - first_s > 900 * LATEST_ROWS:
        return series
    edges_s = step_edges(first_s, last_s, 900.0)
    return Series.on_edges(edges_s, series.mean_over(edges_s)) or series


def _watts(power_w: float) -> str:
    factor, unit = (1e6, "MW") if abs(power_w) >= 1e6 else (1e3, "kW") if abs(power_w) >= 1e3 else (1, "W")
    return f"{power_w / factor:.3g} {unit}" if abs(power_w) < 1e9 else f"{power_w / factor:,.0f} {unit}"


def _size(site: Site, series: Series, limit_w: float, own_w: float, unit_assumed: bool) -> Iterator[Finding]:
    """For any measured power. `limit_w` is the most that the site could carry, and `own_w` its own supply."""
    steady = _by_quarter_hours(series)
    sizes_w = np.abs(steady.values)
    mean_w, peak_w = _mean(steady.with_values(sizes_w)), float(sizes_w.max())
    too_large = "It may be in W or Wh and read as kW or kWh, or be a running total. Check `unit` and `index`"
    if len(series) > 24 and judge(series.start_s, series.values, "") == "certain":
        yield Finding(
            "it only ever rises, like a meter's running total, but is read as use. "
            'Set `unit` to "kWh" or "Wh", and `index = true`.'
        )
    elif mean_w > 1.5 * limit_w or np.quantile(sizes_w, 0.95) > 5 * limit_w:
        yield Finding(
            f"it averages {_watts(mean_w)} and reaches {_watts(peak_w)}, on a site whose grid limit allows "
            f"{_watts(limit_w)}. {too_large}, or correct the limit."
        )
    elif not isfinite(limit_w) and mean_w > np.clip(50 * own_w, LARGE_BUILDING_W, LARGEST_BUILDING_W):
        yield Finding(
            f"it averages {_watts(mean_w)}, which is more than most buildings. {too_large}. "
            "If the site is that large, state grid.import_limit_w.",
            certain=mean_w > LARGEST_BUILDING_W or own_w > 0,
        )
    elif 0 < peak_w < (SMALLEST_UNSTATED_PEAK_W if unit_assumed else SMALLEST_PEAK_W):
        yield Finding(
            f"it never passes {_watts(peak_w)}. It is probably in kW or kWh. Set `unit`.",
            certain=unit_assumed or mean_w < SMALLEST_PEAK_W / 3,
        )
    elif peak_w > 5 * limit_w or peak_w > max(100 * np.quantile(sizes_w, 0.99), 1e5):
        when = iso(steady.start_s[sizes_w.argmax()], site.tz)
        yield Finding(
            f"it has {_watts(peak_w)} at {when}, against a mean of {_watts(mean_w)}. That is probably "
            "a faulty reading. Remove it from the file, and the gap is estimated."
        )
    if np.median(series.end_s - series.start_s) > 6 * HOUR_S:
        yield Finding(
            "its rows are too long to show the time of day, so a backtest says little. "
            "Export hours or quarter-hours.",
            certain=False,
        )


def _load(series: Series) -> Iterator[Finding]:
    if not series.values.any():
        yield Finding("every value is zero, so the load would backtest as nothing. Check `column`.")
    elif (mean_w := _mean(series)) < 0:
        yield Finding(
            f"it averages {_watts(mean_w)}, but a load is positive. If use is written as negative, set "
            "`scale = -1`. If it is the grid's power, name it in [grid], with `rest = true` here."
        )


def _yield(site: Site, table: SeriesFile, series: Series) -> Iterator[Finding]:
    energy = series.values * (series.end_s - series.start_s)
    if not energy.any():
        yield Finding("every value is zero. Check `column`.", certain=False)
    elif energy.sum() < 0:
        yield Finding("it is negative, but production is positive. Set `scale = -1`, or check `column`.")
    elif (table.column or "").lower() != "export" and abs(site.site.latitude or 0) < 65:
        middle_s = (series.start_s + series.end_s) / 2
        hours = (middle_s + utc_offset_s(middle_s, site.tz)) % DAY_S / HOUR_S
        night = (hours >= NIGHT_HOURS[0]) | (hours < NIGHT_HOURS[1])
        share = energy[night & (series.end_s - series.start_s <= 2 * HOUR_S)].sum() / energy.sum()
        if share > MOST_AT_NIGHT:
            yield Finding(
                f"{share:.0%} of its energy comes between {NIGHT_HOURS[0]}:00 and {NIGHT_HOURS[1]}:00. "
                "Its times may be in another zone, or it is not PV. Check `timezone` and `column`."
            )


def _rest(site: Site, inputs: Inputs) -> Iterator[Finding]:
    if not (load := rest_load(site)):
        yield Finding(
            "no load is worked out from it. Add a [[load]] with `rest = true`.", certain=not site.load
        )
        return
    rest = _latest(with_rest(site, inputs).measured_w[load.name])
    if not len(rest):
        if all(len(production_w(site, inputs, pv)) for pv in site.pv):
            yield Finding("it shares no time with the PV and the other loads. Give files of one period.")
        return
    energy = rest.values * (rest.end_s - rest.start_s)
    if np.abs(rest.values).max() < 1e-3:
        yield Finding(f"it leaves nothing for '{load.name}'. Check `column` of each series.")
    elif (share := -energy[energy < 0].sum() / np.abs(energy).sum()) > 0.05:
        grid = _latest(inputs.grid_w)
        if not site.pv and grid.values.max() > 0:
            cause = 'If the site has PV, add a [[pv]]: its series may be this file, with `column = "export"`.'
        elif _imports_with_the_sun(site, inputs) or grid.values.max() <= 0:
            cause = "The file probably counts export as positive. Set `scale = -1`."
        else:
            cause = "The PV may be too small or in the wrong unit, or another load too large. Check each."
        measured = bool(site.pv) and all(pv.series for pv in site.pv)
        yield Finding(
            f"{share:.0%} of the energy that it leaves for '{load.name}' is negative. {cause}",
            certain=share > (0.15 if measured else 0.9),
        )


def _imports_with_the_sun(site: Site, inputs: Inputs) -> bool:
    if not site.pv:
        return False
    _, _, (grid_w, pv_w) = aligned([_latest(inputs.grid_w), _latest(production_w(site, inputs, site.pv[0]))])
    return bool(np.nansum(grid_w[pv_w <= 0]) < 0)


def _prices(site: Site, inputs: Inputs) -> Iterator[Finding]:
    currency = site.site.currency
    if (per_euro := PER_EURO.get(currency.upper())) is None:
        return
    if site.prices and site.prices.file and len(spot := np.abs(inputs.spot_per_kwh.values)):
        origin = f"prices.file: {site.prices.file.name}"
        if (usual := float(np.median(spot))) > DEAREST_EUR_PER_KWH * per_euro:
            yield Finding(
                f"{origin}: the usual price is {usual:.4g} {currency} for a kWh. It is probably per MWh, "
                "in cents, or in another currency. Check `unit`, `scale` and site.currency."
            )
        elif 0 < spot.max() < CHEAPEST_EUR_PER_KWH * per_euro:
            yield Finding(
                f"{origin}: no price passes {spot.max():.2g} {currency} for a kWh. It is probably per kWh "
                "and read as per MWh, or in another currency. Check `unit` and `scale`."
            )
    tables = {"tariff": site.tariff} | {
        f"tariff.periods[{n}]": p for n, p in enumerate(site.tariff.periods, 1)
    }
    for where, table in tables.items():
        for key, price in table:
            if (
                key.endswith("per_kwh")
                and isinstance(price, float)
                and abs(price) > DEAREST_EUR_PER_KWH * per_euro
            ):
                yield Finding(
                    f"{where}.{key}: {price:g} {currency} for a kWh is probably in cents or per MWh. "
                    "Write 25 cents as 0.25, or set site.currency.",
                    # A few critical hours may truly cost that much.
                    certain=abs(price) > 2 * DEAREST_EUR_PER_KWH * per_euro,
                )


def _sunshine(site: Site, inputs: Inputs) -> Iterator[Finding]:
    sun = irradiance_w_m2(inputs)
    if site.weather and site.weather.file and len(sun) and 0 < sun.values.max() < 2:
        yield Finding(
            f"weather.file: {site.weather.file.name}: the irradiance never passes "
            f"{sun.values.max():.2g} W/m². It is probably in kW/m². State that in its header."
        )
    for pv in site.pv:
        if pv.peak_w and pv.peak_w < SMALLEST_UNSTATED_PEAK_W:
            yield Finding(
                f"pv[{pv.name}].peak_w: {pv.peak_w:g} W is tiny. Write 5 kW as 5000.", certain=False
            )


def findings(site: Site, inputs: Inputs) -> Iterator[Finding]:
    root = site.limit_tree()
    # Batteries and PV can feed a load beyond the grid's limit.
    rated_w = sum(a.traits.rating_w for a in site.assets if a.traits.produces or a.traits.bidirectional)
    measured = (inputs.measured_w.get(pv.name, Series.empty()) for pv in site.pv)
    own_w = rated_w + sum(series.values.max(initial=0.0) for series in measured)
    import_w = root.import_w or inf
    assets: tuple[Pv | Load, ...] = (*site.pv, *site.load)
    for asset in assets:
        key = f"{asset.kind}[{asset.name}].series"
        if asset.series and len(series := _latest(inputs.measured_w.get(asset.name, Series.empty()))):
            assumed = key in inputs.assumed_units
            if isinstance(asset, Pv):
                most_w = 2 * max(import_w + rated_w, root.export_w if isfinite(root.export_w) else 0.0)
                found = [*_size(site, series, most_w, 0.0, assumed), *_yield(site, asset.series, series)]
            else:
                found = [*_size(site, series, import_w + own_w, own_w, assumed), *_load(series)]
            yield from (f._replace(message=f"{key}: {asset.series.file.name}: {f.message}") for f in found)
    if (table := site.grid.series) and len(inputs.grid_w):
        found = [
            *_size(
                site,
                _latest(inputs.grid_w),
                max(import_w, own_w),
                own_w,
                "grid.series" in inputs.assumed_units,
            )
        ]
        found = found if any(f.certain for f in found) else [*found, *_rest(site, inputs)]
        yield from (f._replace(message=f"grid.series: {table.file.name}: {f.message}") for f in found)
    yield from _prices(site, inputs)
    yield from _sunshine(site, inputs)


def doubts(site: Site, inputs: Inputs) -> list[str]:
    """All the findings, for a command that warns and goes on."""
    return [finding.message for finding in findings(site, inputs)]


def loads_without_a_past(site: Site) -> dict[str, str]:
    """The loads that would backtest as nothing, each with its message."""
    fixes = {
        True: 'Give [grid] its meter\'s file, as series = { file = "meter.csv" }',
        False: "Give it a `series`, or `generated` for a made-up one",
    }
    return {
        load.name: f"load[{load.name}]: it has no past, so it would backtest as nothing. {fixes[load.rest]}."
        for load in site.load
        if not (load.series or load.generated or load is rest_load(site))
    }


def require_plausible(site: Site, inputs: Inputs) -> list[str]:
    """Raises `InputError` for what cannot be right, and returns warnings for what is only unlikely."""
    found = list(findings(site, inputs))
    # A load that a live meter measures has a past once the site has run.
    unmeasured = {load.name for load in site.load if not (load.meter or site.grid.meter)}
    found += [Finding(text) for name, text in loads_without_a_past(site).items() if name in unmeasured]
    if errors := [finding.message for finding in found if finding.certain]:
        raise InputError("\n".join(errors))
    return [finding.message for finding in found]
