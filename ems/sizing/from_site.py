"""A site's loads, arrays, batteries and tariff, as the tables and profiles of a study."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from ems.errors import InputError
from ems.feeds.inputs import Inputs
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster, require_coverage
from ems.forecast.gaps import with_gaps_filled
from ems.models.schedule import piecewise
from ems.models.tariff import EVERY_MONTH, DemandCharge
from ems.reports.results import Backtest
from ems.reports.tables import filled_note
from ems.series import Bools, Floats, Series, local_months
from ems.site import Site
from ems.site.power import Pv
from ems.site.storage import Battery
from ems.site.validate import validate
from ems.sizing.equipment import ELECTRICITY, Profile, Storage, Technology
from ems.sizing.steps import Steps
from ems.sizing.study import Demand, Grid, Study

SHARED_KEYS = (
    *("charge_efficiency", "discharge_efficiency", "self_discharge_per_day", "soc_min", "soc_max"),
    *("wear_per_kwh", "grid_charge", "grid_export"),
)
"""Those that a study's store and a site's battery both have."""


def backtest(site: Site, inputs: Inputs, steps: Steps, strategy: str, **options: Any) -> Backtest:
    """What `ems simulate` runs, with realistic forecasts."""
    (point,) = entry_points(group="ems.backtests", name="simulated")
    start_s, end_s = steps.edges_s[0, [0, -1]].tolist()
    return point.load()(
        site, inputs, start_s, end_s, "realistic", strategies=(strategy,), bound=False, **options
    )


def site_inputs(site: Site, steps: Steps) -> Inputs:
    start_s, end_s = steps.edges_s[0, [0, -1]].tolist()
    inputs = load_inputs(site, start_s, end_s + site.control.horizon_hours * 3600)
    inputs = with_gaps_filled(site, inputs, start_s, end_s)
    inputs = replace(inputs, warnings=(*inputs.warnings, *filled_note(inputs.filled_hours)))
    try:
        require_coverage(site, inputs, start_s, end_s)
    except InputError as error:
        raise InputError(str(error).replace("--start", "`start`")) from None
    for load in site.load:
        if load.name not in inputs.measured_w:
            raise InputError(f"the site's load '{load.name}' has no past to size on. Give it a `series`.")
    return inputs


def with_place(study: Study, site: Site) -> Study:
    if not study.study.start:
        raise InputError("a study of a site needs `start` in [study]: the first day of its data.")
    place = site.site.model_dump(include={"currency", "timezone", "latitude", "longitude"}, exclude_none=True)
    named = {} if "name" in study.study.model_fields_set else {"name": site.name}
    return study.model_copy(update={"study": study.study.model_copy(update=place | named)})


def rated_kw(pv: Pv, one: Technology) -> float:
    if not (kw := pv.peak_w / 1000 if pv.peak_w else one.series_kw):
        raise InputError(
            f"technology[{pv.name}]: add `series_kw`, the rated power that gave the site's series."
        )
    return kw


def _store(battery: Battery, given: Storage | None) -> Storage:
    bank = battery.bank
    keys = battery.model_dump(include=set(SHARED_KEYS))
    keys |= {"charge_c": bank.charge_w / bank.capacity_wh, "discharge_c": bank.discharge_w / bank.capacity_wh}
    if given is None:
        keys |= dict.fromkeys(("min", "max"), bank.capacity_wh / 1000)
    keys |= given.model_dump(exclude_unset=True) if given else {"name": battery.name}
    return validate(Storage, keys, f"storage[{battery.name}]", Path())


def _grid(site: Site, given: Grid | None) -> Grid:
    """The study's own keys win."""
    root = site.limit_tree()
    limits_w = {"import_limit_kw": root.import_w, "export_limit_kw": root.export_w}
    keys: dict[str, Any] = {key: watts / 1000 for key, watts in limits_w.items() if np.isfinite(watts)}
    keys["demand_charge_per_kw"] = site.tariff.demand_charge_per_kw
    return Grid(**keys | {key: getattr(given, key) for key in (given.model_fields_set if given else ())})


@dataclass(frozen=True, eq=False)
class Merged:
    study: Study
    profiles: dict[tuple[str, str], Floats]
    inputs: Inputs
    charges: tuple[tuple[DemandCharge, Bools], ...]
    """As `Case.site_charges`."""


