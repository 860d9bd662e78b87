"""The cycle and the device layer on the simulated building, with a record of its true state."""

from collections import defaultdict
from contextlib import asynccontextmanager

import numpy as np

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.control.orders import ForceOutlet, Orders
from ems.forecast import make_forecaster
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S, parse_time
from ems.service.hardware import DevicePlant
from simulators.faults import Fault
from simulators.terminals import offline_inputs
from tests.support import make_site

JANUARY = "2025-01-14T04:00"
BASE = """
[weather]
source = "generated"
[tariff]
periods = [{ from = "00:00", to = "24:00", per_kwh = 0.3 }, { from = "02:00", to = "05:00", per_kwh = 0.1 }]
"""
HALL = """[[zone]]
name = "hall"
model = { kind = "1R1C", r_k_per_w = 0.005, c_j_per_k = 1.2e7 }
heat_w = 2500
cool_w = 1500
cop = 3.5
min_c = 19
"""
TANK = '[[zone]]\nname = "tank"\ntank.volume_l = 200\nheat_w = 2000\nmodulating = false\n'
BANK = '[[battery]]\nname = "bank"\ncapacity_wh = 10000\ncharge_w = 4000\ndischarge_w = 4000\nsoc_min = 0.1\n'
CAR = """[[shiftable]]
name = "car"
power_w = 7400
min_power_w = 1400
modulating = true
energy_wh = 20000
windows = [{ from = "04:00", to = "07:00" }]
"""
LAPTOPS = '[[fleet]]\nname = "pcs"\ncount = 2\nsoc = 0.6\n'


def load(name, mean_w, more=""):
    return f'[[load]]\nname = "{name}"\ngenerated = {{ profile = "constant", mean_w = {mean_w} }}\n{more}\n'


def limit(watts):
    return f"[grid]\nimport_limit_w = {watts}\n"


class Trial:
    def __init__(self, text, at, plans, unmetered):
        self.site = site = make_site(f"{BASE}{text}")
        self.clock = ManualClock(start_s := parse_time(at, site.tz))
        self.alarms, self.raised, self.plans = Alarms(self.clock), {}, []
        self.alarms.listeners.append(self._note)
        self.plant, self._start_s = DevicePlant(site, self.clock, self.alarms), start_s
        for name in unmetered:
            self.plant.assets[name].meter = None
        self.building = self.plant.drivers["simulated"].building
        inputs, planner = offline_inputs(site, start_s, start_s + 9 * DAY_S), Planner(site, QUICK)

        def submit(request):
            if plans:
                self.plans.append(planner.plan(request))
                self.cycle.adopt(self.plans[-1])

        self.cycle = Cycle(site, self.plant, make_forecaster(site, inputs, "perfect"), self.alarms, submit)
        self._truth, self.record = defaultdict(list), None

    def _note(self, event, alarm):
        if event == "raised":
            self.raised.setdefault(alarm.id, (alarm.since_s - self._start_s) / 60)

    def fault(self, kind, name, quantity="power", value=None, **times):
        self.building.advance_to(self.clock.now())
        self.building.schedule(Fault(kind=kind, names=(name,), quantity=quantity, value=value, **times))

    def hold(self, target, on, hours=99):
        now_s = self.clock.now()
        hold = ForceOutlet(id=target, from_s=now_s, until_s=now_s + hours * HOUR_S, target=target, on=on)
        self.cycle.orders = Orders(overrides=(*self.cycle.orders.overrides, hold))

    async def run(self, minutes, look_s=120):
        """Afterwards `true` has a value for each look of this run, as the look left the building."""
        self._truth, building = defaultdict(list), self.building
        for _ in range(round(60 * minutes / look_s)):
            if self.clock.now() % self.site.step_s < 1:
                self.record = await self.cycle.run()
            else:
                await self.cycle.follow(1.5 * look_s if look_s < 20 else 0.0)
            await self.clock.advance(look_s / 2)
            building.advance_to(self.clock.now())
            for name in ("grid", *building.assets):
                self._truth[name, "power"].append(building.true(name))
            for name in building.rooms:
                self._truth[name, "temperature"].append(building.true(name, "temperature"))
            for name in (*building.seats, *building.batteries):
                self._truth[name, "soc"].append(building.true(name, "soc"))
            await self.clock.advance(look_s / 2)
        building.advance_to(self.clock.now())

    def true(self, name, quantity="power"):
        return np.array(self._truth[name, quantity])

    def message(self, alarm_id):
        return self.alarms.active[alarm_id].message


@asynccontextmanager
async def trial(text, at=JANUARY, plans=False, unmetered=()):
    """Without `plans` the rule dispatches, under the whole guard."""
    made = Trial(text, at, plans, unmetered)
    try:
        yield made
    finally:
        await made.plant.close()
