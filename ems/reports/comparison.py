"""Backtests of several variants of a site over one period, with their whole bills side by side."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ems.reports.results import Backtest
from ems.reports.tables import TextTable, period_text

# Loads that differ by more than this share are pointed out, since the bills then differ for that reason too.
SAME_LOAD_SHARE = 0.02


class Comparison:
    """The first variant is the reference."""

    def __init__(self, paths: Sequence[Path], backtests: Sequence[Backtest]) -> None:
        self._paths, self._backtests = paths, backtests
        self._results = [backtest.to_json() for backtest in backtests]
        self._currency = backtests[0].site.site.currency
        stems = [path.stem for path in paths]
        self._labels = stems if len(set(stems)) == len(stems) else [str(path) for path in paths]

    def _figures(self, key: str, strategy: str = "mpc") -> list[float]:
        return [result["strategies"][strategy][key] for result in self._results]

    def _savings(self) -> list[float]:
        totals = self._figures("total_cost")
        return [totals[0] - total for total in totals]

    def to_json(self) -> dict[str, Any]:
        """Each entry of `sites` is what `ems simulate` gives, less the bound."""
        sites = [
            {
                "file": str(path),
                **{key: value for key, value in result.items() if key != "bound"},
                "saving": saving,
            }
            for path, result, saving in zip(self._paths, self._results, self._savings(), strict=True)
        ]
        return {**{key: sites[0][key] for key in ("start", "end", "forecast", "currency")}, "sites": sites}

    def table(self) -> TextTable:
        money = self._currency
        figures = (
            (f"Energy bill, {money}", self._figures("cost"), ".2f", True),
            (f"Demand charges, {money}", self._figures("demand_cost"), ".2f", False),
            (f"Standing charge, {money}", self._figures("standing_cost"), ".2f", False),
            (f"Whole bill, {money}", self._figures("total_cost"), ".2f", True),
            ("  saving on the first", self._savings(), "+.2f", True),
            ("  with the rule", self._figures("total_cost", "rule"), ".2f", True),
            ("  with no control", self._figures("total_cost", "uncontrolled"), ".2f", True),
            (f"Wear, {money}", self._figures("wear_cost"), ".2f", False),
            ("Change in stored energy, kWh", self._figures("stored_change_kwh"), "+.2f", False),
            ("Import, kWh", self._figures("import_kwh"), ".1f", True),
            ("Export, kWh", self._figures("export_kwh"), ".1f", False),
            ("Peak import, W", self._figures("peak_import_w"), ".0f", True),
            ("Unserved, kWh", self._figures("unserved_kwh"), ".2f", False),
            ("Discomfort, K·h", self._figures("discomfort_kh"), ".1f", False),
        )
        rows = [
            [label, *(format(value, style) for value in values)]
            for label, values, style, always in figures
            if always or any(abs(value) > 1e-6 for value in values)
        ]
        return TextTable(f"With the MPC, {period_text(self._backtests[0])}", ["", *self._labels], rows)

    def notes(self) -> list[str]:
        savings, loads_kwh = self._savings(), self._figures("load_kwh", "uncontrolled")
        best = savings.index(max(savings))
        margin = f", {savings[best]:.2f} {self._currency} under {self._labels[0]}" if best else ""
        notes = [f"The lowest whole bill is that of {self._labels[best]}{margin}. Equipment is not counted."]
        if any(self._figures("demand_cost")):
            notes.append(
                "Demand charges bill each month that the period touches in full, so compare whole months."
            )
        if max(loads_kwh) - min(loads_kwh) > SAME_LOAD_SHARE * max(loads_kwh):
            notes.append(f"The loads differ, from {min(loads_kwh):.1f} to {max(loads_kwh):.1f} kWh.")
        return notes
