"""The `ems` command on a fast clock: `python -m benchmarks.service.hastened START_S SPEED run SITE`."""

import sys

from ems.cli import main
from ems.clock import ScaledClock

if __name__ == "__main__":
    from ems.service.hardware import rig_clock

    start_s, speed = float(sys.argv.pop(1)), float(sys.argv.pop(1))
    rig_clock.site_clock = lambda site: ScaledClock(start_s, speed)
    main()
