"""A study from its file to its result: solve, sweep, write the site, replay."""

from dataclasses import replace
from pathlib import Path
from time import perf_counter

from ems.errors import InputError, writing
from ems.feeds.files.reader import naming
from ems.site import Site
from ems.site.validate import validate
from ems.sizing.case import Case
from ems.sizing.designs import Progress, find_designs
from ems.sizing.from_site import backtest, site_inputs
from ems.sizing.optimal import inverted_steps
from ems.sizing.result import Design, Replay, Result
from ems.sizing.search import has_nsga2
from ems.sizing.site_out import beyond_site, site_text, site_with
from ems.sizing.source import Source
from ems.sizing.steps import YEAR_H, steps_of

SHORT_DAYS = 300


def _warnings(case: Case) -> list[str]:
    settings, found = case.study.study, list(case.warnings)
    if settings.operation == "rule" and len(settings.objectives) > 1 and not has_nsga2():
        found.append("Only weighted sums are given. For the NSGA-II front: pip install 'predis-ems[sizing]'")
    if settings.operation == "optimal" and inverted_steps(case).any():
        found.append("Export pays more than import at times, so a slightly better design may exist.")
    if settings.start and settings.days < SHORT_DAYS:
        found.append(f"The study's {settings.days} days stand for a whole year, whatever their season.")
    return found


def _check_target(source: Source, target: Path) -> None:
    site_path = source.study.study.site
    if site_path is None:
        raise InputError(f"{source.path}: --write-site needs a site to start from. Add `site` to [study].")
    if beyond := beyond_site(source):
        raise InputError(f"{source.path}: a site file cannot hold '{beyond[0]}'. Remove it, or --write-site.")
    if target.resolve() in (site_path.resolve(), source.path.resolve()):
        raise InputError(f"{target}: the study reads this file. Give --write-site another path.")


def _replay(site: Site, design: Design, number: int, progress: Progress) -> Replay:
    started_s, steps, told = perf_counter(), steps_of(design.case.study), {0, 4}
    progress(f"Replaying design {number} with realistic forecasts (--no-replay skips this)")

    def tell(stage: str, done: float) -> None:
        if (quarters := int(4 * done)) not in told:
            told.add(quarters)
            progress(f"Replayed {25 * quarters} %")

    result = backtest(site, site_inputs(site, steps), steps, "mpc", progress=tell)
    got, span, years = result.summary("mpc"), result.to_json(), steps.count * steps.hours / YEAR_H
    hoped = design.bill + design.yearly["wear"] + design.yearly.get("demand_charge", 0.0)
    dearer = (got["cost"] + got["wear_cost"]) / years + 12 * got["demand_cost"] / len(steps.months) - hoped
    return Replay(
        number,
        span["start"],
        span["end"],
        bill=got["cost"],
        optimiser_bill=design.bill * years,
        payback_years=design.payback_years(dearer),
        stored_change_kwh=got["stored_change_kwh"],
        unserved_kwh=got["unserved_kwh"],
        peak_import_w=got["peak_import_w"],
        replay_s=perf_counter() - started_s,
    )


def _solve(source: Source, progress: Progress) -> tuple[list[tuple[Source, Design]], float]:
    swept = [
        ({sweep.key: value}, source.with_value(sweep.key, value))
        for sweep in source.study.sweep
        for value in sweep.values
    ]
    for _, variant in swept:
        _ = variant.study, variant.site  # a wrong key or value is refused before any solving
    found, solve_s = [], 0.0
    for change, variant in [({}, source), *swept]:
        whole, started_s = variant.case(), perf_counter()
        where = "".join(f", with {key} = {value:g}" for key, value in change.items())
        if change:
            progress(f"Solving{where[1:]}")
        with naming(f"{source.path}{where}"):
            designs = find_designs(
                whole.on_typical_days(variant.study.study.typical_days),
                (lambda _: None) if change else progress,
                bool(change),
            )
        solve_s += perf_counter() - started_s
        for design in designs:
            found.append(
                (variant, replace(design, front=f"sweep {min(change)}", swept=change) if change else design)
            )
    return found, solve_s


def run_study(
    path: Path,
    chosen: int | None = None,
    replay: bool = True,
    target: Path | None = None,
    progress: Progress = lambda text: None,
) -> Result:
    """`chosen` is the number of the design to replay, and to write to `target`."""
    source = Source.open(path)
    if target:
        _check_target(source, target)
    found, solve_s = _solve(source, progress)
    settings = source.study.study
    chosen = chosen or settings.weightings.index(settings.evenest) + 1
    if chosen > len(found):
        raise InputError(f"{path}: there is no design {chosen}. Give --design a number up to {len(found)}.")
    (source, design), replayed = found[chosen - 1], None
    warnings = _warnings(design.case)
    if source.site and (beyond := beyond_site(source)):
        warnings += [f"A site file cannot hold '{beyond[0]}', so the design is not replayed."] * replay
    elif source.site:
        raw, folder = site_with(source, design.case, design.sizes), source.site.folder
        site = validate(Site, raw, f"{path}: the site of design {chosen}", folder)
        if target:
            with writing(target):
                target.write_text(site_text(raw, site, folder, target.absolute().parent), encoding="utf-8")
            progress(f"Wrote design {chosen} to {target}")
        replayed = _replay(site, design, chosen, progress) if replay else None
    return Result([design for _, design in found], chosen, solve_s, replayed, warnings)
