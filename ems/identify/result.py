"""What a fit found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems.series import Floats


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def rounded(value: float) -> float:
    """To the digits that are printed, so that the figures are those of the block that is pasted."""
    return float(f"{value:.6g}")


@dataclass(frozen=True, eq=False)
class Plot:
    title: str
    x_label: str
    y_label: str
    x: Floats
    lines: Mapping[str, Floats]
    """NaN where a line has a gap."""


@dataclass(frozen=True, eq=False)
class Fit:
    title: str
    parameters: Mapping[str, float]
    figures: Mapping[str, float | str]
    verdict: str
    toml: str
    """The block to paste into a site file."""
    plots: Sequence[Plot]
    assumed: Sequence[str]
    warnings: Sequence[str]

    def rows(self) -> list[tuple[str, str]]:
        shown = {**self.parameters, **self.figures}
        return [(name, value if isinstance(value, str) else f"{value:.4g}") for name, value in shown.items()]

    def to_json(self) -> dict[str, Any]:
        return {
            "parameters": dict(self.parameters),
            **self.figures,
            "toml": self.toml,
            "assumed": list(self.assumed),
            "warnings": list(self.warnings),
        }