def _managed_kw(site: Site, inputs: Inputs, steps: Steps) -> dict[str, Floats]:
    """Other assets than loads, arrays and batteries are not sized. They draw as with no manager."""
    modelled = {asset.name for asset in (*site.load, *site.pv, *site.battery)}
    names = [asset.name for asset in site.assets if asset.name not in modelled]
    if not names:
        return {}
    result = backtest(site, inputs, steps, "uncontrolled")
    drawn_w = result.runs["uncontrolled"].drawn_w
    return {
        name: Series.on_edges(result.truth.edges_s, drawn_w[name]).mean_over(steps.edges_s[0]) / 1000
        for name in names
    }


def rules_left_out(site: Site, step_minutes: int) -> Iterator[str]:
    """What the site says and a study cannot take. A replay takes it all."""
    if site.tariff_model().has_allowances:
        yield "Sizing takes no `allowance_kwh`: it prices all the import of such a period at its `per_kwh`."
    for number, charge in enumerate(site.tariff.demand, 1):
        if charge.minutes != step_minutes:
            yield (
                f"Sizing measures tariff.demand[{number}] over its own steps of {step_minutes} minutes, "
                f"and not over {charge.minutes}."
            )
        if charge.peaks > 1:
            yield f"Sizing takes no `peaks`: it bills tariff.demand[{number}] on the month's highest day."
    if site.branches:
        names = ", ".join(f"'{branch.name}'" for branch in site.branches)
        yield f"Sizing takes no inverters or circuits: it ignores the limits of {names}."
    if any(not (battery.grid_charge and battery.grid_export) for battery in site.battery):
        yield (
            "Sizing takes `grid_charge` and `grid_export` loosely: a battery may store PV while the loads "
            "import, or feed the loads while PV is sold. The controller does neither."
        )


def merge(study: Study, site: Site, steps: Steps) -> Merged:
    inputs, edges_s = site_inputs(site, steps), steps.edges_s[0]
    truth = make_forecaster(site, inputs, "perfect").forecast(edges_s[0], edges_s)
    demands_kw = {name: load_w / 1000 for name, load_w in truth.load_w.items()} | _managed_kw(
        site, inputs, steps
    )
    profiles = {(name, "kw"): kw for name, kw in demands_kw.items()}
    technologies, stores = {t.name: t for t in study.technology}, {s.name: s for s in study.storage}
    for pv in site.pv:
        kw, given = truth.pv_w[pv.name] / 1000, technologies.get(pv.name)
        size = rated_kw(pv, given) if given else float(np.ceil(kw.max())) or 1.0
        one = given or Technology(name=pv.name, min=size, max=size)
        technologies[pv.name] = one.model_copy(
            update={"gives": {ELECTRICITY: 1.0}, "curtailable": pv.curtailable, "series_kw": size}
        )
        profiles[pv.name, "availability"] = kw / size
    stores |= {battery.name: _store(battery, stores.get(battery.name)) for battery in site.battery}
    grid = _grid(site, study.grid)
    known = {"import_price": truth.import_price, "export_price": truth.export_price}
    known["co2_kg_per_kwh"] = truth.co2_g_per_kwh / 1000
    profiles |= {("grid", key): values for key, values in known.items() if getattr(grid, key) is None}
    tariff, charges = site.tariff_model(), []
    months = np.unique(local_months(edges_s[:-1], site.tz)) % 12
    for number, charge in enumerate(charge for charge in tariff.demand if charge.on_clock):
        # A typical day may stand for days of another season, so the season goes by the month that is billed.
        spans = tariff.spans(replace(charge.window, months=EVERY_MONTH), edges_s[0], edges_s[-1])
        counted = piecewise([(*span, 1.0) for span in spans], 0.0, edges_s[0], edges_s[-1])
        profiles["grid", f"demand_{number}"] = counted.mean_over(edges_s)
        charges.append((charge, np.isin(months, list(charge.window.months))))
    tables = {
        "demand": (*(Demand(name=name, kw=Profile(constant=0.0)) for name in demands_kw), *study.demand),
        "technology": tuple(technologies.values()),
        "storage": tuple(stores.values()),
        "grid": grid,
    }
    return Merged(study.model_copy(update=tables), profiles, inputs, tuple(charges))
