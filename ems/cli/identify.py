"""`ems identify`: models fitted to measurements."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ems.cli.common import JsonFlag, print_json, print_table, warn
from ems.errors import writing

if TYPE_CHECKING:
    from ems.identify.result import Fit

identify = typer.Typer(help="Fit a battery or a room's model to measurements.", no_args_is_help=True)

ReportOption = Annotated[Path | None, typer.Option(metavar="F.html", help="Write a page that plots the fit.")]
TimeOption = Annotated[str | None, typer.Option(metavar="C", help="The column of times. Default: found.")]
TimeUnitOption = Annotated[
    Literal["ms", "s", "min", "h", "d"] | None,
    typer.Option(help="Unit of a time that is a plain number. Default: its header's, else seconds."),
]
DecimalOption = Annotated[Literal["point", "comma"] | None, typer.Option(help="How to read 1,234.")]
DayFirstOption = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")
]


@identify.command()
def battery(
    charge: Annotated[Path, typer.Option(metavar="F", help="Time, voltage and current of a full charge.")],
    discharge: Annotated[Path, typer.Option(metavar="F", help="The same for a discharge from full.")],
    voltage: Annotated[str | None, typer.Option(metavar="C", help="Its column. Default: found.")] = None,
    current: Annotated[str | None, typer.Option(metavar="C", help="Its column, of either sign.")] = None,
    time: TimeOption = None,
    time_unit: TimeUnitOption = None,
    voltage_unit: Annotated[
        Literal["V", "mV", "uV"] | None, typer.Option(help="Default: its header's.")
    ] = None,
    current_unit: Annotated[
        Literal["A", "mA", "uA"] | None, typer.Option(help="Default: its header's.")
    ] = None,
    decimal: DecimalOption = None,
    day_first: DayFirstOption = None,
    report: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit Shepherd parameters to a measured charge and discharge."""
    from ems.identify.battery import identify_battery
    from ems.identify.curves import CurveColumns
    from ems.identify.log import LogOptions

    options = LogOptions(time, time_unit, decimal=decimal, day_first=day_first)
    columns = CurveColumns(voltage, current, voltage_unit, current_unit)
    _show(identify_battery(charge, discharge, columns, options), report, as_json)


@identify.command()
def thermal(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A log of the room.")],
    indoor: Annotated[str, typer.Option(metavar="C", help="The column of indoor temperature.")],
    outdoor: Annotated[str, typer.Option(metavar="C", help="The column of outdoor temperature.")],
    heat: Annotated[str, typer.Option(metavar="C", help="The column of heat given, negative for cooling.")],
    solar: Annotated[str | None, typer.Option(metavar="C", help="The column of irradiance.")] = None,
    model: Annotated[
        Literal["1R1C", "2R2C", "learned"] | None, typer.Option(help="Default: the better of the first two.")
    ] = None,
    heat_unit: Annotated[
        str | None, typer.Option(help="Such as kW, or kWh per row. Default: its header's, else W.")
    ] = None,
    temperature_unit: Annotated[
        Literal["C", "F", "K"] | None, typer.Option(help="Default: their headers', else C.")
    ] = None,
    time: TimeOption = None,
    time_unit: TimeUnitOption = None,
    timezone: Annotated[str | None, typer.Option(help="Zone of times that state none.")] = None,
    decimal: DecimalOption = None,
    day_first: DayFirstOption = None,
    report: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit an RC model to a log of temperatures and heating."""
    from ems.identify.learned import identify_learned
    from ems.identify.log import LogOptions
    from ems.identify.room import RoomColumns
    from ems.identify.thermal import identify_thermal

    options = LogOptions(time, time_unit, timezone, decimal, day_first)
    columns = RoomColumns(indoor, outdoor, heat, solar, heat_unit, temperature_unit)
    if model == "learned":
        _show(identify_learned(file, columns, options), report, as_json)
    else:
        _show(identify_thermal(file, columns, options, model), report, as_json)


def _show(fit: "Fit", report: Path | None, as_json: bool) -> None:
    warn(*fit.warnings)
    if as_json:
        print_json(fit.to_json())
    else:
        print(*fit.assumed, fit.verdict, "", sep="\n")
        print_table(fit.title, ("Figure", "Value"), fit.rows())
        print(fit.toml)
        if not report:
            print("\n# To see the fit plotted, add --report fit.html")
    if report:
        from ems.identify.report import page

        with writing(report):
            page(fit).write(report)
