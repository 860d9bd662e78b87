"""What a study found."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ems.sizing import accounts
from ems.sizing.accounts import Operation
from ems.sizing.case import Case


def _tidy(values: Mapping[str, Any]) -> dict[str, float]:
    """Without the solver's noise, or a negative zero."""
    return {name: round(float(value), 7) + 0.0 for name, value in values.items()}


@dataclass(frozen=True, eq=False)
class Design:
    front: str
    case: Case
    operation: Operation
    weights: Mapping[str, float] | None = None
    swept: Mapping[str, float] | None = None
    baseline: "Design | None" = None
    """The same building when it buys nothing, where it could do so."""

    @cached_property
    def sizes(self) -> dict[str, float]:
        study = self.case.study
        sizes = {one.name: self.operation.sizes[one.name] for one in study.equipment if one.sized}
        if study.grid and study.grid.tiers:
            sizes["subscription"] = accounts.subscription(study.grid, self.operation.grid_kw.max())[0]
        return _tidy(sizes)

    @cached_property
    def objectives(self) -> dict[str, float]:
        return _tidy(accounts.objectives(self.case, self.operation))

    @cached_property
    def costs(self) -> dict[str, float]:
        return _tidy(accounts.cost_split(self.case, self.operation))

    @cached_property
    def yearly(self) -> dict[str, float]:
        return _tidy(accounts.yearly_costs(self.case, self.operation))

    @property
    def bill(self) -> float:
        """A year's imports minus exports."""
        return self.yearly.get("import", 0.0) + self.yearly.get("export", 0.0)

    @property
    def investment(self) -> float:
        return sum(one.investment * self.sizes.get(one.name, 0.0) for one in self.case.study.equipment)

    def payback_years(self, dearer: float = 0.0) -> float | None:
        """The investment over the first year's saving, when that year costs `dearer` more than planned."""
        if self.baseline is None or not self.investment:
            return None
        upkeep = self.case.study.finance.upkeep * self.investment
        saving = sum(self.baseline.yearly.values()) - sum(self.yearly.values()) - upkeep - dearer
        return self.investment / saving if saving > 0 else None

    @cached_property
    def energy_kwh(self) -> dict[str, float]:
        """A year of each technology's running, of the grid each way, and of unmet demand."""
        operation = self.operation
        flows_kw: dict[str, Any] = {name: sum(modes_kw) for name, modes_kw in operation.run_kw.items()}
        flows_kw |= {name: np.maximum(kw, 0.0) for name, kw in operation.given_kw.items()}
        if self.case.study.grid:
            flows_kw["grid import"] = np.maximum(operation.grid_kw, 0.0)
            flows_kw["grid export"] = np.maximum(-operation.grid_kw, 0.0)
        priced = (demand.name for demand in self.case.study.demand if demand.shortfall_per_kwh is not None)
        flows_kw |= {f"{name} shortfall": operation.short_kw[name] for name in priced}
        return _tidy({name: kw @ self.case.steps.yearly_h for name, kw in flows_kw.items()})

    @property
    def discomfort_by_day(self) -> dict[str, float]:
        steps = self.case.steps
        if not (self.operation.air_c and steps.names):
            return {}
        means_k = accounts.outside_k(self.case, self.operation).reshape(steps.shape).mean(axis=1)
        return _tidy(dict(zip(steps.names, means_k, strict=True)))

    def to_json(self) -> dict[str, Any]:
        extra = {"weights": self.weights, "swept": self.swept, "discomfort_by_day": self.discomfort_by_day}
        return {
            "front": self.front,
            "sizes": self.sizes,
            "objectives": self.objectives,
            "costs": self.costs,
            "energy_kwh": self.energy_kwh,
            "investment": self.investment,
            "payback_years": self.payback_years(),
            **{key: dict(value) for key, value in extra.items() if value},
        }


@dataclass(frozen=True)
class Replay:
    """Bills are over the study's days, and are imports minus exports."""

    design: int
    start: str
    end: str
    bill: float
    optimiser_bill: float
    payback_years: float | None
    stored_change_kwh: float
    unserved_kwh: float
    peak_import_w: float
    replay_s: float


@dataclass(frozen=True, eq=False)
class Result:
    designs: Sequence[Design]
    chosen: int
    """Its number, from 1."""
    solve_s: float
    replay: Replay | None = None
    warnings: Sequence[str] = ()

    @property
    def design(self) -> Design:
        return self.designs[self.chosen - 1]

    @property
    def case(self) -> Case:
        return self.designs[0].case

    @cached_property
    def pays_back(self) -> bool:
        return any(design.payback_years() for design in self.designs)

    @property
    def money(self) -> str:
        """The unit of `cost`."""
        years = self.case.study.finance.years
        return self.case.study.study.currency + (f" over {years} years" if years else "/year")

    @property
    def units(self) -> dict[str, str]:
        """Of each objective."""
        units = {"cost": self.money, "discomfort": "K", "co2": "kg/year", "gii": ""}
        return {name: units[name] for name in self.case.study.study.objectives}

    @property
    def size_units(self) -> dict[str, str]:
        units = {one.name: one.unit for one in self.case.study.equipment} | {"subscription": "kW"}
        return {name: units[name] for name in self.design.sizes}

    @property
    def fronts(self) -> dict[str, list[tuple[int, Design]]]:
        found: dict[str, list[tuple[int, Design]]] = {}
        for number, design in enumerate(self.designs, 1):
            found.setdefault(design.front, []).append((number, design))
        return found

    def to_json(self) -> dict[str, Any]:
        baseline = self.designs[0].baseline
        return {
            "study": self.case.study.study.name,
            "units": {"sizes": self.size_units, "objectives": self.units},
            "designs": [design.to_json() for design in self.designs],
            "baseline": baseline and {"objectives": baseline.objectives, "costs": baseline.costs},
            "replay": self.replay and asdict(self.replay),
            "generated": list(self.case.generated),
            "warnings": list(self.warnings),
            "solve_s": self.solve_s,
        }
