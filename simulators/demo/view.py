"""What the demo shows as it runs: a live panel on a terminal, and plain lines anywhere else."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TextIO

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ems.control.record import AssetView, CycleRecord, LaptopsView
from ems.service.logs import Changes, summary
from ems.site import Site

BARS = "▁▂▃▄▅▆▇█"
CHART_COLUMNS, MOST_EVENTS = 60, 8


def _bar(share: float) -> str:
    return BARS[round(float(np.clip(np.nan_to_num(share), 0, 1)) * (len(BARS) - 1))]


class PlainView(logging.Handler):
    """A line for each cycle that changed something, and one each hour. It shows the daemon's log too."""

    def __init__(self, site: Site, stream: TextIO) -> None:
        super().__init__()
        self._site, self._stream, self._changes = site, stream, Changes()
        self._clock_text = "--:--"

    @contextmanager
    def showing(self) -> Iterator[None]:
        yield

    def emit(self, record: logging.LogRecord) -> None:
        self._say(self.format(record))

    def _say(self, text: str) -> None:
        print(f"{self._clock_text}  {text}", file=self._stream, flush=True)

    def _changed(self, record: CycleRecord) -> list[str]:
        self._clock_text = f"{datetime.fromtimestamp(record.time_s, self._site.tz):%H:%M}"
        return self._changes.since_last(record)

    def cycle(self, record: CycleRecord) -> None:
        hour = self._clock_text[:2]
        if (changes := self._changed(record)) or hour != self._clock_text[:2]:
            self._say("; ".join([summary(record, self._site), *changes]))


class LiveView(PlainView):
    def __init__(self, site: Site, stream: TextIO, lines_above: int) -> None:
        super().__init__(site, stream)
        self._live = Live(console=Console(file=stream), auto_refresh=False, transient=False)
        self._lines_above = lines_above
        self._events: deque[str] = deque(maxlen=MOST_EVENTS)
        self._day_steps = 24 * 60 // site.control.step_minutes
        self._past: deque[tuple[float, ...]] = deque(maxlen=self._day_steps)
        self._last_step = -1

    @contextmanager
    def showing(self) -> Iterator[None]:
        with self._live:
            yield

    def _say(self, text: str) -> None:
        self._events.append(f"{self._clock_text}  {text}")

    def cycle(self, record: CycleRecord) -> None:
        for change in self._changed(record):
            self._say(change)
        if (step := int(record.time_s // self._site.step_s)) != self._last_step:
            self._last_step = step
            self._past.append((record.import_price, record.pv_w, record.load_w, max(record.grid_w, 0.0)))
        self._live.update(self._panel(record), refresh=True)

    def _panel(self, record: CycleRecord) -> RenderableType:
        now = f"{datetime.fromtimestamp(record.time_s, self._site.tz):%a %H:%M}"
        heading = Text.assemble((f"{now}  ", "bold"), summary(record, self._site))
        room = self._live.console.height - self._lines_above - len(record.assets) - 9
        events = list(self._events)[-max(room, 2) :]
        lines = [Text(line, "dim", no_wrap=True, overflow="ellipsis") for line in events]
        return Group(heading, "", self._charts(), "", _assets(record.assets), "", *lines)

    def _charts(self) -> Table:
        past, size = np.array(self._past), max(self._day_steps // CHART_COLUMNS, 1)
        means = np.array([past[first : first + size].mean(axis=0) for first in range(0, len(past), size)])
        top_price, top_w = max(means[:, 0].max(), 1e-9), max(means[:, 1:].max(), 1.0)
        rows = (
            ("Price", "magenta", top_price),
            ("PV", "yellow", top_w),
            ("Load", "blue", top_w),
            ("Import", "red", top_w),
        )
        table = Table.grid(padding=(0, 2))
        for values, (name, colour, top) in zip(means.T, rows, strict=True):
            table.add_row(name, Text("".join(_bar(value / top) for value in values), colour, no_wrap=True))
        return table


def _assets(views: Sequence[AssetView]) -> Table:
    table = Table.grid(padding=(0, 2))
    for justify in ("left", "right", "right", "left"):
        table.add_column(justify=justify, no_wrap=justify == "right")  # type: ignore[arg-type]
    for view in views:
        level = "" if view.soc is None else f"{view.soc:.0%}"
        level += "" if view.temperature_c is None else f"{view.temperature_c:.1f} °C"
        why = _laptops(view.laptops) if view.laptops else Text(view.reason.text)
        table.add_row(Text(view.name, no_wrap=True), f"{round(view.power_w):5d} W", level, why)
    return table


def _laptops(laptops: LaptopsView) -> Text:
    """A bar for each one's charge."""
    bars = [(_bar(soc), "green" if on else "grey50") for soc, on in zip(laptops.soc, laptops.on, strict=True)]
    return Text.assemble(*bars, "  ", (f"{laptops.on.sum()} on", "green"), f", {(~laptops.on).sum()} off")
