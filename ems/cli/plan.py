"""`ems plan`: one plan, from the site file's initial states."""

import sys
import time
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

MOST_HOURS = 24 * 62
# Past days' errors say little about a forecast for longer than this.
MOST_HEDGED_HOURS = 24 * 7


def plan(
    site_file: SiteArgument = DEFAULT_SITE,
    start: Annotated[str | None, typer.Option(help="Local unless it has an offset. Default: now.")] = None,
    hours: Annotated[float | None, typer.Option(help="Default: the site's horizon.")] = None,
    forecast: ForecastOption = ForecastKind.REALISTIC,
    as_json: JsonFlag = False,
) -> None:
    """Make one plan, from the site file's initial states."""
    from ems.feeds.live import gather_inputs
    from ems.forecast import make_forecaster, require_coverage
    from ems.forecast.plausibility import doubts
    from ems.forecast.rest import with_rest
    from ems.planning.plan import PlanningError, PlanRequest
    from ems.planning.planner import Planner
    from ems.reports.tables import generated_note, plan_summary, plan_table
    from ems.series import HOUR_S, parse_time, step_edges
    from ems.site import load_site

    site = load_site(site_file)
    start_s = parse_time(start, site.tz, "--start") if start else time.time() // site.step_s * site.step_s
    hours = site.control.horizon_hours if hours is None else hours
    require_between("--hours", hours, 0.01, MOST_HOURS)
    end_s = start_s + hours * HOUR_S
    inputs = gather_inputs(site, start_s, end_s)
    require_coverage(site, inputs, start_s, end_s)
    inputs = with_rest(site, inputs)
    warn(*inputs.warnings, *doubts(site, inputs))
    warn(*generated_note(inputs.generated))
    for name, series in inputs.measured_w.items():
        if forecast is ForecastKind.REALISTIC and not len(series.finished_by(start_s)):
            warn(f"'{name}' has no past to forecast from. Use a later --start, or --forecast perfect.")
    forecaster = make_forecaster(site, inputs, forecast.value)
    predicted = forecaster.forecast(start_s, step_edges(start_s, end_s, site.step_s))
    seconds = site.control.solve_seconds * max(hours / 48, 1.0)
    scenarios = forecaster.scenarios(start_s, predicted) if hours <= MOST_HEDGED_HOURS else None
    try:
        result = Planner(site).plan(
            PlanRequest(predicted, site.control.objective, scenarios=scenarios), seconds
        )
    except PlanningError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    if as_json:
        print_json(result.to_json(site.tz) | {"generated": list(inputs.generated)})
    else:
        print_table(*plan_table(result, site))
        print(*plan_summary(result, site), sep="\n")
