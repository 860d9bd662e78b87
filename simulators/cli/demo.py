"""`ems demo`: the daemon on a simulated building."""

import shlex
import shutil
import sys
import textwrap
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ems.cli.common import JsonFlag, print_json, print_table, require_between

if TYPE_CHECKING:
    from ems.reports.results import Backtest

NEXT_STEPS = """
  ems demo --port 8080           slowly, with the page, until you stop it
  ems demo home (or building)    with a battery, heating and appliances
  ems demo car-park              twelve chargers on a small connection
  ems init, then ems simulate    what it would save in your own building"""


class Example(StrEnum):
    CLASSROOM = "classroom"
    HOME = "home"
    BUILDING = "building"
    CAR_PARK = "car-park"


def demo(
    example: Annotated[Example, typer.Argument(help="What to simulate.")] = Example.CLASSROOM,
    speed: Annotated[
        float | None, typer.Option(help="Times faster than real time. Default: 2160, or 60 until stopped.")
    ] = None,
    port: Annotated[int | None, typer.Option(help="Serve the page here, and run until stopped.")] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this broker, and run until stopped.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Watch the daemon run a simulated building.

    After a simulated day, it prints the bill beside the one with no control.
    """
    from ems.service.signals import Signals, exit_past_solver

    signals = Signals()
    for flag, value, low, high in (("--speed", speed, 1, 100_000), ("--port", port, 0, 65535)):
        if value is not None:
            require_between(flag, value, low, high)

    stream = sys.stderr if as_json else sys.stdout
    if stream.isatty():  # the imports take seconds
        print("Starting...", end="\r", file=stream, flush=True)

    from tempfile import TemporaryDirectory

    from simulators.demo.session import Demo, Options

    with TemporaryDirectory(prefix="ems-demo-") as folder:
        options = Options(example.value, speed, port, mqtt)
        result = Demo(options, Path(folder), stream).run(signals)
    if as_json:
        figures = result.to_json() if result else {"site": "demo"}
        figures.pop("bound", None)
        print_json(figures | {"example": example.value, "finished": result is not None})
    elif result:
        _print_bill(result)
    else:
        print("Stopped, with every device in its safe state.")
    exit_past_solver()


def _print_bill(result: "Backtest") -> None:
    from ems.reports.tables import backtest_table

    print()
    print_table(*backtest_table(result))
    ours, other = result.summary("mpc"), result.summary("uncontrolled")
    currency, stored_kwh = result.site.site.currency, ours["stored_change_kwh"] - other["stored_change_kwh"]
    stored = f"{abs(stored_kwh):.2f} kWh {'more' if stored_kwh > 0 else 'less'}"
    stored = stored if abs(stored_kwh) >= 0.005 else "as much"
    bill = (
        f"The bill is {ours['cost']:.2f} {currency}, against {other['cost']:.2f} {currency} uncontrolled "
        f"({ours['cost'] / other['cost'] - 1:+.0%}), with {stored} left in store."
    )
    if other["demand_cost"]:
        peak, its_peak = (f"{summary['peak_import_w'] / 1000:.1f} kW" for summary in (ours, other))
        bill += f" The peak, which sets the month's demand charge, is {peak} against {its_peak}."
    paragraphs = (
        "mpc is what you watched. rule only stores spare PV, and uses it when short.",
        f"{bill} That is one generated day.",
    )
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, min(shutil.get_terminal_size().columns, 110)))
    print(NEXT_STEPS)
    # `make demo` runs this from an environment that the shell does not know.
    if not shutil.which("ems") and (activate := Path(sys.prefix, "bin", "activate")).exists():
        print(f"\nTo have the command `ems`, first run:  . {shlex.quote(str(activate))}")
