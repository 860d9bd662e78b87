"""An RC model for a room's log. Only the first 70 % is used to fit and to choose; the rest judges."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from ems.errors import InputError
from ems.identify.log import LogOptions
from ems.identify.result import Fit, Plot, rms, rounded
from ems.identify.room import Room, RoomColumns, read_room
from ems.models.thermal import Envelope, free_response_c, one_node, two_nodes
from ems.series import DAY_S, HOUR_S, Floats

FITTED_SHARE = 0.7
WORTHWHILE = 0.8
"""A richer model must bring the error on the fitted part down to this share."""
NOISE_K = 0.01
POOR_K = 1.5


@dataclass(frozen=True)
class Model:
    rc: dict[str, float]
    """The keys of a zone's `model`."""
    solar_m2: float
    gain_w: float
    wall_start_k: float
    """How far the wall is from settled when the log starts."""
    lead: float
    """0 if a row's inputs hold until the next row, and 1 if they held since the last."""

    @property
    def kind(self) -> str:
        return "1R1C" if len(self.rc) == 2 else "2R2C"

    @property
    def envelope(self) -> Envelope:
        return (one_node if self.kind == "1R1C" else two_nodes)(**self.rc)


def _per_step(values: Floats, lead: float) -> Floats:
    return values[:-1] + lead * np.diff(values)


def _nodes_c(model: Model, room: Room) -> Floats:
    """At each row: the measured air, and a wall that has followed it and the outdoors until then."""
    if not model.envelope.walls:
        return room.indoor_c[:, None]
    (wall,) = model.envelope.walls
    share = wall.outer_k_per_w / (wall.outer_k_per_w + wall.inner_k_per_w)
    settled_c = room.outdoor_c + share * (room.indoor_c - room.outdoor_c)
    lag, first_c = one_node(share * wall.inner_k_per_w, wall.c_j_per_k), settled_c[:1] + model.wall_start_k
    steps_s = np.diff(room.times_s)
    wall_c = free_response_c(lag.modes, first_c, steps_s, _per_step(settled_c, 0.5), 0 * steps_s)
    return np.column_stack([room.indoor_c, np.append(first_c, wall_c)])


def free_run_c(model: Model, room: Room, first: int = 0) -> Floats:
    """The air at each row. It is NaN up to `first` and after each gap, where the run starts from the log."""
    nodes_c, modes, steps_s = _nodes_c(model, room), model.envelope.modes, np.diff(room.times_s)
    gain_w = _per_step(room.heat_w + model.solar_m2 * room.sun_w_m2 + model.gain_w, model.lead)
    outdoor_c, air_c = _per_step(room.outdoor_c, model.lead), np.full(len(nodes_c), np.nan)
    restarts = first + 1 + np.flatnonzero(room.after_gap[first + 1 :])
    for start, stop in pairwise([first, *restarts, len(air_c)]):
        if stop > start + 1:
            run = slice(start, stop - 1)
            air_c[start + 1 : stop] = free_response_c(
                modes, nodes_c[start], steps_s[run], outdoor_c[run], gain_w[run]
            )
    return air_c


def _errors_k(model: Model, room: Room) -> Floats:
    return (free_run_c(model, room) - room.indoor_c)[1:][~room.after_gap[1:]]


def _fit(room: Room, kind: str, with_gain: bool) -> tuple[float, Model]:
    """Least free-run error, from several starts. The unknowns are scaled to the log's own sizes."""
    heat_w, span_s = rms(room.heat_w), room.times_s[-1] - room.times_s[0]
    r_k_per_w = max(rms(room.indoor_c - room.outdoor_c), 1.0) / heat_w
    sun_m2 = heat_w / rms(room.sun_w_m2) if room.sun_w_m2.any() else 0.0

    def model(x: Floats) -> Model:
        whole, tau_s, inner, air = r_k_per_w * np.exp(x[0]), HOUR_S * np.exp(x[1]), *np.exp(x[2:4])
        rc = {"r_k_per_w": whole, "c_j_per_k": tau_s / whole}
        if kind == "2R2C":
            rc = {"inner_k_per_w": inner * whole, "outer_k_per_w": (1 - inner) * whole}
            rc |= {"air_j_per_k": air * tau_s / whole, "wall_j_per_k": tau_s / whole}
        return Model(rc, x[4] * sun_m2, x[5] * heat_w * with_gain, x[6], x[7])

    lower = np.array([-7, np.log(0.05), np.log(0.005), np.log(0.002), 0, 0, -10, 0])
    upper = np.array([5, np.log(2000), np.log(0.95), np.log(2), 100, 100, 10, 1])
    walled = kind == "2R2C"
    free = np.array([True, True, walled, walled, bool(sun_m2), with_gain, walled, True])
    found = []
    for tau_h in (min(span_s / HOUR_S / 10, 8.0), min(span_s / HOUR_S, 80.0)):
        x = np.array([-0.3, np.log(tau_h), np.log(0.2), np.log(0.1), 0.1, 0.1, 0.0, 0.3])

        def errors_k(values: Floats, x: Floats = x) -> Floats:
            x[free] = values
            return _errors_k(model(x), room)

        # A soft loss, so that an open window or a stuck sensor does not pull the whole fit.
        best = least_squares(
            errors_k, x[free], bounds=(lower[free], upper[free]), loss="soft_l1", ftol=1e-6, max_nfev=60
        )
        found.append((rms(errors_k(best.x)), model(x)))
    return min(found, key=lambda pair: pair[0])


