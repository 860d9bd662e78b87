"""Generated BatteryInfoView files. The layouts follow the program's templates; the values are made up."""

from html import escape

NAMES = {
    "en": "Battery Name|Manufacture Name|Serial Number|Manufacture Date|Power State|Current Capacity (in %)|"
    "Current Capacity Value|Full Charged Capacity|Designed Capacity|Battery Health|Voltage|"
    "Charge/Discharge Rate |Chemistry |Low Battery Capacity (1)|"
    "Full battery time for the current activity (Estimated)",
    "fr": "Nom|Fabricant|Numéro de série|Date|État|Capacité (en %)|Capacité|Capacité à pleine charge|"
    "Capacité prévue|Santé|Tension|Débit|Chimie|Seuil bas (1)|Autonomie",
    "zh": "电池名称|制造商|序列号|制造日期|电源状态|当前容量 (%)|当前容量|充满容量|"
    "设计容量|电池健康|电压|充放电率|化学|低电量|时间",
}


def properties(language="en", state="Discharging", separator=",", second=None, **changes):
    def whole(number, unit):
        return f"{number:,} {unit}".replace(",", separator)

    values = {
        "name": "DELL R&D <7>",
        "maker": "SMP",
        "serial": " 1234",
        "date": "",
        "state": state,
        "percent": "62.5%",
        "now": whole(30000, "mWh"),
        "full": whole(48000, "mWh"),
        "design": whole(60000, "mWh"),
        "health": "80.0%",
        "voltage": whole(12480, "millivolts"),
        "rate": whole(-15250, "milliwatts"),
        "chemistry": "Lithium Ion",
        "low": whole(2400, "mWh"),
        "time": "3:08:51",
    } | changes
    names = NAMES[language].split("|")
    return [[name, values[key], (second or {}).get(key, "")] for name, key in zip(names, values, strict=True)]


def lines(texts):
    return "".join(f"{text}\r\n" for text in texts)


def xml(rows):
    items = (
        f"<item>\r\n<description>{escape(a)}</description>\r\n<value>{escape(b)}</value><value>{c}</value></item>"
        for a, b, c in rows
    )
    return lines(
        [
            '<?xml version="1.0" encoding="ISO-8859-1" ?>',
            "<battery_information>",
            *items,
            "</battery_information>",
        ]
    )


def comma(rows):
    return lines(",".join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows)


def tab(rows):
    return lines("\t".join(row) for row in [["Description", "Value", "Value"], *rows])


def tabular(rows):
    return lines(f"{a:<58}{b:<30}{c:<30}" for a, b, c in rows)


def text(rows):
    rule = "=" * 50
    return lines(
        lines([rule, f"{'Description':<18}: {a}", f"{'Value':<18}: {b}", f"{'Value':<18}: {c}", rule])
        for a, b, c in rows
    )


def _table(rows):
    cells = (
        "".join(f"<td bgcolor=#FFFFFF nowrap>{escape(cell) or '&nbsp;'}" for cell in row) for row in rows
    )
    return '<table border="1" cellpadding="5">' + lines(f"<tr>{row}" for row in cells) + "</table><p>"


def _page(body):
    doctype = '<!DOCTYPE HTML PUBLIC "-//W3C//DTD HTML 3.2 Final//EN">'
    return f"{doctype}\r\n<html><body><h3>Battery</h3>{body}</body></html>"


def html(rows):
    return _page(_table([["Description", "Value", "Value"], *rows]))


def vertical_html(rows):
    return _page("".join(_table(zip(["Description", "Value", "Value"], row, strict=True)) for row in rows))


FORMATS = [xml, comma, tab, tabular, text, html, vertical_html]
LOG = lines(
    [
        '3/9/2026 2:05:10 PM,AC Power,100.0%,"47,120",0,"12,480",Timer',
        '3/9/2026 2:05:40 PM,"Charging, AC Power",62.5%,"30,000","25,500","12,100",Computer Resumed',
    ]
)
