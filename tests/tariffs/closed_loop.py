"""The real control cycle on the simulated building, with one plan that is never made again."""

import asyncio
from types import SimpleNamespace
from unittest.mock import patch

from ems.planning.planner import Planner
from ems.series import DAY_S
from simulators.backtest import Scenario


def follow_one_plan(case, hours=24):
    plan = Planner(case.site).plan(case.request(hours), DAY_S)
    with patch("simulators.backtest.Planner", return_value=SimpleNamespace(plan=lambda request: plan)):
        return plan, asyncio.run(Scenario(case.site, case.inputs, case.edges_s(hours), "perfect").run("mpc"))
