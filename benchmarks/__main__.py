"""`make bench`: the planner beside EMHASS, the backtests, the daemon and car parks. A missed target exits 1.

The longer ones run alone: docs/performance.md lists them.
"""

import subprocess
import sys

if __name__ == "__main__":
    names = ("planning", "backtests", "daemon", "cars")
    sys.exit(max(abs(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"])) for name in names))
