"""A few seeds of the search for faults, and a short run with none. The benchmarks have the long ones."""

from dataclasses import replace

import pytest

from benchmarks.faults.cases import random_case
from benchmarks.faults.quiet import run_quietly
from benchmarks.faults.trial import run_case, run_case_directly


@pytest.mark.parametrize("seed", [1, 2, 8])
async def test_random_faults_do_no_harm_and_are_named(seed):
    case = random_case(seed)
    early = tuple(fault.model_copy(update={"at_minutes": fault.at_minutes / 8}) for fault in case.faults)
    judge = await run_case_directly(replace(case, faults=early, hours=1.0), planned=False)
    assert judge.failures == {} and judge.alarm_delays_s


async def test_a_sound_building_that_differs_from_its_site_file_raises_no_alarm():
    assert (await run_quietly(seed=0, days=1, planned=False)).alarms == []


@pytest.mark.long
async def test_an_arrays_meter_that_died_at_night_is_named_at_dawn_and_not_the_grid_meter():
    judge = await run_case(random_case(4037))
    assert judge.failures == {} and "disagrees:roof1.meter" in judge.alarms
