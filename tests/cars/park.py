"""A car park on the simulated building, under the real cycle, with sessions that a test makes up."""

from dataclasses import replace
from math import nan

import numpy as np

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.feeds.load import load_inputs
from ems.forecast import make_forecaster
from ems.models.sessions import Session, Sessions
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S, HOUR_S, Series, parse_time
from simulators.building import Building
from simulators.plant import SimulatedPlant
from tests.support import make_site

# A Wednesday.
MIDNIGHT_S = parse_time(
    "2026-01-14", make_site("[tariff]\nperiods = [{ from = '00:00', to = '24:00', per_kwh = 1 }]").tz
)
FLAT = "[tariff]\nperiods = [{ from = '00:00', to = '24:00', per_kwh = 0.2 }]\n"
CHEAP_NIGHTS = FLAT.replace("}]", "}, { from = '22:00', to = '06:00', per_kwh = 0.1 }]")


def at(hour):
    return MIDNIGHT_S + hour * HOUR_S


def car(arrival_h, departure_h, kwh, stated_h=nan, stated_kwh=nan, driver=""):
    return Session(at(arrival_h), at(departure_h), kwh, at(stated_h), stated_kwh, driver=driver)


def daily(days, *cars):
    """Those cars on each of the days before."""
    return [
        one._replace(
            **{
                key: getattr(one, key) - day * DAY_S
                for key in ("arrival_s", "departure_s", "stated_departure_s")
            }
        )
        for day in range(1, days + 1)
        for one in cars
    ]


class Park:
    def __init__(self, keys, cars, tables=FLAT, start_h=8, strategy="mpc", pv_w=None):
        text = f"[control]\nstep_minutes = 15\n{tables}\n[[car_park]]\nname = 'park'\n{keys}"
        self.site = site = make_site(text)
        inputs = replace(
            load_inputs(site.only(site.load), at(0), at(72)), sessions={"park": Sessions.of(cars)}
        )
        if pv_w is not None:
            sun = Series.on_edges(at(np.arange(-240.0, 73)), np.resize(pv_w, 312))
            inputs = replace(inputs, measured_w={**inputs.measured_w, "roof": sun})
        self.clock, planner = ManualClock(at(start_h)), Planner(site, QUICK)
        self.building = Building(site, lambda *_: inputs, at(start_h))
        self.truth, self.alarms = self.building.charging["park"], Alarms(self.clock)
        self.plant = SimulatedPlant(self.building, self.clock)
        forecaster = make_forecaster(site, inputs, "realistic")
        self.cycle = Cycle(
            site,
            self.plant,
            forecaster,
            self.alarms,
            lambda asked: self.cycle.adopt(planner.plan(asked)),
            strategy=strategy,
        )
        self.ended, self.offers_a, self.currents_a, self.grid_w = [], [], [], []
        """The last three are sampled after each look, and once the look's commands have taken effect."""
        self._due_s = at(start_h)

    async def until(self, hour):
        while self.clock.now() < at(hour) - 1e-3:
            if self.clock.now() >= self._due_s - 1e-3:
                self.record, self._due_s = await self.cycle.run(), self._due_s + self.site.step_s
                self.ended += self.record.sessions
            for _ in range(3):
                if not await self.cycle.follow():
                    break
            self.offers_a.append(self.truth.offered_a.copy())
            self.currents_a.append(self.building.currents_a("grid"))
            self.grid_w.append(self.building.grid_w)
            again_s = max(self.cycle.look_again_s, self.clock.now() + 1)
            self.clock.jump(
                min(self._due_s, at(hour), self.building.steady_until_s, again_s) - self.clock.now()
            )
            self.building.advance_to(self.clock.now())
        return self

    def order(self, *overrides):
        self.cycle.orders = replace(self.cycle.orders, overrides=overrides)

    @property
    def delivered_kwh(self):
        return self.truth.total_kwh

    @property
    def chargers(self):
        return next(view.chargers for view in self.cycle.record_now().assets if view.chargers)
