"""`ems size`: what to buy."""

import sys
from pathlib import Path
from shutil import get_terminal_size
from typing import Annotated

import typer

from ems.cli.common import JsonFlag, print_json, print_table, warn
from ems.errors import writing

PIPED_WIDTH = 160


def size(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")],
    report: Annotated[Path | None, typer.Option(metavar="F.html", help="Write a page of charts.")] = None,
    write_site: Annotated[
        Path | None, typer.Option(metavar="F.toml", help="Write the study's site with the chosen design.")
    ] = None,
    design: Annotated[
        int | None,
        typer.Option(min=1, help="The design to replay, chart and write. Default: the most evenly weighted."),
    ] = None,
    replay: Annotated[bool, typer.Option(help="Run the controller on a site's chosen design.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Find what equipment to buy, from a study file."""
    from ems.sizing.run import run_study
    from ems.sizing.tables import remarks, terminal_tables

    result = run_study(study, design, replay, write_site, lambda text: print(text, file=sys.stderr))
    warn(*result.warnings)
    if as_json:
        print_json(result.to_json())
    else:
        for table in terminal_tables(result, min(get_terminal_size((PIPED_WIDTH, 0)).columns, PIPED_WIDTH)):
            print_table(*table)
        print(*remarks(result), sep="\n")
    if report:
        from ems.sizing.report import page

        with writing(report):
            page(result).write(report)
