"""`ems simulate`: the closed-loop backtest."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from ems.cli.common import (
    DEFAULT_SITE,
    ForecastKind,
    ForecastOption,
    JsonFlag,
    SiteArgument,
    print_json,
    print_table,
    require_between,
    warn,
)
from ems.errors import InputError, writing

MOST_DAYS = 731


@contextmanager
def _progress_bars() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TaskID

    bars: dict[str, TaskID] = {}
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:

        def show(stage: str, done: float) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=1.0)
            progress.update(bars[stage], completed=done)

        yield show


def simulate(
    site_file: SiteArgument = DEFAULT_SITE,
    start: Annotated[
        str | None, typer.Option(help="Local unless it has an offset. Default: so as to end last midnight.")
    ] = None,
    days: Annotated[float, typer.Option(help="Days of the local calendar.")] = 7,
    forecast: ForecastOption = ForecastKind.REALISTIC,
    trace: Annotated[
        Path | None, typer.Option(help="Write the MPC's run here as CSV, a row per step.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write one self-contained HTML page here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find what control would have saved, on past data.

    It runs the real control loop, and compares its bill with a simple rule's and with no control.
    """
    from ems.feeds.live import gather_inputs
    from ems.reports.tables import backtest_summary, backtest_table, generated_note
    from ems.reports.trace import write_trace
    from ems.series import HOUR_S, parse_time
    from ems.site import load_site
    from simulators.backtest import backtest

    site = load_site(site_file)
    require_between("--days", days, 0.01, MOST_DAYS)
    for path in filter(None, (trace, report)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")
    first_day = (datetime.now(site.tz) - timedelta(days=days)).date().isoformat()
    start_s = parse_time(start or first_day, site.tz, "--start")
    end_s = (datetime.fromtimestamp(start_s, site.tz) + timedelta(days=days)).timestamp()
    end_s = max(end_s, start_s + site.step_s)
    inputs = gather_inputs(site, start_s, end_s + (site.control.horizon_hours + 1) * HOUR_S)
    warn(*inputs.warnings, *generated_note(inputs.generated))
    with _progress_bars() as progress:
        result = backtest(site, inputs, start_s, end_s, forecast.value, progress)
    if trace:
        with writing(trace):
            write_trace(result, trace)
    if report:
        from ems.reports.backtest_page import write_report

        with writing(report):
            write_report(result, report)
    if as_json:
        print_json(result.to_json())
    else:
        print_table(*backtest_table(result))
        print(*backtest_summary(result), *(f"Wrote {path}" for path in (trace, report) if path), sep="\n")
