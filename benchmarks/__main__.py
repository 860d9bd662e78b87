"""`make bench`: the planner beside EMHASS, the backtests, and the daemon. It exits 1 if a target is missed.

The longer ones run alone: `python -m benchmarks.soak`, `benchmarks.campus` and `benchmarks.pooling`.
"""

import subprocess
import sys

if __name__ == "__main__":
    names = ("planning", "backtests", "daemon")
    sys.exit(max(abs(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"])) for name in names))
