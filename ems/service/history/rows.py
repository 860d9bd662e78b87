"""Records and plans as the rows that are stored."""

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ems.control.record import AssetView, CycleRecord, LaptopsView, Reason
from ems.planning.plan import Plan

REASON_KEYS = {reason.value: reason.key for reason in Reason}
LARGEST = 1e15
MEMBER_KIND = "laptop"


class CycleRow(NamedTuple):
    """The columns of `cycles`, in their order."""

    time_s: float
    mode: str
    following: str
    pv_w: float
    load_w: float
    storage_w: float
    grid_w: float
    measured_grid_w: float | None
    planned_grid_w: float | None
    import_price: float
    export_price: float
    price_estimated: bool
    soc: float | None
    """Of all the site's batteries together."""
    estimated: str | None
    """Those of pv, load, storage and grid that no trusted meter gave. Release 0.1 stored only decisions."""
    decided_storage_w: float | None
    decided_grid_w: float | None
    import_wh: float | None
    """This and the rest are since the cycle before."""
    export_wh: float | None
    pv_wh: float | None
    load_wh: float | None

    @property
    def energies_wh(self) -> tuple[float, float, float] | None:
        """Of PV, the load and the grid."""
        if self.import_wh is None or self.export_wh is None or self.pv_wh is None or self.load_wh is None:
            return None
        return self.pv_wh, self.load_wh, self.import_wh - self.export_wh


class Entry(NamedTuple):
    """One row of a table, without its id. A cycle brings its samples, with words in place of their ids."""

    table: str
    values: Sequence[Any]
    samples: Sequence[Sequence[Any]] = ()

    @property
    def weight(self) -> int:
        """Its memory, roughly, in samples."""
        return 200 if self.table == "plans" else 3 + len(self.samples)


def cycle_row(record: CycleRecord, plan: Plan | None, soc: float | None) -> CycleRow:
    step = plan.step_at(record.time_s) if plan else None
    planned_w = float(plan.grid_w[step]) if plan and step is not None else None
    measured, energy = record.measured, record.energy
    flows_w = (
        measured.pv_w,
        measured.load_w,
        measured.storage_w,
        measured.grid_w,
        record.measured_grid_w,
        planned_w,
    )
    energies_wh = (
        (energy.import_wh, energy.export_wh, energy.pv_wh, energy.load_wh) if energy else (None,) * 4
    )
    return CycleRow._make(
        (
            *(round(record.time_s, 3), record.mode, record.following),
            *(_rounded(power_w, 1) for power_w in flows_w),
            *(round(record.import_price, 6), round(record.export_price, 6), record.price_estimated),
            *(_rounded(soc, 4), " ".join(sorted(measured.estimated))),
            *(_rounded(record.storage_w, 1), _rounded(record.grid_w, 1)),
            *(_rounded(energy_wh, 3) for energy_wh in energies_wh),
        )
    )


def session_entries(record: CycleRecord) -> Iterator[Entry]:
    """A session's time is its end."""
    for asset, session, energy_kwh, cost in record.sessions:
        names = (asset, session.charger, session.driver.encode(errors="replace").decode())
        figures = (round(session.arrival_s), round(energy_kwh, 3), round(cost, 4))
        yield Entry("sessions", (round(session.departure_s), *names, *figures))


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(float(value), digits) + 0.0


def _whole(value: float | None, scale: float) -> int | None:
    return round(value * scale) if value is not None and math.fabs(value) < LARGEST else None


def _asset_sample(view: AssetView) -> tuple[Any, ...]:
    figures = (
        (view.power_w, 10),
        (view.setpoint_w, 10),
        (view.soc, 1e4),
        (None, 1),
        (view.temperature_c, 100),
    )
    return view.name, view.kind, view.reason.key, None, *(_whole(*figure) for figure in figures), view.metered


def _laptop_samples(laptops: LaptopsView) -> Iterator[tuple[Any, ...]]:
    power, soc, health = (
        [_whole(value, scale) for value in values.tolist()]
        for values, scale in ((laptops.outlet_w, 10), (laptops.soc, 1e4), (laptops.capacity_share, 1e4))
    )
    reasons, on = [REASON_KEYS[reason] for reason in laptops.reason.tolist()], laptops.on.tolist()
    metered = np.isfinite(laptops.outlet_w).tolist()
    return zip(
        laptops.names,
        repeat(MEMBER_KIND),
        reasons,
        on,
        power,
        repeat(None),
        soc,
        health,
        repeat(None),
        metered,
    )


def samples(record: CycleRecord) -> list[tuple[Any, ...]]:
    laptops = (sample for view in record.assets if view.laptops for sample in _laptop_samples(view.laptops))
    return [*map(_asset_sample, record.assets), *laptops]


def plan_entry(plan: Plan, time_s: float) -> Entry:
    """Its steps are still arrays, which `pack_steps` takes off the event loop."""
    forecast = plan.forecast
    steps = {
        "start_s": forecast.edges_s[:-1],
        "end_s": forecast.edges_s[1:],
        **{name: getattr(forecast, name) for name in ("import_price", "export_price")},
        **{name: getattr(plan, name) for name in ("pv_w", "load_w", "storage_w", "grid_w")},
    }
    for name, asset in plan.assets.items():
        for key in ("soc", "temperature_c", "setpoint_w"):
            if (values := getattr(asset, key)) is not None and len(values):
                steps[f"{name}.{key}"] = values
    breaches = "; ".join(breach.message for breach in plan.breaches)
    return Entry("plans", (round(time_s, 3), plan.status, plan.cost, breaches, steps))


def pack_steps(steps: dict[str, np.ndarray]) -> bytes:
    rounded = {
        key: (values.round(1 if key.endswith("_w") else 5) + 0.0).tolist() for key, values in steps.items()
    }
    return zlib.compress(json.dumps(rounded, separators=(",", ":")).encode())


def unpack_steps(packed: bytes) -> dict[str, list[float]]:
    return json.loads(zlib.decompress(packed))


def storable(text: str) -> str:
    """SQLite takes only valid UTF-8, and a message may quote a file name that is not."""
    return text.encode(errors="backslashreplace").decode()
