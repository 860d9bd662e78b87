"""What the demo shows as it runs: a live panel on a terminal, and plain lines anywhere else."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TextIO

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ems.control.record import AssetView, CycleRecord, LaptopsView, Reason
from ems.service.logs import Changes, summary
from ems.site import Site
from ems.site.asset import ShedRank, Traits
from simulators.demo.chart import DayChart, bar

MOST_EVENTS = 8


class PlainView(logging.Handler):
    """A line for each cycle that changed something, and one each hour. It shows the daemon's log too."""

    def __init__(self, site: Site, stream: TextIO) -> None:
        super().__init__()
        self._site, self._stream, self._changes = site, stream, Changes(site)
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
    """It leaves room for the lines `above` it, which hold the addresses."""

    def __init__(self, site: Site, stream: TextIO, above: Sequence[str]) -> None:
        super().__init__(site, stream)
        self._live = Live(console=Console(file=stream), auto_refresh=False, transient=False)
        self._above, self._chart = above, DayChart(site)
        self._events: deque[str] = deque(maxlen=MOST_EVENTS)

    @contextmanager
    def showing(self) -> Iterator[None]:
        with self._live:
            yield

    def _say(self, text: str) -> None:
        self._events.append(f"{self._clock_text}  {text}")

    def cycle(self, record: CycleRecord) -> None:
        for change in self._changed(record):
            self._say(change)
        self._chart.add(record)
        self._live.update(self._panel(record), refresh=True)

    def _panel(self, record: CycleRecord) -> RenderableType:
        console = self._live.console
        heading = Text.assemble((f"{self._clock_text}  ", "bold"), summary(record, self._site), no_wrap=True)
        top = Group(heading, self._chart.table(), "", _assets(record.assets, self._site), "")
        taken = sum(math.ceil(len(line) / console.width) for line in self._above) + 1
        room = console.height - taken - len(console.render_lines(top))
        events = list(self._events)[-max(room, 1) :]
        return Group(top, *(Text(line, "dim", no_wrap=True, overflow="ellipsis") for line in events))


def _assets(views: Sequence[AssetView], site: Site) -> Table:
    traits = {asset.name: asset.traits for asset in site.assets}
    table = Table.grid(padding=(0, 2))
    for justify in ("left", "right", "right", "left"):
        table.add_column(justify=justify, no_wrap=justify == "right")
    for view in views:
        level = "" if view.soc is None else f"{view.soc:.0%}"
        level += "" if view.temperature_c is None else f"{view.temperature_c:.1f} °C"
        why = _laptops(view.laptops) if view.laptops else Text(view.reason.text)
        power = f"{round(_decided_w(view, traits[view.name])):5d} W"
        table.add_row(Text(view.name, no_wrap=True), power, level, why)
    return table


def _decided_w(view: AssetView, traits: Traits) -> float:
    """What goes with its reason: its meter was read before the decision."""
    follows_setpoint = not traits.produces and traits.shed_rank is not ShedRank.PLAIN_LOAD
    if not follows_setpoint or view.setpoint_w is None or view.reason == Reason.SAFE_MODE:
        return view.power_w
    return view.setpoint_w if traits.bidirectional else abs(view.setpoint_w)


def _laptops(laptops: LaptopsView) -> Text:
    """A bar for each one's charge."""
    bars = [(bar(soc), "green" if on else "grey50") for soc, on in zip(laptops.soc, laptops.on, strict=True)]
    return Text.assemble(
        *bars, "  outlets: ", (f"{laptops.on.sum()} on", "green"), f", {(~laptops.on).sum()} off"
    )
