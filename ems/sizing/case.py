"""A study with its numbers: all that a solver needs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ems.errors import InputError
from ems.feeds.files.contents import Use
from ems.models.tariff import DemandCharge
from ems.models.wind import turbine_share
from ems.series import Bools, Floats, Ints
from ems.sizing.equipment import ELECTRICITY, Profile
from ems.sizing.profiles import Profiles
from ems.sizing.steps import Steps, typical_days
from ems.sizing.study import Study

MOST_FLOWS = 2_000_000
"""Steps times tables. More would not solve in an hour."""
MOST_AVAILABLE = 2.0


@dataclass(frozen=True, eq=False)
class Case:
    study: Study
    steps: Steps
    profiles: Mapping[tuple[str, str], Floats]
    """By a table's name and its key, as ("pv", "availability")."""
    generated: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    site_charges: tuple[tuple[DemandCharge, Bools], ...] = ()
    """A site's `[[tariff.demand]]`, each with whether it is due in each of `steps.months`."""

    def __getitem__(self, key: tuple[str, str]) -> Floats:
        return self.profiles[key]

    @cached_property
    def demand_kw(self) -> dict[str, Floats]:
        """By carrier."""
        totals = {carrier: np.zeros(self.steps.count) for carrier in (ELECTRICITY, *self.study.carriers)}
        for demand in self.study.demand:
            totals[demand.carrier] += self[demand.name, "kw"]
        return totals

    @property
    def total_kw(self) -> Floats:
        """The demands of every carrier together."""
        return np.sum(list(self.demand_kw.values()), axis=0)

    def monthly_peaks(self) -> Iterator[tuple[float, float, Ints]]:
        """For each demand charge and month: a kW's part of a year's bill, the floor in kW, and its steps."""
        grid, months = self.study.grid, self.steps.months
        if grid and grid.demand_charge_per_kw:
            yield from ((12 * grid.demand_charge_per_kw / len(months), 0.0, steps) for steps in months)
        for number, (charge, due) in enumerate(self.site_charges):
            counted = self["grid", f"demand_{number}"] > 0
            for steps in compress(months, due):
                yield 12 * charge.per_kw / len(months), charge.floor_w / 1000, steps[counted[steps]]

    def on_typical_days(self, count: int | None) -> "Case":
        """Demands and availabilities are scaled, so that each keeps its yearly energy."""
        if not count or count >= self.steps.shape[1] // self.steps.per_day:
            return self
        named = {".".join(key): values for key, values in self.profiles.items()}
        steps, picked = typical_days(self.steps, named, count, self.total_kw)
        profiles = {key: values[picked] for key, values in self.profiles.items()}
        for key, values in profiles.items():
            if key[1] in ("kw", "availability") and (yearly := values @ steps.yearly_h) > 0:
                profiles[key] = values * (self[key] @ self.steps.yearly_h) / yearly
        return replace(self, steps=steps, profiles=profiles)


def _wanted(study: Study) -> Iterator[tuple[str, str, str, Profile, Use | None]]:
    """Each profile's table, name and key, and what a file of it is read as."""
    one, zero = Profile(constant=1.0), Profile(constant=0.0)
    for demand in study.demand:
        yield "demand", demand.name, "kw", demand.kw, "power"
    for technology in study.technology:
        profile = technology.wind.speed if technology.wind else technology.availability or one
        yield "technology", technology.name, "availability", profile, None
    for zone in study.zone:
        yield "zone", zone.name, "outdoor_c", zone.outdoor_c, "weather"
        yield "zone", zone.name, "gain_kw", zone.gain_kw, "power"
        yield "zone", zone.name, "min_c", zone.min_c, None
        yield "zone", zone.name, "max_c", zone.max_c, None
    if grid := study.grid:
        yield "", "grid", "import_price", grid.import_price or zero, "prices"
        yield "", "grid", "export_price", grid.export_price or zero, "prices"
        yield "", "grid", "co2_kg_per_kwh", grid.co2_kg_per_kwh or zero, "co2"


def _check(study: Study, steps: Steps, profiles: Mapping[tuple[str, str], Floats]) -> None:
    for one in study.technology:
        share = profiles[one.name, "availability"]
        if (wild := (share < -0.05) | (share > MOST_AVAILABLE)).any() and not one.wind:
            raise InputError(
                f"technology[{one.name}]: its availability is {share[wild][0]:g} at "
                f"{steps.when(int(wild.argmax()))}, but it is a share of the rated power. "
                "Correct its `scale` (0.001 for the sun in W/m²) or its `series_kw`."
            )
    emitters = [one for one in study.technology if one.co2_kg_per_kwh or (one.fuel and one.fuel.co2_kg)]
    if "co2" in study.study.objectives and not (
        emitters or np.any(profiles.get(("grid", "co2_kg_per_kwh"), 0))
    ):
        raise InputError('nothing emits, so the objective "co2" is always 0. Add `co2_kg_per_kwh` to [grid].')
    for zone in study.zone:
        if (profiles[zone.name, "min_c"] > profiles[zone.name, "max_c"]).any():
            raise InputError(f"zone[{zone.name}]: min_c is above max_c. Correct one of them.")


def read_case(study: Study, steps: Steps, known: Mapping[tuple[str, str], Floats]) -> Case:
    """`known` are the profiles that a site gave."""
    if steps.count * (len(study.equipment) + len(study.demand) + 5 * len(study.zone)) > MOST_FLOWS:
        raise InputError("the study is too large. Use fewer `days`, a longer step, or fewer technologies.")
    reader, profiles = Profiles(study.study, steps), dict(known)
    for table, name, key, profile, use in _wanted(study):
        if (name, key) not in profiles:
            profiles[name, key] = reader.read(
                f"{table}[{name}].{key}" if table else f"grid.{key}", profile, use
            )
    _check(study, steps, profiles)
    for one in study.technology:
        share = np.maximum(profiles[one.name, "availability"], 0.0)
        if wind := one.wind:
            share = turbine_share(share, wind.cut_in, wind.rated, wind.cut_out)
        profiles[one.name, "availability"] = share
    return Case(study, steps, profiles, tuple(reader.generated), tuple(reader.warnings))
