"""`ems read`: how a data file is understood."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ems.cli.common import JsonFlag, print_table, warn

if TYPE_CHECKING:
    from ems.feeds.files.listing import Listing

SHOWN_ROWS = 5


def read(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices, weather, a series or a calendar.")],
    column: Annotated[
        str | None, typer.Option(help="The column to read: its name, #3 for the third, or import or export.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Zone of times that state none, and of the output. Default: UTC.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="The column's unit, such as kW, kWh or EUR/MWh.")] = None,
    start: Annotated[str | None, typer.Option("--from", help="Only rows that end after this time.")] = None,
    end: Annotated[str | None, typer.Option("--to", help="Only rows that start before this time.")] = None,
    stamp: Annotated[
        Literal["start", "end"] | None, typer.Option(help="Which end of its interval a stamp marks.")
    ] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="How to read 1,234.")] = None,
    index: Annotated[
        bool | None,
        typer.Option("--index/--no-index", help="Whether the values are a meter's running total."),
    ] = None,
    room: Annotated[str | None, typer.Option(help="Only this room's bookings.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show how a data file is understood."""
    from ems.feeds.files import Options
    from ems.feeds.files.listing import list_file

    options = Options(
        column=column,
        unit=unit,
        timezone=timezone,
        stamp=stamp,
        day_first=day_first,
        decimal=decimal,
        index=index,
        room=room,
    )
    listing = list_file(file, options, start, end)
    warn(*(f"{file}: {warning}" for warning in listing["warnings"]))
    if as_json:
        _print_json(listing)
    else:
        _summarise(file, listing)


def _print_json(listing: "Listing") -> None:
    """The rows are written in parts, since there may be millions."""
    rows, part = listing["rows"], 10_000
    print(json.dumps({**listing, "rows": []}).removesuffix("]}"), end="")
    for first in range(0, len(rows), part):
        print(
            ", " if first else "",
            json.dumps(rows[first : first + part], allow_nan=False)[1:-1],
            sep="",
            end="",
        )
    print("]}")


def _shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return "" if cell is None else "".join(c if c.isprintable() else " " for c in str(cell))


def _summarise(file: Path, listing: "Listing") -> None:
    import numpy as np

    from ems.feeds.files.listing import SeriesRows

    rows = listing["rows"]
    unit = f" in {_shown(listing['unit'])}" if listing["unit"] else ""
    print(f"{file}: {listing['kind']}{unit}, read as {listing['format']}")
    span = f", from {rows[0]['start']} to {rows[-1]['end']}" if rows else ""
    print(f"Rows: {len(rows)}{span}")
    for name in list(rows[0])[2:] if rows and listing["kind"] != "calendar" else []:
        if isinstance(rows, SeriesRows):
            values = rows.series.values
        else:
            values = np.array([row[name] for row in rows if row[name] is not None])
        if len(values):
            print(
                f"  {name}: mean {values.mean():.6g}, lowest {values.min():.6g}, highest {values.max():.6g}"
            )
    if listing["unit"] == "W" and isinstance(rows, SeriesRows) and rows:
        print(f"  energy: {values @ (rows.series.end_s - rows.series.start_s) / 3.6e6:,.3f} kWh")
    if listing["assumed"]:
        print("\nAssumed:", *listing["assumed"], sep="\n  ")
    if listing["gaps"]:
        gaps = [f"{gap['start']} to {gap['end']}" for gap in listing["gaps"]]
        print(f"\nGaps: {len(gaps)}", *gaps[:SHOWN_ROWS], *["..."][: len(gaps) > SHOWN_ROWS], sep="\n  ")
    if rows:
        print()
        first = [[_shown(cell) for cell in row.values()] for row in rows[:SHOWN_ROWS]]
        print_table("First rows (--json gives all)", list(rows[0]), first, left=2)
