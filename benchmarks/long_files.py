"""Reading ten years of generated 1-minute rows, and refusing a file past the limit."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.verdict import Figure, report, under
from ems.feeds.files.text import MAX_ROWS

DAYS = 3653
EMS = Path(sys.executable).with_name("ems")


def _write(path: Path, as_totals: bool) -> float:
    """Returns the kWh of import that the file holds."""
    rng, total_kwh = np.random.default_rng(0), 0.0
    with path.open("w") as file:
        file.write("time,Import kWh,Export kWh\n" if as_totals else "time,Import (W)\n")
        for day in np.datetime64("2014-01-01T00:00:00") + np.arange(DAYS) * 86400:
            stamps = np.datetime_as_string(day + np.arange(1440) * 60).tolist()
            power_w = rng.gamma(2, 300, 1440).round(1)
            totals_kwh = (total_kwh + np.cumsum(power_w) / 60_000).tolist()
            cells = (f"{kwh:.3f},{kwh / 7:.3f}" for kwh in totals_kwh) if as_totals else power_w.tolist()
            file.writelines(f"{stamp}Z,{cell}\n" for stamp, cell in zip(stamps, cells, strict=True))
            total_kwh = totals_kwh[-1]
    return total_kwh


def _read(path: Path) -> tuple[str, float, float]:
    """What `ems read` prints, its peak memory in MB, and its CPU time."""
    command = [str(EMS), "read", str(path), "--column", "import"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        assert process.stdout
        printed, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    return printed, usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime


def figures(path: Path) -> Iterator[Figure]:
    for name, as_totals in (("power", False), ("two running totals", True)):
        written_kwh = _write(path, as_totals)
        printed, memory_mb, cpu_s = _read(path)
        read_kwh = float(printed.partition("energy: ")[2].partition(" ")[0].replace(",", "") or "nan")
        yield Figure(
            f"{name}: kWh", f"{read_kwh:.0f}", f"{written_kwh:.0f}", abs(read_kwh - written_kwh) < 0.1
        )
        yield under(f"{name}: peak memory", memory_mb, 500, "MB")
        yield Figure(f"{name}: CPU time", f"{cpu_s:.0f} s")
    path.write_bytes(b"2024-01-01 00:00,1\n" * (MAX_ROWS + 1))
    printed, _, cpu_s = _read(path)
    yield Figure(
        "past the limit: CPU time", f"{cpu_s:.1f} s", "refused in under 5 s", "limit" in printed and cpu_s < 5
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(report("Ten years of generated minutes", figures(Path(folder, "meter.csv"))))
