"""`ems simulate`: the closed-loop backtest."""

from pathlib import Path
from typing import Annotated

import typer

from ems.cli.backtesting import DaysOption, StartOption, backtest_inputs, period_s, progress_bars
from ems.cli.common import (
    DEFAULT_SITE,
    ForecastKind,
    ForecastOption,
    JsonFlag,
    SiteArgument,
    print_json,
    print_table,
    warn,
)
from ems.errors import InputError, writing


def simulate(
    site_file: SiteArgument = DEFAULT_SITE,
    start: StartOption = None,
    days: DaysOption = 7,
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
    from ems.reports.tables import backtest_summary, backtest_table, generated_note
    from ems.reports.trace import write_trace
    from ems.site import load_site
    from simulators.backtest import backtest, made_up

    site = load_site(site_file)
    start_s, end_s = period_s(site, start, days)
    for path in filter(None, (trace, report)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")
    inputs = backtest_inputs(site, start_s, end_s)
    warn(*inputs.warnings, *generated_note(made_up(site, inputs)))
    with progress_bars() as progress:
        result = backtest(site, inputs, start_s, end_s, forecast.value, progress, parallel=True)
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
