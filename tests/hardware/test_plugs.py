"""Students swap plugs: the whole control cycle against the simulated classroom."""

import numpy as np
import pytest

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.cycle import Cycle
from ems.forecast import make_forecaster
from ems.planning.planner import Planner
from ems.planning.search import QUICK
from ems.series import DAY_S
from simulators.building import Building
from simulators.plant import SimulatedPlant
from simulators.terminals import offline_inputs
from tests.support import make_site

MIDNIGHT_S, STEPS_PER_HOUR = 1736809200, 10
CLASSROOM = """
prices = { source = "generated" }
[[fleet]]
name = "room"
count = 6
soc_min = 0.2
calendar = { weekly = [{ from = "08:00", to = "12:00" }, { from = "13:30", to = "17:30" }] }
"""


@pytest.mark.parametrize("sleep", ["false", "true"])
@pytest.mark.parametrize(
    ("hour", "outlet_of"), [(7, [1, 0, 2, 3, 4, 5]), (10, [5, 0, 1, 2, 3, 4]), (15, [3, 1, 2, 0, 5, 4])]
)
async def test_no_laptop_runs_flat_and_the_alarm_clears_once_the_plugs_are_back(hour, outlet_of, sleep):
    site = make_site(f"simulation = {{ sleep = {sleep}, uneven_use = 0.3 }}\n{CLASSROOM}")
    inputs = offline_inputs(site, MIDNIGHT_S - DAY_S, MIDNIGHT_S + 9 * DAY_S)
    clock, building = ManualClock(MIDNIGHT_S), Building(site, lambda *_: inputs, MIDNIGHT_S)
    room, planner, alarms, events = building.classrooms["room"], Planner(site, QUICK), Alarms(clock), []
    alarms.listeners.append(lambda event, alarm: events.append((event, alarm.id)))
    cycle = Cycle(
        site,
        SimulatedPlant(building, clock),
        make_forecaster(site, inputs, "perfect"),
        alarms,
        lambda request: cycle.adopt(planner.plan(request)),
    )
    lowest_soc = 1.0
    for step in range(42 * STEPS_PER_HOUR):
        swapped = hour <= step / STEPS_PER_HOUR < 24
        room.outlet_of = np.array(outlet_of if swapped else range(6))
        await cycle.run()
        lowest_soc = min(lowest_soc, room.soc.min())
        clock.jump(site.step_s)
    assert lowest_soc > 0.1
    assert [event for event, name in events if name == "plugs:room"] == ["raised", "cleared"]
