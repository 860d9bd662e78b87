"""BatteryInfoView's exports, in each format, with the separators and encodings of several Windows locales."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from ems.devices import BatteryReport

SEPARATORS = (",", "\u00a0", ".", "\u202f", "'")
ENCODINGS = ("utf-16", "cp1252", "utf-8-sig", "utf-8")
RULE = "=" * 50

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Sample:
    report: BatteryReport
    rate_w: float
    voltage_v: float
    local_time: datetime

    @property
    def power_state(self) -> str:
        if not self.report.on_mains:
            return "Discharging, Critical" if self.report.soc < 0.07 else "Discharging"
        return "Charging, AC Power" if self.rate_w > 0 else "AC Power"


def _rows(sample: Sample, separator: str) -> Rows:
    def milli(value: float, unit: str) -> str:
        return f"{round(1000 * value):,}".replace(",", separator) + unit

    report = sample.report
    full_wh, design_wh = report.full_wh or 0.0, report.design_wh or 1.0
    return [
        ("Battery Name", "Générique 6 cellules"),
        ("Manufacture Name", "Simulated"),
        ("Serial Number", ""),
        ("Power State", sample.power_state),
        ("Current Capacity (in %)", f"{100 * report.soc:.1f}%"),
        ("Current Capacity Value", milli(report.soc * full_wh, " mWh")),
        ("Full Charged Capacity", milli(full_wh, " mWh")),
        ("Designed Capacity", milli(design_wh, " mWh")),
        ("Battery Health", f"{100 * full_wh / design_wh:.1f}%"),
        ("Voltage", milli(sample.voltage_v, " millivolts")),
        ("Charge/Discharge Rate ", milli(sample.rate_w, " milliwatts")),
        ("Chemistry ", "Lithium Ion"),
        ("Low Battery Capacity (1)", milli(0.03 * design_wh, " mWh")),
        ("Number of charge/discharge cycles", "0"),
        ("Battery Temperature", ""),
    ]


def _xml(rows: Rows) -> str:
    item = "<item>\n<description>{}</description>\n<value>{}</value>\n<value></value>\n</item>\n"
    items = "".join(item.format(*row) for row in rows)
    return f'<?xml version="1.0" ?>\n<battery_information>\n{items}</battery_information>\n'


def _text(rows: Rows) -> str:
    return "".join(
        f"{RULE}\n{'Description':18}: {name}\n{'Value':18}: {value}\n{RULE}\n\n" for name, value in rows
    )


def _delimited(rows: list[tuple[str, ...]], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _page(tables: list[Rows], heading: str = "") -> str:
    """Rows and cells are never closed."""
    row = "<tr><td bgcolor=#FFFFFF nowrap>{}<td bgcolor=#FFFFF0 nowrap>{}\n"
    bodies = ("".join(row.format(name, value or "&nbsp;") for name, value in rows) for rows in tables)
    return (
        '<!DOCTYPE HTML PUBLIC "-//W3C//DTD HTML 3.2 Final//EN">\n'
        "<html><head><title>Battery Information</title></head>\n<body>\n<h3>Battery Information</h3>\n"
        + "".join(f'<table border="1" cellpadding="5">{heading}\n{body}</table><p>\n' for body in bodies)
        + "</body></html>\n"
    )


def _log(rows: Rows, local_time: datetime) -> str:
    values = {name.strip(): value.rpartition(" m")[0] or value for name, value in rows}
    columns = (
        "Power State",
        "Current Capacity (in %)",
        "Current Capacity Value",
        "Charge/Discharge Rate",
        "Voltage",
    )
    stamp = f"{local_time.month}/{local_time.day}/{local_time:%Y %I:%M:%S %p}"
    return _delimited([(stamp, *(values[column] for column in columns), "Timer")], ",")


class Format(NamedTuple):
    suffix: str
    write: Callable[[Rows, datetime], str]


FORMATS = (
    Format(".xml", lambda rows, _: _xml(rows)),
    Format(".txt", lambda rows, _: _text(rows)),
    Format(".csv", lambda rows, _: _delimited([(*row, "") for row in rows], ",")),
    Format(".txt", lambda rows, _: _delimited([("Description", "Value"), *rows], "\t")),
    Format(".html", lambda rows, _: _page([rows], "<tr bgcolor=E0E0E0><th>Description<th>Value")),
    Format(
        ".html", lambda rows, _: _page([[("Description", name), ("Value", value)] for name, value in rows])
    ),
    Format(".log", _log),
)


def export(sample: Sample, number: int) -> tuple[str, bytes]:
    """A file's suffix and bytes. Consecutive numbers run through every format, separator and encoding."""
    suffix, write = FORMATS[number % len(FORMATS)]
    text = write(_rows(sample, SEPARATORS[number % len(SEPARATORS)]), sample.local_time)
    return suffix, text.replace("\n", "\r\n").encode(ENCODINGS[number % len(ENCODINGS)], errors="replace")
