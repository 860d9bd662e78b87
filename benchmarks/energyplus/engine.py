"""EnergyPlus, one time step at a time. It calls back from a thread, which waits for each answer."""

import importlib.util
import re
import sys
import tempfile
import threading
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from queue import Queue
from typing import Any

from ems.errors import InputError

STEP_S = 360.0
METERS = ("Electricity:HVAC", "Heating:NaturalGas")
WEATHER_RUN = 3
PEER = Path(__file__).parents[2] / ".venv-peers/energyplus"

Bands = Mapping[str, tuple[float, float]]
"""Heating and cooling set-points, by zone. A zone that is left out follows the building's own schedule."""


@dataclass(frozen=True)
class Step:
    """What a time step ended with."""

    air_c: dict[str, float]
    setpoints_c: Bands
    mean_w: float
    """Electricity and gas together."""


def data_folder() -> Path:
    if importlib.util.find_spec("pyenergyplus") is None:
        sys.path += map(str, PEER.glob("lib/*/site-packages"))
    if (found := importlib.util.find_spec("pyenergyplus")) is None or found.origin is None:
        raise InputError("EnergyPlus is not installed. Run `make .venv-peers/energyplus/stamp`.")
    return Path(found.origin).parent / "data"


def bundled(folder: str, pattern: str, part: str) -> Path:
    files = sorted((data_folder() / folder).glob(pattern))
    for path in files:
        if part.lower().replace(" ", ".") in path.name.lower():
            return path
    raise InputError(
        f"No bundled file has '{part}' in its name. There are: {', '.join(p.stem for p in files)}."
    )


class Model:
    """A reference building, with ten steps an hour. The weather file's holidays and clock change are off."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"!.*", "", path.read_text(encoding="latin-1"))
        objects = [
            [field.strip() for field in entry.split(",")] for entry in text.split(";") if entry.strip()
        ]
        self.zones = [fields[2] for fields in objects if fields[0].lower() == "zonecontrol:thermostat"]
        dropped = ("runperiod", "timestep")
        self._objects = [
            fields
            for fields in objects
            if fields[0].lower() not in dropped and not fields[0].lower().startswith("output")
        ]

    def idf(self, first: date, last: date) -> str:
        period = [first.month, first.day, first.year, last.month, last.day, last.year, f"{first:%A}"]
        added = [["Timestep", "10"], ["RunPeriod", "run", *map(str, period), "No", "No", "No", "Yes", "Yes"]]
        return "\n".join(",\n".join(fields) + ";" for fields in (*self._objects, *added))

    def run(self, weather: Path, first: date, last: date) -> Generator[Step, Bands, None]:
        """Send it the set-points for the step after each one that it yields."""
        steps: Queue[Step | int] = Queue()
        answers: Queue[Bands | None] = Queue()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in.idf").write_text(self.idf(first, last), encoding="latin-1")
            arguments = ["-w", str(weather), "-d", folder, f"{folder}/in.idf"]
            thread = threading.Thread(target=_simulate, args=(arguments, self.zones, steps, answers))
            thread.start()
            try:
                while isinstance(step := steps.get(), Step):
                    answers.put((yield step))
            finally:
                answers.put(None)
                thread.join()
            if step:
                raise RuntimeError(Path(folder, "eplusout.err").read_text()[-2000:])


def _simulate(arguments: list[str], zones: list[str], steps: Queue[Any], answers: Queue[Any]) -> None:
    from pyenergyplus.api import EnergyPlusAPI

    api = EnergyPlusAPI()
    state, data = api.state_manager.new_state(), api.exchange
    names = [
        "Zone Mean Air Temperature",
        *(f"Zone Thermostat {m} Setpoint Temperature" for m in ("Heating", "Cooling")),
    ]
    for name in names:
        for zone in zones:
            data.request_variable(state, name, zone)
    sensors: dict[str, list[int]] = {}
    actuators: dict[str, list[int]] = {}
    meters: list[int] = []

    def end_of_step(state: Any) -> None:
        if data.warmup_flag(state) or data.kind_of_sim(state) != WEATHER_RUN:
            return
        if not sensors:
            meters.extend(handle for name in METERS if (handle := data.get_meter_handle(state, name)) >= 0)
            for zone in zones:
                sensors[zone] = [data.get_variable_handle(state, name, zone) for name in names]
                actuators[zone] = [
                    data.get_actuator_handle(state, "Zone Temperature Control", f"{mode} Setpoint", zone)
                    for mode in ("Heating", "Cooling")
                ]
        read = {
            zone: [data.get_variable_value(state, handle) for handle in its] for zone, its in sensors.items()
        }
        mean_w = sum(data.get_meter_value(state, handle) for handle in meters) / STEP_S
        steps.put(
            Step({z: c[0] for z, c in read.items()}, {z: (c[1], c[2]) for z, c in read.items()}, mean_w)
        )
        if (bands := answers.get()) is None:
            api.runtime.clear_callbacks()
            api.runtime.stop_simulation(state)
            return
        for zone, handles in actuators.items():
            for side, handle in enumerate(handles):
                if zone in bands:
                    data.set_actuator_value(state, handle, bands[zone][side])
                else:
                    data.reset_actuator(state, handle)

    api.runtime.set_console_output_status(state, False)
    api.runtime.callback_end_zone_timestep_after_zone_reporting(state, end_of_step)
    try:
        steps.put(api.runtime.run_energyplus(state, arguments))
    finally:
        api.runtime.clear_callbacks()
        api.state_manager.delete_state(state)