def _choose(room: Room, kind: str | None) -> Model:
    """A steady gain, a wall, or both are added only if that clearly fits better."""
    error_k, best = _fit(room, kind or "1R1C", with_gain=False)
    richer = [(kind, True)] if kind else [("1R1C", True), ("2R2C", False), ("2R2C", True)]
    for other_k, other in (_fit(room, *choice) for choice in richer):
        if other_k + NOISE_K < WORTHWHILE * error_k:
            error_k, best = other_k, other
    rc = {name: rounded(value) for name, value in best.rc.items()}
    slight_w = 1e-3 * rms(room.heat_w)
    solar_m2 = rounded(best.solar_m2) if best.solar_m2 * rms(room.sun_w_m2) > slight_w else 0.0
    gain_w = rounded(best.gain_w) if best.gain_w > slight_w else 0.0
    return replace(best, rc=rc, solar_m2=solar_m2, gain_w=gain_w, lead=round(float(best.lead), 2))


def _signed(room: Room, split: int) -> tuple[Room, list[str]]:
    """Some meters show heating as negative, and some show cooling as positive."""
    flipped = replace(room, heat_w=-room.heat_w)
    errors_k = [_fit(one[: split + 1], "1R1C", with_gain=True)[0] for one in (room, flipped)]
    if errors_k[1] < WORTHWHILE * errors_k[0]:
        return flipped, ["The room cools as --heat rises, so its sign is reversed."]
    return room, []


def _block(model: Model, room: Room) -> str:
    rc = ", ".join(f"{name} = {value!r}" for name, value in model.rc.items())
    lines = ["# It needs [weather]. For a heat pump, give its electric power, and its `cop`.", "[[zone]]"]
    lines += ['name = "room"', f'model = {{ kind = "{model.kind}", {rc} }}']
    keys = {"solar_m2": model.solar_m2, "gain_w": model.gain_w}
    keys |= {"heat_w": rounded(room.heat_w.max()), "cool_w": rounded(-room.heat_w.min())}
    return "\n".join(lines + [f"{name} = {value!r}" for name, value in keys.items() if value > 0])


def identify_thermal(path: Path, columns: RoomColumns, options: LogOptions, kind: str | None = None) -> Fit:
    room, notes = read_room(path, columns, options)
    # By logged time, so that neither a long gap nor a burst of fast samples moves the split.
    logged_s = np.cumsum(np.diff(room.times_s, prepend=room.times_s[0]) * ~room.after_gap)
    split = int(logged_s.searchsorted(FITTED_SHARE * logged_s[-1], "right")) - 1
    if not room.heat_w[:split].any():
        raise InputError(
            f"{path}: --heat is zero all through the first 70 % of the log, so nothing tells resistance from "
            "capacity. Give a log in which the heating runs."
        )
    room, flipped = _signed(room, split)
    seen = room[: split + 1]
    model = _choose(seen, kind)
    tested_c = free_run_c(model, room, split)
    error_k = rms((tested_c - room.indoor_c)[np.isfinite(tested_c)])
    warnings = notes.warnings + flipped
    if error_k > POOR_K:
        warnings.append(
            f"The model misses the last 30 % by {error_k:.1f} °C. Neighbouring rooms, open windows or the "
            f"season may matter here: {'' if columns.solar else 'add --solar, or '}log a quieter period."
        )
    if gaps := np.count_nonzero(room.after_gap[1:] & ~room.after_gap[:-1]) + bool(room.after_gap[1]):
        notes.assumed.append(f"After each long gap ({gaps} in all), the run starts again from the log.")
    days = room.times_s / DAY_S
    fitted_c = np.append(free_run_c(model, seen), np.full(len(days) - split - 1, np.nan))
    lines = {"Measured": room.indoor_c, "Fitted": fitted_c, "Free run, unseen": tested_c}
    plots = [("Indoors", "°C", lines), ("Outdoors", "°C", {"Outdoors": room.outdoor_c})]
    plots += [("Heat", "W", {"Heat": room.heat_w})]
    plots += [("Sun", "W/m²", {"Sun": room.sun_w_m2})] * bool(columns.solar)
    figures: dict[str, float | str] = {
        "model": model.kind,
        "rmse_c": error_k,
        "fit_rmse_c": rms(_errors_k(model, seen)),
        "heat_loss_w_per_k": model.envelope.heat_loss_w_per_k,
        "time_constant_h": float(model.envelope.modes.tau_s.max()) / HOUR_S,
        "input_lead": model.lead,
    }
    return Fit(
        "RC model",
        model.rc | {"solar_m2": model.solar_m2, "gain_w": model.gain_w},
        figures,
        f"Running free over the last 30 %, which the fit did not see, it is within {error_k:.2f} °C rms.",
        _block(model, room),
        [Plot(title, "Days from the start", unit, days, shown) for title, unit, shown in plots],
        notes.assumed,
        warnings,
    )
