"""The designs that a case asks for, by whichever method its operation needs."""

from collections.abc import Callable
from dataclasses import replace

from ems.sizing import search
from ems.sizing.accounts import NEGLIGIBLE_KW, Operation
from ems.sizing.case import Case
from ems.sizing.optimal import Optimiser
from ems.sizing.result import Design
from ems.sizing.rule import unmet_kwh

Progress = Callable[[str], None]


def _baseline(case: Case) -> Design | None:
    """None where the building could not do without buying something."""
    study = case.study
    operation: Operation | None
    if not study.grid or study.zone:
        return None
    if study.study.operation == "rule":
        operation = search.baseline(case)
        operation = None if unmet_kwh(case, operation) > NEGLIGIBLE_KW else operation
    else:
        nothing = {one.name: 0.0 for one in study.equipment if one.sized}
        # It is only a bill to compare with, so a peak that needs a battery does not rule it out.
        loose = study.model_copy(update={"grid": study.grid.model_copy(update={"import_limit_kw": None})})
        operation = Optimiser(replace(case, study=loose)).best({"cost": 1.0}, nothing)
    return Design("baseline", case, operation) if operation else None


def _names(case: Case, zero_energy: bool) -> tuple[str, str]:
    """Of the weighted sums, and of NSGA-II's front."""
    settings = case.study.study
    kind = "weighted" if len(settings.objectives) > 1 else f"least {settings.objectives[0]}"
    building = "zero-energy" if zero_energy else "low-energy"
    return (f"{building} {kind}", building) if settings.zero_energy else (kind, "pareto")


def find_designs(case: Case, progress: Progress, one_only: bool = False) -> list[Design]:
    """With `one_only`, just the one that is shown by default."""
    settings, designs = case.study.study, []
    weightings = [settings.evenest] if one_only else settings.weightings
    several = len(settings.objectives) > 1
    variants = (False, True) if settings.zero_energy == "both" else (bool(settings.zero_energy),)
    for zero_energy in variants[: 1 if one_only else None]:
        weighted_name, front_name = _names(case, zero_energy)
        progress(f"Solving '{weighted_name}' on {case.steps.count:,} steps")
        front = []
        if settings.operation == "optimal":
            operations = Optimiser(case, zero_energy).weighted(weightings)
        else:
            finder = search.Search(case, zero_energy)
            points = [finder.weighted(weights) for weights in weightings]
            operations = [finder.operation(point) for point in points]
            if several and search.has_nsga2() and not one_only:
                progress(f"Searching the front '{front_name}' with NSGA-II")
                names: tuple[str, ...] = settings.objectives
                alone = [{name: float(name == best) for name in names} for best in names]
                points += [finder.weighted(weights) for weights in alone if weights not in weightings]
                front = [Design(front_name, case, finder.operation(point)) for point in finder.front(points)]
        for operation, weights in zip(operations, weightings, strict=True):
            designs.append(Design(weighted_name, case, operation, weights if several else None))
        designs += front
    baseline = _baseline(case)
    return [replace(design, baseline=baseline) for design in designs]
