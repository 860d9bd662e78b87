"""`ems compare`: backtests of several site files over one period, side by side."""

from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated

import typer

from ems.cli.backtesting import DaysOption, StartOption, backtest_inputs, period_s, progress_bars
from ems.cli.common import ForecastKind, ForecastOption, JsonFlag, print_json, print_table, warn
from ems.errors import InputError

MOST_SITES = 12


def compare(
    site_files: Annotated[
        list[Path], typer.Argument(metavar="SITE SITE...", help="The first is the reference.")
    ],
    start: StartOption = None,
    days: DaysOption = 7,
    forecast: ForecastOption = ForecastKind.REALISTIC,
    as_json: JsonFlag = False,
) -> None:
    """Backtest variants of a site side by side, such as another tariff or an added battery."""
    from ems.feeds.files.reader import naming
    from ems.forecast import require_coverage
    from ems.reports.comparison import Comparison
    from ems.reports.tables import generated_note
    from ems.site import load_site

    if not 2 <= len(site_files) <= MOST_SITES:
        raise InputError(f"Give from 2 to {MOST_SITES} site files. For one, use `ems simulate`.")
    sites = [load_site(path) for path in site_files]
    start_s, end_s = period_s(sites[0], start, days)
    # Every file is checked before the first backtest, which may take minutes.
    inputs = []
    for path, site in zip(site_files, sites, strict=True):
        if site.site.currency != sites[0].site.currency:
            raise InputError(
                f"{path} is in {site.site.currency}, but {site_files[0]} is in {sites[0].site.currency}. "
                "Nothing is converted, so give them all one currency."
            )
        with naming(str(path)):
            inputs.append(backtest_inputs(site, start_s, end_s))
            require_coverage(site, inputs[-1], start_s, end_s)
    warn(*dict.fromkeys(text for one in inputs for text in (*one.warnings, *generated_note(one.generated))))

    (simulator,) = entry_points(group="ems.backtests", name="simulated")
    backtests = []
    for site, its_inputs in zip(sites, inputs, strict=True):
        with progress_bars() as progress:
            backtests.append(
                simulator.load()(site, its_inputs, start_s, end_s, forecast.value, progress, bound=False)
            )
    comparison = Comparison(site_files, backtests)
    if as_json:
        print_json(comparison.to_json())
    else:
        print_table(*comparison.table())
        print(*comparison.notes(), sep="\n")
