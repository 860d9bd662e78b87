"""A backtest's second process changes its speed, and nothing else."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ems.feeds.load import load_inputs
from ems.series import DAY_S, parse_time
from simulators.backtest import backtest
from tests.support import ROOT, make_site, wait_for

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)

SITE = """
control = { step_minutes = 60 }
tariff = { import_fee_per_kwh = 0.2, demand_charge_per_kw = 5 }
load = [{ name = "house", generated = { profile = "home", mean_w = 600 } }]
battery = [{ name = "bank", capacity_wh = 5000 }]
"""
# The tests' own process has threads, and so would never fork.
PRELUDE = "import os, time\nfrom simulators.second_core import on_second_core\n"


def start(program):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + program],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(program):
    return start(program).communicate(timeout=120)[0].strip()


def bills_and_stages(parallel):
    site, stages = make_site(SITE), {}
    start_s = parse_time("2026-03-02", site.tz)
    inputs = load_inputs(site, start_s - 30 * DAY_S, start_s + 3 * DAY_S)
    result = backtest(site, inputs, start_s, start_s + DAY_S, progress=stages.setdefault, parallel=parallel)
    return [[result.summary(name)["total_cost"] for name in result.runs], result.bound(), list(stages)]


def test_the_bills_are_the_same_in_two_processes():
    program = "import json\nfrom tests.backtest.test_second_core import bills_and_stages as run\n"
    alone, shared = json.loads(output_of(program + "print(json.dumps([run(False), run(True)]))"))
    assert shared[:2] == alone[:2] and len(set(alone[0])) > 1
    assert alone[2] == ["mpc", "rule", "uncontrolled", "bound"]
    assert shared[2] == ["mpc", "baselines and bound"]


@pytest.mark.parametrize("work", ["1 / 0", "os.kill(os.getpid(), 9)"], ids=["an error", "a kill"])
def test_work_that_fails_is_silently_left_to_the_caller(work):
    assert output_of(f"with on_second_core(lambda: {work}) as wait: print(wait())") == "None"


def test_a_process_with_threads_does_not_fork():
    program = "import threading\nthreading.Thread(target=time.sleep, args=[99], daemon=True).start()\n"
    assert output_of(program + "with on_second_core(os.getpid) as wait: print(wait)") == "None"


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_second_process_ends_with_the_first(ending):
    program = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    program += (
        "with on_second_core(lambda: (print(os.getpid(), flush=True), time.sleep(300))) as wait: wait()"
    )
    with start(program) as first:
        second = int(first.stdout.readline())
        assert is_running(second)
        first.send_signal(ending)
        wait_for(lambda: not is_running(second), "the second process to end")
