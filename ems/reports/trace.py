"""The MPC's run as CSV, one row per step."""

import csv
from pathlib import Path

from ems.reports.results import Backtest
from ems.series import iso


def as_text(cell: str) -> str:
    """Keeps a spreadsheet from taking a user's name for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_trace(backtest: Backtest, path: Path) -> None:
    run, truth = backtest.runs["mpc"], backtest.truth
    edges = [iso(edge_s, backtest.site.tz) for edge_s in truth.edges_s]
    columns = {
        "import_price": truth.import_price,
        "export_price": truth.export_price,
        **{name: getattr(run, name) for name in ("pv_w", "load_w", "storage_w", "grid_w")},
        **{f"{name}.soc": soc for name, soc in run.soc.items()},
        **{f"{name}.temperature_c": air_c for name, air_c in run.temperature_c.items()},
        **{f"{name}.power_w": power_w for name, power_w in run.drawn_w.items()},
    }
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["start", "end", *map(as_text, columns)])
        # Rounding only drops the noise of summing: each row still balances to a microwatt.
        values = ((column.round(8) + 0.0).tolist() for column in columns.values())
        writer.writerows(zip(edges[:-1], edges[1:], *values, strict=True))
