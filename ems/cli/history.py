"""`ems history`: what the daemon recorded, as CSV."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ems.cli.common import DEFAULT_SITE, SiteArgument, warn
from ems.errors import InputError, writing


class TableName(StrEnum):
    SITE = "site"
    READINGS = "readings"
    DECISIONS = "decisions"
    REASONS = "reasons"
    DAYS = "days"
    PLANS = "plans"
    ALARMS = "alarms"
    COMMANDS = "commands"
    SESSIONS = "sessions"


def history(
    site_file: SiteArgument = DEFAULT_SITE,
    table: Annotated[TableName, typer.Option(help="Which records.")] = TableName.SITE,
    start: Annotated[str | None, typer.Option("--from", help="Local unless it has an offset.")] = None,
    end: Annotated[str | None, typer.Option("--to", help="The end, which is left out.")] = None,
    output: Annotated[Path | None, typer.Option(help="Write this file, not standard output.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read what dry runs recorded.")] = False,
) -> None:
    """Export the daemon's history as CSV. It works while the daemon runs."""
    import math
    import sys

    from ems.series import parse_time
    from ems.service.history.export import reading_history, write_csv
    from ems.service.last_good import running_site

    site = running_site(site_file, warn)
    start_s = parse_time(start, site.tz, "--from") if start else -math.inf
    end_s = parse_time(end, site.tz, "--to") if end else math.inf
    if end_s <= start_s:
        raise InputError(f"--to {end} is not after --from {start}. Give a later end.")
    with reading_history(site, dry_run) as connection:
        if output is None:
            write_csv(connection, table.value, start_s, end_s, site.tz, sys.stdout)
            return
        if output.exists() and any(
            map(output.samefile, [site_file, *site.state_dir.glob("history*.sqlite*")])
        ):
            raise InputError(f"{output} is the site's own file. Choose another path.")
        # The mark at the start is what tells a spreadsheet that this is UTF-8.
        with writing(output), output.open("w", encoding="utf-8-sig", newline="") as file:
            write_csv(connection, table.value, start_s, end_s, site.tz, file)
