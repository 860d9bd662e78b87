"""A study's profiles, as a value for each step."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import gamma, ndtr

from ems.errors import InputError
from ems.feeds import generated
from ems.feeds.files import DataFile, Options
from ems.feeds.files.contents import Use
from ems.feeds.files.reader import naming
from ems.forecast.coverage import bridged
from ems.series import DAY_S, HOUR_S, Floats, Series, iso, utc_offset_s
from ems.site.sources import ColumnOptions
from ems.sizing.equipment import Profile
from ems.sizing.steps import Steps
from ems.sizing.study import Settings

COOLING_FROM_C = 16.0
WIND_MEMORY_H = 12.0
TO_STUDY_UNITS = {"power": 1e-3, "co2": 1e-3}
"""Files are read in W and g, and a study is in kW and kg."""


def _wind(start_s: float, end_s: float) -> Series:
    """Rayleigh speeds with a mean of 1, which stay alike for about half a day."""
    edges_s = np.arange(start_s, end_s + HOUR_S, HOUR_S)
    kept = np.exp(-1 / WIND_MEMORY_H)
    shocks = np.random.default_rng(0).standard_normal(len(edges_s) - 1)
    wander = lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)
    return Series.on_edges(edges_s, np.sqrt(-np.log(ndtr(-wander))) / gamma(1.5))


class Profiles:
    def __init__(self, settings: Settings, steps: Steps) -> None:
        self._settings, self._steps = settings, steps
        self._span_s = float(steps.edges_s.min()), float(steps.edges_s.max())
        self._files: dict[Path, DataFile] = {}
        self.generated: list[str] = []
        self.warnings: list[str] = []

    def read(self, key: str, profile: Profile, use: Use | None = None) -> Floats:
        with naming(key):
            if profile.generated:
                self.generated.append(key)
                values = self._on_steps(self._made_up(profile.generated))
            elif profile.file:
                values = self._from_file(key, profile, profile.file, use)
            else:
                self.generated += [key] * (self._settings.generated and profile.constant is None)
                values = self._written(profile)
        return values * profile.scale

    def _written(self, profile: Profile) -> Floats:
        steps = self._steps
        if profile.constant is not None:
            return np.full(steps.count, profile.constant)
        hour = ((steps.start_s + utc_offset_s(steps.start_s, steps.zone)) % DAY_S // HOUR_S).astype(int)
        if profile.days is None:
            return np.array(profile.hourly)[hour]
        if set(profile.days) != set(steps.names):
            known = ", ".join(steps.names) or "there is none"
            raise InputError(f"`days` needs a list for each [[day]] ({known}), and no other.")
        table = np.array([profile.days[name] for name in steps.names])
        return table[np.arange(steps.count) // steps.shape[1], hour]

    def _on_steps(self, series: Series) -> Floats:
        return np.concatenate([series.mean_over(edges_s) for edges_s in self._steps.edges_s])

    def _made_up(self, kind: str) -> Series:
        settings, (start_s, end_s) = self._settings, self._span_s
        if kind == "wind":
            return _wind(start_s, end_s)
        if kind in ("home", "office"):
            return generated.load_w(kind, 1.0, self._steps.zone, start_s, end_s)
        end_s = max(end_s, start_s + 365 * DAY_S)
        sun, air = generated.weather(settings.latitude, settings.longitude, start_s, end_s)
        if kind != "cooling":
            return sun if kind == "sun" else air
        busy = generated.load_w("office", 1.0, self._steps.zone, start_s, end_s)
        cooling = busy.values * np.maximum(air.values - COOLING_FROM_C, 0.0)
        return busy.with_values(cooling / max(cooling.mean(), 1e-9))

    def _from_file(self, key: str, profile: Profile, path: Path, use: Use | None) -> Floats:
        if path not in self._files:
            self._files[path] = DataFile.open(path)
        given = profile.model_dump(include=ColumnOptions.model_fields.keys() - {"scale"})
        options = Options(use, default_timezone=self._settings.timezone, **given)
        contents = self._files[path].read(replace(options, start_s=self._span_s[0], end_s=self._span_s[1]))
        self.warnings += [f"{key}: {path.name}: {warning}" for warning in contents.warnings]
        series = contents.series.get("value") or contents.series.get("temperature" if use else "value")
        if not series:
            raise InputError(f"{path}: it has several kinds of values. Set `column` to one.")
        values = self._on_steps(bridged(series))
        if np.isnan(values).any():
            first, last = (iso(time_s, self._steps.zone) for time_s in (series.start_s[0], series.end_s[-1]))
            missing = iso(self._steps.start_s[np.isnan(values).argmax()], self._steps.zone)
            raise InputError(
                f"{path}: it runs from {first} to {last}, and has nothing at {missing}. "
                "Choose days that it covers, or give another file."
            )
        return values * TO_STUDY_UNITS.get(use or "", 1.0)
