"""What monitors ask: whether control is alive, and its figures for Prometheus."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ems.control.record import CycleRecord
from ems.devices import WriteCounter
from ems.series import iso
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.history.sums import sums_json

# At a raised speed a step is over in no time, and a busy machine is not yet a stuck cycle.
LEAST_LATE_REAL_S = 10.0
FLOWS = ("pv", "load", "storage", "grid")
Sample = tuple[Sequence[str], float | None]


def control_status(daemon: Daemon) -> str:
    late_s = max(daemon.site.step_s, LEAST_LATE_REAL_S * daemon.clock.speed)
    if daemon.clock.now() - daemon.due_s > late_s:
        return "stuck"
    if "cycle" in daemon.alarms.active:
        return "failing"
    return "ok" if daemon.record else "starting"


def health_json(daemon: Daemon) -> dict[str, Any]:
    """Only the cycle counts: a restart would not mend a silent meter or a full disk."""
    status = control_status(daemon)
    return {
        "ok": status == "ok",
        "status": status,
        "mode": daemon.orders.mode,
        "last_cycle": iso(daemon.record.time_s, daemon.site.tz) if daemon.record else None,
        "alarms": len(daemon.alarms.active),
    }


def metrics_text(daemon: Daemon, history: History) -> bytes:
    return generate_latest(_Metrics(daemon, history))


class _Metrics(Collector):
    def __init__(self, daemon: Daemon, history: History) -> None:
        self._daemon, self._history = daemon, history

    def collect(self) -> Iterator[Metric]:
        yield from PROCESS_COLLECTOR.collect()
        yield from self._service()
        if record := self._daemon.record_now():
            yield from self._building(record)

    def _family(self, name: str, text: str, labels: str, samples: Iterable[Sample]) -> Metric:
        """What is not known has no sample."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"ems_{name}", text, labels=["site", *labels.split()])
        for values, value in samples:
            if value is not None and math.isfinite(value):
                family.add_metric([self._daemon.site.name, *values], float(value))
        return family

    def _service(self) -> Iterator[Metric]:
        daemon, history, plan = self._daemon, self._history, self._daemon.plan
        cycle_s = daemon.record.time_s if daemon.record else None
        for name, text, value in (
            ("healthy", "1 while the cycle runs on time.", control_status(daemon) == "ok"),
            ("cycles_total", "Cycles since the start.", daemon.cycles),
            ("cycle_timestamp_seconds", "When the last cycle ran.", cycle_s),
            ("safe_mode", "1 in safe mode.", daemon.orders.mode == "safe"),
            ("overrides", "Overrides in force or waiting.", len(daemon.orders.overrides)),
            ("alarms", "Active alarms.", len(daemon.alarms.active)),
            ("plan_solve_seconds", "How long the last plan took.", plan.solve_s if plan else None),
            ("plan_breaches", "Soft limits that the plan cannot keep.", len(plan.breaches) if plan else None),
            ("history_dropped_total", "Records lost while the disk failed.", history.writer.dropped),
        ):
            yield self._family(name, text, "", [((), value)])
        alarms = (((a.id, str(a.acknowledged).lower()), 1) for a in daemon.alarms.active.values())
        yield self._family("alarm", "1 for each active alarm.", "alarm acknowledged", alarms)
        devices = {(d.owner, d.role, d.link): d.problem is None for d in daemon.plant.health()}
        yield self._family("device_up", "1 while a device answers.", "name role link", devices.items())
        writes = daemon.plant.write_counts() if isinstance(daemon.plant, WriteCounter) else {}
        yield self._family(
            "device_writes_total",
            "Writes to a device since the start.",
            "link device setting",
            writes.items(),
        )
        meters = (((key.removesuffix("_kwh"),), kwh) for key, kwh in history.meters().items())
        yield self._family("energy_kwh_total", "Energy since the history began.", "flow", meters)
        lifetime = sums_json("all", history.totals.of("all"))
        yield self._family(
            "bill", "Since the history began, in the site's currency.", "", [((), lifetime["bill"])]
        )
        yield self._family(
            "saved", "The same, against no control. It is an estimate.", "", [((), lifetime["saved"])]
        )
        skills = daemon.forecaster.skill().items()
        errors = [((n, "ems"), s.rmse) for n, s in skills] + [((n, "naive"), s.naive_rmse) for n, s in skills]
        yield self._family(
            "forecast_rmse", "Day-ahead error, in the series' unit.", "series forecast", errors
        )

    def _building(self, record: CycleRecord) -> Iterator[Metric]:
        for name, text, source in (
            ("power_watts", "Measured. Import and charging are positive.", record.measured),
            ("decided_power_watts", "What the latest decision should bring.", record),
        ):
            yield self._family(
                name, text, "flow", (((flow,), getattr(source, f"{flow}_w")) for flow in FLOWS)
            )
        estimated = (((flow,), flow in record.measured.estimated) for flow in FLOWS)
        yield self._family("power_estimated", "1 while no trusted meter gives it.", "flow", estimated)
        prices = [(("import",), record.import_price), (("export",), record.export_price)]
        yield self._family("price_per_kwh", "In the site's currency.", "flow", prices)
        fleets = [view.laptops for view in record.assets if view.laptops]
        for name, text, of_asset, of_laptop in (
            ("asset_power_watts", "What it draws or, for PV, makes.", "power_w", "outlet_w"),
            ("asset_decided_power_watts", "What the latest decision should bring.", "decided_w", ""),
            ("asset_metered", "1 while its power is a trusted reading.", "metered", ""),
            ("asset_charge_ratio", "State of charge.", "soc", "soc"),
            ("asset_temperature_celsius", "A zone's temperature.", "temperature_c", ""),
            ("asset_health_ratio", "A laptop's capacity over its design capacity.", "", "capacity_share"),
            ("asset_outlet_on", "1 while a laptop's outlet is meant to be on.", "", "on"),
        ):
            samples: list[Sample] = [((v.name, v.kind), getattr(v, of_asset, None)) for v in record.assets]
            for laptops in fleets if of_laptop else ():
                labels = ((laptop, "laptop") for laptop in laptops.names)
                samples += zip(labels, getattr(laptops, of_laptop).tolist(), strict=True)
            yield self._family(name, text, "name kind", samples)
