import logging
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_fault_in_reasons():
    """The daemon survives a fault in wording its reasons, and only logs it. No test may pass over one."""
    faults, logger = [], logging.getLogger("ems.service.reasons")
    logger.addFilter(faults.append)
    yield
    logger.removeFilter(faults.append)
    if faults:
        raise faults[0].exc_info[1]
