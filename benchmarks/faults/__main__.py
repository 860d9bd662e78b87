"""`python -m benchmarks.faults [--first SEED] [--cases N] [--verbose]`. It exits 1 if any case fails."""

import argparse
import logging
import sys

from benchmarks.faults.cases import random_case
from benchmarks.faults.thrift import run_cheaply
from benchmarks.faults.trial import run_case


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--verbose", action="store_true", help="show each case's alarms")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    failed, delays_s, breach_s = 0, [], 0.0
    for seed in range(options.first, options.first + options.cases):
        case = random_case(seed)
        judge = run_cheaply(run_case(case))
        failed += bool(judge.failures)
        delays_s += list(judge.alarm_delays_s.values())
        breach_s = max(breach_s, judge.longest_breach_s)
        print("FAIL" if judge.failures else "ok  ", case.label, flush=True)
        for message in judge.failures.values():
            print(f"       {message}")
        for alarm in judge.alarms.values() if options.verbose or judge.failures else ():
            print(f"       {(alarm.since_s - case.start_s) / 60:5.1f} min  {alarm.id}: {alarm.message}")
    print(
        f"{options.cases - failed} of {options.cases} cases pass. {len(delays_s)} faults were named, "
        f"the slowest after {max(delays_s, default=0) / 60:.0f} min. Longest breach: {breach_s:.0f} s."
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
