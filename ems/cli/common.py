"""Arguments and output that the commands share. It must stay quick to import."""

import json
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ems.errors import InputError

DEFAULT_SITE = Path("site.toml")
SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def warn(*messages: str) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, and the others figures. Cells are never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


class ForecastKind(StrEnum):
    PERFECT = "perfect"
    REALISTIC = "realistic"


ForecastOption = Annotated[
    ForecastKind,
    typer.Option(help="Perfect knows the future. Realistic uses only what was known at each moment."),
]


def require_between(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{flag} {value:g} is out of range. Give a number from {low:g} to {high:g}.")
