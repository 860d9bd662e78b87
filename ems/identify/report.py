"""A fit as one page."""

from ems.identify.result import Fit
from ems.reports.page import Page

MEASURED = {"color": "#aab4b9", "width": 4}


def page(fit: Fit) -> Page:
    made = Page(fit.title, "Fitted to measurements")
    made.note(*fit.warnings)
    made.text(fit.verdict)
    for plot in fit.plots:
        traces = [
            {
                "name": name,
                "x": plot.x,
                "y": y,
                "mode": "lines",
                "line": MEASURED if name == "Measured" else {},
            }
            for name, y in plot.lines.items()
        ]
        axes = {"xaxis": {"title": {"text": plot.x_label}}, "yaxis": {"title": {"text": plot.y_label}}}
        height = 400 if len(traces) > 1 else 220
        made.chart(plot.title, traces, axes | {"height": height, "hovermode": "x unified"})
    made.table(("Figure", "Value"), fit.rows())
    made.table(("For the site file",), [(line,) for line in fit.toml.splitlines()])
    made.heading("How the log was read")
    made.text(*fit.assumed)
    return made
