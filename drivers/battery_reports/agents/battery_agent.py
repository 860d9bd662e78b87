#!/usr/bin/env python3
"""Reports this Linux laptop's battery to predis-ems. It needs only Python 3.8: copy this one file."""

from __future__ import annotations

import argparse
import http.client
import os
import socket
import sys
import time
from pathlib import Path
from urllib.parse import quote, urlsplit

LOOK_EVERY_S = 2


def read(supply: Path, name: str) -> str:
    """Any file may be missing, and a read can fail just after plugging in."""
    try:
        return (supply / name).read_text().strip()
    except (OSError, UnicodeError):
        return ""


def number(supply: Path, name: str) -> int | None:
    text = read(supply, name)
    return int(text) if text.lstrip("-").isdigit() else None


def supplies(root: Path) -> list[Path]:
    """Without the batteries of mice and the like."""
    return [supply for supply in sorted(root.glob("*")) if read(supply, "scope") != "Device"]


def on_mains(root: Path) -> bool:
    """The batteries decide, as a USB-C port's `online` can be stale or missing."""
    statuses = {read(supply, "status") for supply in supplies(root) if read(supply, "type") == "Battery"}
    if statuses & {"Charging", "Discharging"}:
        # One battery may drain into the machine while mains charges the other.
        return "Charging" in statuses
    if statuses & {"Full", "Not charging"}:
        return True
    online = [number(supply, "online") for supply in supplies(root) if read(supply, "type") != "Battery"]
    return any(online) or all(flag is None for flag in online)


def milli(battery: Path, name: str, by_current: str, voltage_uv: int | None) -> int | None:
    """mWh or mW, from the file that has it, or else from µAh or µA."""
    direct, current = number(battery, name), number(battery, by_current)
    if direct is not None:
        return round(abs(direct) / 1e3)
    return round(abs(current) * voltage_uv / 1e9) if current is not None and voltage_uv else None


def describe(battery: Path, mains: bool) -> dict[str, str]:
    """One battery, in BatteryInfoView's words."""
    status, voltage_uv = read(battery, "status"), number(battery, "voltage_now")
    nominal_uv = number(battery, "voltage_min_design") or voltage_uv
    now, full, design = (
        milli(battery, f"energy_{name}", f"charge_{name}", nominal_uv)
        for name in ("now", "full", "full_design")
    )
    percent = min(100 * now / full, 100) if now is not None and full else number(battery, "capacity")
    rate = milli(battery, "power_now", "current_now", voltage_uv)
    words = ["AC Power"] * mains + [status] * (status in ("Charging", "Discharging"))
    return {
        "Power State": ", ".join(words) or "Discharging",
        "Current Capacity (in %)": "" if percent is None else f"{percent:.1f}%",
        "Full Charged Capacity": f"{full} mWh" if full else "",
        "Designed Capacity": f"{design} mWh" if design else "",
        "Voltage": f"{round(voltage_uv / 1e3)} millivolts" if voltage_uv else "",
        "Charge/Discharge Rate": "" if rate is None else f"{rate} milliwatts",
    }


def export(root: Path, mains: bool) -> bytes:
    batteries = [s for s in supplies(root) if read(s, "type") == "Battery" and read(s, "present") != "0"]
    if not batteries:
        raise OSError(f"no battery in {root}")
    columns = [describe(battery, mains) for battery in batteries]
    return "".join("\t".join([name] + [c[name] for c in columns]) + "\n" for name in columns[0]).encode()


def post(url: str, name: str, token: str, body: bytes) -> None:
    """Straight to the server: a proxy or a redirect would get the token."""
    parts = urlsplit(url)
    kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    connection = kind(parts.netloc, timeout=10)
    try:
        path = f"{parts.path.rstrip('/')}/battery/{quote(name, safe='')}"
        connection.request("POST", path, body, {"Authorization": f"Bearer {token}".encode()})
        reply = connection.getresponse()
        if reply.status != 204:
            raise OSError(
                f"{url} answered {reply.status}: {reply.read(300).decode(errors='replace').strip()}"
            )
    finally:
        connection.close()


def drop(folder: Path, name: str, body: bytes) -> None:
    unfinished = folder / f"{name}.tmp"
    unfinished.write_bytes(body)
    unfinished.replace(folder / f"{name}.txt")


def report(options: argparse.Namespace, mains: bool) -> bool:
    try:
        body = export(options.sysfs, mains)
        if options.url:
            post(options.url, options.id, options.token, body)
        else:
            drop(options.folder, options.id, body)
    except (OSError, http.client.HTTPException) as error:
        print(f"Not reported: {error}", file=sys.stderr)
        return False
    return True


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--url", help="the server, as http://HOST:PORT")
    target.add_argument("--folder", type=Path, help="the drop folder")
    parser.add_argument("--id", default=socket.gethostname().split(".")[0], help="default: the host name")
    parser.add_argument("--token-file", type=Path, help="default: the variable EMS_BATTERY_TOKEN")
    parser.add_argument("--every", type=float, default=10, metavar="SECONDS", help="default: 10")
    parser.add_argument("--once", action="store_true", help="send one report, and exit 1 if that fails")
    parser.add_argument("--sysfs", type=Path, default=Path("/sys/class/power_supply"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    try:
        token = (
            options.token_file.read_text("utf-8-sig")
            if options.token_file
            else os.getenv("EMS_BATTERY_TOKEN", "")
        )
    except (OSError, UnicodeError) as error:
        parser.error(f"cannot read the token: {error}")
    options.token = token.strip()
    if options.url and not (options.token and options.url.startswith(("http://", "https://"))):
        parser.error("--url takes http://HOST:PORT, and needs --token-file or EMS_BATTERY_TOKEN")
    return options


def main() -> int:
    options = read_options()
    if options.once:
        return 0 if report(options, on_mains(options.sysfs)) else 1
    reported_mains, due_s = None, 0.0
    while True:
        # A change of supply goes out at once, as it confirms that the outlet has switched.
        mains = on_mains(options.sysfs)
        if mains != reported_mains or time.monotonic() >= due_s:
            report(options, mains)
            reported_mains, due_s = mains, time.monotonic() + options.every
        time.sleep(min(LOOK_EVERY_S, max(options.every, 0.1)))


if __name__ == "__main__":
    sys.exit(main())
