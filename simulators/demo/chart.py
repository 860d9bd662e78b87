"""The last day's price and powers, as rows of bars for a terminal."""

from datetime import datetime

import numpy as np
from rich.table import Table
from rich.text import Text

from ems.control.record import CycleRecord
from ems.series import DAY_S
from ems.site import Site

BARS = "▁▂▃▄▅▆▇█"
COLUMNS, LABEL_EVERY_H = 60, 6
COLUMN_S = DAY_S / COLUMNS
ROWS = (("Price", "magenta"), ("PV", "yellow"), ("Load", "blue"), ("Import", "red"))


def bar(share: float) -> str:
    return BARS[round(float(np.clip(np.nan_to_num(share), 0, 1)) * (len(BARS) - 1))]


class DayChart:
    """The powers share one scale, and each row ends with its highest bar's value."""

    def __init__(self, site: Site) -> None:
        self._zone = site.tz
        self._columns: dict[int, list[tuple[float, ...]]] = {}

    def add(self, record: CycleRecord) -> None:
        values = (record.import_price, record.pv_w, record.load_w, max(record.grid_w, 0.0))
        column = int(record.time_s // COLUMN_S)
        self._columns.setdefault(column, []).append(values)
        self._columns = {key: held for key, held in self._columns.items() if key >= column - COLUMNS}

    def table(self) -> Table:
        means = np.array([np.mean(held, axis=0) for held in self._columns.values()])
        tops = [max(means[:, 0].max(), 1e-9), *[max(means[:, 1:].max(), 1.0)] * 3]
        table = Table.grid(padding=(0, 1))
        for values, (name, colour), top in zip(means.T, ROWS, tops, strict=True):
            most = f"{values.max():.2f}" if name == "Price" else f"{values.max() / 1000:.1f} kW"
            bars = Text("".join(bar(value / top) for value in values), colour, no_wrap=True)
            table.add_row(name, bars, Text(f"max {most}", "dim", no_wrap=True))
        table.add_row("", Text(self._axis(), "dim", no_wrap=True))
        return table

    def _axis(self) -> str:
        first, axis = min(self._columns), ""
        for offset in range(COLUMNS - len("00:00")):
            edges_s = ((first + offset) * COLUMN_S - 1, (first + offset + 1) * COLUMN_S - 1)
            before, after = (datetime.fromtimestamp(edge_s, self._zone).hour for edge_s in edges_s)
            if after != before and after % LABEL_EVERY_H == 0:
                axis = f"{axis.ljust(offset)}{after:02}:00"
        return axis.ljust(COLUMNS + 1)
