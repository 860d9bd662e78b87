"""A fit as one page."""

from ems.identify.result import Fit
from ems.reports.page import Page


def page(fit: Fit) -> Page:
    made = Page(fit.title, "Fitted to measurements")
    made.note(*fit.warnings)
    for plot in fit.plots:
        traces = [{"name": name, "x": plot.x, "y": y, "mode": "lines"} for name, y in plot.lines.items()]
        axes = {"xaxis": {"title": {"text": plot.x_label}}, "yaxis": {"title": {"text": plot.y_label}}}
        made.chart(plot.title, traces, axes)
    made.table(("Figure", "Value"), fit.rows())
    made.text(*fit.assumed)
    return made
