"""Replays a room's log through the learner that a zone with a learned model runs on."""

from pathlib import Path

import numpy as np

from ems.errors import InputError
from ems.identify.log import LogOptions
from ems.identify.result import Fit, Plot, rms, rounded
from ems.identify.room import Room, RoomColumns, read_room
from ems.models.thermal_fit import RoomLog
from ems.models.thermal_learner import HISTORY_S, RoomLearner
from ems.series import DAY_S, HOUR_S, Floats, Series

AHEAD_H = (6, 24)
SHORT_ROW_S, LONG_ROW_S = 1800.0, 3600.0


def _even_rows(room: Room) -> RoomLog:
    """Half hours, or hours if the log is no finer. The log does not say when the room is occupied."""
    row_s = SHORT_ROW_S if np.median(np.diff(room.times_s)) < 0.75 * LONG_ROW_S else LONG_ROW_S
    edges_s = np.arange(room.times_s[0], room.times_s[-1] + row_s, row_s)
    outdoor_c, sun_w_m2, heat_w = (
        Series.on_edges(room.times_s, np.where(room.after_gap[1:], np.nan, values[:-1])).mean_over(edges_s)
        for values in (room.outdoor_c, room.sun_w_m2, room.heat_w)
    )
    air_c = np.where(np.isnan(heat_w), np.nan, np.interp(edges_s[:-1], room.times_s, room.indoor_c))
    return RoomLog(edges_s[:-1], air_c, outdoor_c, sun_w_m2, np.zeros(len(air_c)), heat_w)


def _replay(log: RoomLog, learner: RoomLearner) -> tuple[Floats, list[bool]]:
    """Errors of shape (forecasts, 2, horizons), the model's before those of "no change"; and trust by day."""
    day, history = round(24 / log.step_h), round(HISTORY_S / HOUR_S / log.step_h)
    columns = [round(hours / log.step_h) - 1 for hours in AHEAD_H]
    errors_k, trusted = [np.zeros((0, 2, len(AHEAD_H)))], []
    for now in range(day, len(log), day):
        first = max(now - history, 0)
        learner.review(log[first:now])
        trusted.append(learner.problem is None)
        if learner.fit:
            both = learner.fit.errors_k(log[first : now + 2 * day], max(AHEAD_H), now - first)
            errors_k.append(np.stack(both, axis=1)[:day, :, columns])
    return np.concatenate(errors_k), trusted


def identify_learned(path: Path, columns: RoomColumns, options: LogOptions) -> Fit:
    room, notes = read_room(path, columns, options)
    if room.times_s[-1] - room.times_s[0] < 3 * DAY_S + LONG_ROW_S:
        raise InputError(f"{path}: it lasts under three days, and a day's forecast needs two before it.")
    log, learner = _even_rows(room), RoomLearner()
    errors_k, trusted = _replay(log, learner)
    figures: dict[str, float | str] = {"model": "learned", "trusted_days": sum(trusted), "days": len(trusted)}
    said = []
    for column, hours in enumerate(AHEAD_H):
        known = errors_k[np.isfinite(errors_k[:, 0, column]), :, column]
        if len(known):
            model_k, unchanged_k = rms(known[:, 0]), rms(known[:, 1])
            figures |= {f"rmse_{hours}h_c": model_k, f"no_change_{hours}h_c": unchanged_k}
            said.append(
                f'{hours} hours ahead it is within {model_k:.2f} °C rms, and "no change" {unchanged_k:.2f}.'
            )
    warnings = [f"At the end of this log, a zone would stay on its thermostat. {learner.problem}"]
    ratings = {"heat_w": rounded(room.heat_w.max()), "cool_w": rounded(-room.heat_w.min())}
    block = ["[[zone]]", 'name = "room"', 'model = { kind = "learned" }']
    return Fit(
        "Learned model",
        {},
        figures,
        " ".join(["The model was refitted each day, and judged on the day after.", *said]),
        "\n".join(block + [f"{name} = {value!r}" for name, value in ratings.items() if value > 0]),
        [Plot("Indoors", "Days from the start", "°C", room.times_s / DAY_S, {"Measured": room.indoor_c})],
        notes.assumed,
        notes.warnings + warnings * bool(learner.problem),
    )
