"""What `ems simulate` and `ems compare` share: the period, its inputs, and the progress bars."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from ems.cli.common import require_between

if TYPE_CHECKING:
    from ems.feeds.inputs import Inputs
    from ems.site import Site

MOST_DAYS = 731
REDRAW_S = 0.1

StartOption = Annotated[
    str | None, typer.Option(help="Local unless it has an offset. Default: so as to end last midnight.")
]
DaysOption = Annotated[float, typer.Option(help="Days of the local calendar.")]


def period_s(site: "Site", start: str | None, days: float) -> tuple[float, float]:
    from ems.series import parse_time

    require_between("--days", days, 0.01, MOST_DAYS)
    first_day = (datetime.now(site.tz) - timedelta(days=days)).date().isoformat()
    start_s = parse_time(start or first_day, site.tz, "--start")
    end_s = (datetime.fromtimestamp(start_s, site.tz) + timedelta(days=days)).timestamp()
    return start_s, max(end_s, start_s + site.step_s)


def backtest_inputs(site: "Site", start_s: float, end_s: float) -> "Inputs":
    """With as much after the end as the last plan looks at, and with its gaps filled."""
    from dataclasses import replace

    from ems.feeds.live import gather_inputs
    from ems.forecast.gaps import with_gaps_filled
    from ems.forecast.plausibility import doubts
    from ems.reports.tables import filled_note
    from ems.series import HOUR_S

    inputs = gather_inputs(site, start_s, end_s + (site.control.horizon_hours + 1) * HOUR_S)
    filled = with_gaps_filled(site, inputs, start_s, end_s)
    return replace(
        filled, warnings=(*inputs.warnings, *doubts(site, inputs), *filled_note(filled.filled_hours))
    )


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TaskID

    bars: dict[str, TaskID] = {}
    drawn_s, hidden = 0.0, not sys.stderr.isatty()
    # It has no thread of its own to redraw it, so that a backtest can fork.
    with Progress(
        console=Console(stderr=True), transient=True, disable=hidden, auto_refresh=False
    ) as progress:

        def show(stage: str, done: float) -> None:
            nonlocal drawn_s
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=1.0)
            progress.update(bars[stage], completed=done)
            if done in (0, 1) or time.monotonic() - drawn_s > REDRAW_S:
                drawn_s = time.monotonic()
                progress.refresh()

        yield show
