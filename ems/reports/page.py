"""One self-contained HTML page of text, tables and charts. It fetches nothing, so it can be sent by mail."""

import html
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ems.series import Floats, utc_offset_s

Json = Mapping[str, Any]


def label(text: str) -> str:
    """Plotly reads markup and %{templates} in labels. Pass every name of a user's through this."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def _plain(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return float(f"{value:.7g}") if np.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


class Page:
    """Add blocks from top to bottom, then `write`. All text is escaped, except inside charts: see `label`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []
        self._times: dict[str, Any] | None = None

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, *paragraphs: str) -> None:
        self._blocks += [{"kind": "text", "text": text} for text in paragraphs]

    def note(self, *warnings: str) -> None:
        """Text that must not be missed."""
        self._blocks += [{"kind": "note", "text": text} for text in warnings]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
        """The first `left` columns are text, and the others figures."""
        self._blocks.append({"kind": "table", "header": header, "rows": list(rows), "left": left})

    def chart(
        self, title: str, traces: Sequence[Json], layout: Json | None = None, caption: str = ""
    ) -> None:
        """Traces and layout are plotly's own, as dicts, and may hold arrays.

        A trace without `x` lies on the page's `time_axis`, with a `y` for each of its times.
        """
        figure = _plain({"data": traces, "layout": layout or {}})
        self._blocks.append({"kind": "chart", "text": title, "caption": caption, "figure": figure})

    def time_axis(self, times_s: Floats, zone: ZoneInfo) -> None:
        """Evenly spaced times that the charts share and zoom on together.

        They are drawn in their true order and labelled in local time, so a repeated hour shows twice.
        """
        self._times = {
            "labels": [datetime.fromtimestamp(t, zone).strftime("%a %d %b %Y %H:%M %z") for t in times_s],
            "local_minutes": np.round((times_s + utc_offset_s(times_s, zone)) / 60).astype(int).tolist(),
            "step_minutes": float(times_s[1] - times_s[0]) / 60,
        }
        self._blocks.append({"kind": "zoom"})

    def render(self) -> str:
        templates = Environment(
            loader=PackageLoader("ems.reports"), autoescape=True, undefined=StrictUndefined
        )
        figures = [block["figure"] for block in self._blocks if block["kind"] == "chart"]
        plotly = files("plotly") / "package_data" / "plotly.min.js"
        return templates.get_template("page.html").render(
            title=self._title,
            subtitle=self._subtitle,
            blocks=self._blocks,
            charts={"figures": figures, "times": self._times},
            plotly=plotly.read_text(encoding="utf-8") if figures else "",
        )

    def write(self, path: Path) -> None:
        path.write_text(self.render(), encoding="utf-8")
