"""The building's true state, for people and for outside tests."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from ems.series import HOUR_S, iso
from ems.site.wiring import SG_READY_ROLES
from simulators.terminals import Terminals

VERSION = 1
State = dict[str, Any]


class Truth:
    def __init__(self, terminals: Terminals) -> None:
        self._terminals, self._building = terminals, terminals.building
        site = self._building.site
        self._switched = [wired.owner for wired in site.devices() if wired.role == "outlet"]
        self._thermostats = {wired.owner for wired in site.devices() if wired.role == "thermostat"}
        self._mark = self._building.time_s, 0.0
        self._peak_import_w = 0.0
        self._lowest_soc = 1.0

    def end_step(self) -> None:
        """Grid limits apply to the mean over a step."""
        self._terminals.catch_up(exactly=True)
        (then_s, then_wh), now_s, now_wh = self._mark, self._building.time_s, self._building.totals.grid_wh
        if now_s - then_s > self._building.site.step_s / 2:
            self._peak_import_w = max(self._peak_import_w, (now_wh - then_wh) * HOUR_S / (now_s - then_s))
            self._mark = now_s, now_wh
        self._note_lowest_soc()

    def _note_lowest_soc(self) -> None:
        for room in self._building.classrooms.values():
            self._lowest_soc = min(self._lowest_soc, float(room.soc.min()))

    def state(self) -> State:
        terminals, building = self._terminals, self._building
        terminals.catch_up()
        laptops = {
            name: {
                "soc": float(room.soc[seat]),
                "on_mains": bool(room.on[room.outlet_of[seat]]),
                "in_use": bool(room.in_use[seat]),
                "outlet_w": terminals.true_power_w(name),
            }
            for name, (room, seat) in terminals.seats.items()
        }
        self._note_lowest_soc()
        return {
            "version": VERSION,
            "time": iso(building.time_s, building.site.tz),
            "outlets": {name: terminals.is_on(name) for name in self._switched},
            "laptops": laptops,
            "assets": {name: self._asset(name) for name in building.equipment},
            "grid_w": building.grid_w,
            "currents_a": building.currents_a("grid").tolist(),
            "chargers": {name: self._charger(name) for name in building.bays},
            "cost": building.totals.cost,
            "peak_import_w": self._peak_import_w,
            "unserved_kwh": building.totals.unserved_wh / 1000,
            "min_soc": self._lowest_soc if laptops else None,
            "switchings": terminals.switchings,
        }

    def _charger(self, name: str) -> State:
        bank, row = self._building.bays[name]
        told = bank.readings(np.ones(len(bank.offered_a), dtype=bool))
        figures = {"offered_a": bank.offered_a, "power_w": told.power_w, "session_kwh": told.session_kwh}
        return {
            "plugged": bool(told.plugged[row]),
            **{key: float(each[row]) for key, each in figures.items()},
        }

    def _asset(self, name: str) -> State:
        item = self._building.equipment[name]
        setpoint_w = item.power_w if item.setpoint_w == float("inf") else item.setpoint_w
        fields: State = {"power_w": item.power_w, "setpoint_w": setpoint_w}
        if item.traits.switchable or item.traits.storage:
            fields["drawn_kwh"] = self._building.totals.drawn_wh[name] / 1000
        if item.traits.storage:
            fields["soc"] = float(item.charges[0])
        if item.temperature_c is not None:
            fields["temperature_c"] = item.temperature_c
        if name in self._thermostats:
            fields |= vars(self._terminals.setpoints(name))
        if (closed := self._terminals.closed_contacts.get(name)) is not None:
            fields |= {role: role in closed for role in SG_READY_ROLES}
            fields["both_closed"] = self._terminals.both_closed[name]
        return fields


def save(state: State, path: Path) -> None:
    """A reader never sees half a file."""
    partial = path.with_name(f".{path.name}.part")
    partial.write_text(json.dumps(state, allow_nan=False))
    partial.replace(path)


def headline(state: State, currency: str) -> str:
    parts = [state["time"], f"grid {state['grid_w']:.0f} W", f"bill {state['cost']:.3f} {currency}"]
    return "  ".join([*parts, *(f"[{fault}]" for fault in state["faults"])])


def one_line(state: State, currency: str) -> str:
    """For a log: each outlet as + or -, and each charge in %."""
    cells = [
        f"{name}{ {True: '+', False: '-'}.get(state['outlets'].get(name), ' ') }"
        + (f"{100 * fields['soc']:.0f}%" if "soc" in fields else "")
        for name, fields in (state["laptops"] | state["assets"]).items()
        if "soc" in fields or name in state["outlets"]
    ]
    return "  ".join([headline(state, currency), *cells])


def view(state: State, currency: str) -> Group:
    table = Table("Name", "Outlet", "Power", "State", "", box=box.SIMPLE_HEAD)
    for name, fields in (state["assets"] | state["laptops"]).items():
        outlet = {True: Text("on", "green"), False: Text("off", "red")}.get(state["outlets"].get(name), "")
        level = f"{fields['temperature_c']:.1f} °C" if "temperature_c" in fields else ""
        if "soc" in fields:
            level = f"{'█' * round(10 * fields['soc']):░<10} {100 * fields['soc']:3.0f} %"
        note = "in use" if fields.get("in_use") else ""
        if fields.get("setpoint_w") is not None and name not in state["outlets"]:
            note = f"set to {fields['setpoint_w']:.0f} W"
        if setpoints_c := [fields[key] for key in ("heating_c", "cooling_c") if fields.get(key) is not None]:
            note = f"set to {' and '.join(f'{value_c:g}' for value_c in setpoints_c)} °C"
        note = " and ".join(role for role in SG_READY_ROLES if fields.get(role)) or note
        table.add_row(
            Text(name), outlet, f"{fields.get('power_w', fields.get('outlet_w')):6.0f} W", level, note
        )
    return Group(Text(headline(state, currency)), table)
