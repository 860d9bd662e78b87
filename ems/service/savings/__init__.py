"""The building with no control, modelled beside the real one. Savings are counted against it."""

from ems.service.savings.baseline import Baseline, Step
from ems.service.savings.building import BASELINES, UncontrolledBuilding

__all__ = ["BASELINES", "Baseline", "Step", "UncontrolledBuilding"]
