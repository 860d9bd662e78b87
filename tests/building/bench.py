"""A site on made-up inputs: one plan of it, or its closed loop, which a test can stop and disturb."""

import asyncio
import json
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.control.orders import Orders
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.planning.plan import PlanRequest
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S, Series, step_edges
from simulators.building import Building
from simulators.plant import SimulatedPlant
from tests.support import make_site

MONDAY = "2024-01-08"
SOURCES = '[prices]\nsource = "generated"\n[weather]\nsource = "generated"\n'


def hourly(default, **spans):
    """A day's values, as in `hourly(0.2, h2_5=0.1)`: 0.1 from 02:00 to 05:00."""
    values = np.full(24, float(default))
    for span, value in spans.items():
        values[slice(*map(int, span[1:].split("_")))] = value
    return values


def spells(power_w):
    """The lengths in steps of each run, and of each rest between two runs."""
    groups = [(on, len(list(steps))) for on, steps in groupby(np.asarray(power_w) > 1e-6)]
    return [n for on, n in groups if on], [n for on, n in groups[1:-1] if not on]


class Bench:
    """Each input is a number, or a day's values that repeat. Other keywords are loads and PV, by name."""

    def __init__(
        self, text, minutes=30, start=MONDAY, control="", price=0.2, outdoor_c=0, co2=300, **power_w
    ):
        self.site = make_site(f"{SOURCES}[control]\nstep_minutes = {minutes}\n{control}\n{text}")
        self.start_s = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo("Europe/Paris")).timestamp()
        self.step_h = minutes / 60

        def series(values):
            values = np.atleast_1d(values)
            edges_s = self.start_s + np.linspace(-2, 20, 22 * len(values) + 1) * DAY_S
            return Series.on_edges(edges_s, np.tile(values, 22))

        # The files that the site names are never read: their series are given here.
        calendars = self.site.model_copy(
            update={"pv": (), "load": (), "prices": None, "weather": None, "grid": make_site().grid}
        )
        self.inputs = replace(
            load_inputs(calendars, self.start_s, self.at(24 * 20)),
            spot_per_kwh=series(price),
            outdoor_c=series(outdoor_c),
            ghi_w_m2=series(0),
            co2_g_per_kwh=series(co2),
            measured_w={name: series(values) for name, values in power_w.items()},
        )

    def at(self, hours):
        return self.start_s + hours * HOUR_S

    def request(self, hours=24, after_h=0, **more):
        edges_s = step_edges(self.at(after_h), self.at(after_h + hours), self.site.step_s)
        forecast = make_forecaster(self.site, self.inputs, "perfect").forecast(edges_s[0], edges_s)
        return PlanRequest(forecast, self.site.control.objective, **more)

    def plan(self, hours=24, after_h=0, **more):
        return Planner(self.site).plan(self.request(hours, after_h, **more), DAY_S)

    def loop(self, strategy="mpc", **more):
        return Loop(self, strategy, **more)


class Loop:
    """`believed` is the bench that the controller takes for true. Records have a value for each step."""

    def __init__(self, bench, strategy, believed=None, from_site_file=True, checked=True):
        self.bench, self.believed = bench, believed or bench
        self._options = {"strategy": strategy, "origin_s": bench.start_s, "from_site_file": from_site_file}
        self._options["checked"] = checked
        self.clock, self._planner = ManualClock(bench.start_s), Planner(self.believed.site, QUICK)
        self.building = Building(bench.site, lambda start_s, end_s: bench.inputs, bench.start_s)
        self.plant = SimulatedPlant(self.building, self.clock)
        self.blind, self.plans, self.reasons = set(), [], defaultdict(list)
        self.alarms_seen, self._power_w, self._temperature_c = set(), defaultdict(list), defaultdict(list)
        self._start()

    def _start(self):
        site = self.believed.site
        forecaster = make_forecaster(site, self.believed.inputs, "perfect")
        self.cycle = Cycle(site, self.plant, forecaster, Alarms(self.clock), self._submit, **self._options)

    def _submit(self, request):
        self.plans.append(self._planner.plan(request, DAY_S))
        self.cycle.adopt(self.plans[-1])

    def restart(self, down_h=0):
        asyncio.run(self.cycle.follow())  # the fast loop has metered the step that has just passed
        memory = json.loads(json.dumps(self.cycle.memory(), allow_nan=False))
        asyncio.run(self.plant.release())
        for _ in range(round(down_h / self.bench.step_h)):
            self._pass_step()
        self._start()
        self.cycle.restore(memory)
        return self

    def order(self, kind, from_h, until_h, **fields):
        override = kind(id="test", from_s=self.bench.at(from_h), until_s=self.bench.at(until_h), **fields)
        self.cycle.orders = Orders(overrides=(*self.cycle.orders.overrides, override))
        return self

    def run(self, hours):
        asyncio.run(self._run(round(hours / self.bench.step_h)))
        return self

    async def _run(self, steps):
        for _ in range(steps):
            snapshot = await self.plant.sense()
            lost = {name: replace(snapshot.assets[name], temperature_c=None) for name in self.blind}
            await self.cycle.control(replace(snapshot, assets={**snapshot.assets, **lost}))
            for _ in range(3):
                if not await self.cycle.follow():
                    break
            for controller in self.cycle.dispatcher.controllers:
                self.reasons[controller.name].append(controller.reason.key)
                self.alarms_seen |= {name for name, message in controller.alarms().items() if message}
            self._pass_step()

    def _pass_step(self):
        self._power_w["grid"].append(self.building.grid_w)
        for name, item in self.building.equipment.items():
            self._power_w[name].append(item.power_w)
        self.clock.jump(self.bench.site.step_s)
        self.building.advance_to(self.clock.now())
        for name, room in self.building.rooms.items():
            self._temperature_c[name].append(room.temperature_c)

    def power_w(self, name):
        return np.array(self._power_w[name])

    def temperature_c(self, name):
        return np.array(self._temperature_c[name])

    def energy_wh(self, name):
        return self.power_w(name).sum() * self.bench.step_h

    @property
    def totals(self):
        return self.building.totals
