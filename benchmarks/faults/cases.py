"""Generated sites that have every kind of asset, and the faults and holds that they meet."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

from ems.control.orders import ForceOutlet
from ems.series import HOUR_S, parse_time
from ems.site import Site
from ems.site.validate import validate
from simulators.faults import Fault

HOURS = 6.0
LAPTOPS = ("pcs-01", "pcs-02", "pcs-03")
# A building that is sound, but not what its site file says.
SURPRISES = {
    "meter_noise": 0.01,
    "model_error": 0.25,
    "load_variation": 0.25,
    "uneven_use": 0.2,
    "ageing": 0.2,
    "attendance": 0.8,
    "draw_variation": 0.5,
    "windows_per_day": 2,
    "lag_seconds": 3,
    "temperature_noise_k": 0.03,
    "temperature_step_k": 0.5,
    "soc_step": 0.01,
}


@dataclass(frozen=True)
class Case:
    seed: int
    site: Site
    start_s: float
    faults: tuple[Fault, ...]
    hold: ForceOutlet | None = None
    hours: float = HOURS

    @property
    def label(self) -> str:
        faults = [f"{f.label} ({f.quantity}, {f.value}) at {f.at_minutes:.0f} min" for f in self.faults]
        hold = [f"{self.hold.target} held {'on' if self.hold.on else 'off'}"] if self.hold else []
        return f"seed {self.seed}: {'; '.join(faults + hold) or 'no fault'}"


def random_site(seed: int, **control: Any) -> Site:
    """Its limit covers the heating and the plain loads, but not everything at once."""
    chance = Random(seed)
    loss_w_per_k, heat_w = chance.uniform(120, 250), chance.choice([2500, 3000, 4000])
    relay = "modulating = false\nmin_off_minutes = 6" if chance.random() < 0.3 else ""
    text = f"""
        [site]
        name = "search"
        timezone = "Europe/Paris"
        latitude = 47.0
        longitude = 5.0
        [prices]
        source = "generated"
        [weather]
        source = "generated"
        [tariff]
        import_fee_per_kwh = 0.1
        demand_charge_per_kw = {chance.choice([0, 0, 5])}
        [grid]
        import_limit_w = {heat_w + chance.choice([3500, 4500, 6000])}
        [[pv]]
        name = "roof1"
        peak_w = {chance.choice([3000, 6000])}
        curtailable = true
        [[load]]
        name = "base1"
        generated.profile = "{chance.choice(["home", "office"])}"
        generated.mean_w = {chance.choice([400, 700])}
        [[load]]
        name = "fans1"
        generated = {{ profile = "constant", mean_w = 700 }}
        sheddable = true
        [[battery]]
        name = "bank1"
        capacity_wh = {chance.choice([5000, 10000])}
        soc = {chance.uniform(0.3, 0.8)}
        soc_min = 0.1
        [[zone]]
        name = "hall1"
        model.kind = "1R1C"
        model.r_k_per_w = {1 / loss_w_per_k}
        model.c_j_per_k = {chance.uniform(8, 25) * HOUR_S * loss_w_per_k}
        heat_w = {heat_w}
        cool_w = {0 if relay else 2000}
        cop = 3
        comfort = [{{ from = "07:00", to = "22:00", min_c = 19, max_c = 24 }}]
        priority = 2
        {relay}
        [[zone]]
        name = "tank1"
        heat_w = 2000
        modulating = {str(chance.random() < 0.5).lower()}
        tank.volume_l = 250
        tank.draws = [
            {{ from = "06:00", to = "09:00", energy_wh = 2000 }},
            {{ from = "18:00", to = "22:00", energy_wh = 2500 }},
        ]
        [[shiftable]]
        name = "car1"
        power_w = 3700
        min_power_w = 1400
        modulating = true
        energy_wh = {chance.choice([8000, 14000])}
        [[shiftable.windows]]
        from = "{chance.choice(["18:00", "01:00"])}"
        to = "{chance.choice(["07:00", "12:00"])}"
        [[fleet]]
        name = "pcs"
        count = {len(LAPTOPS)}
        priority = 3
        calendar.weekly = [{{ from = "08:00", to = "12:00" }}, {{ from = "13:00", to = "19:00" }}]
    """
    given = tomllib.loads(text) | {
        "control": {"horizon_hours": 12, "follow_seconds": 10} | control,
        "simulation": SURPRISES | {"seed": seed, "temperature_step_k": chance.choice([0.1, 0.5])},
    }
    return validate(Site, given, f"seed {seed}", Path())


def random_fault(chance: Random, laptops: tuple[str, ...] = LAPTOPS) -> Fault:
    laptop, sign = chance.choice(laptops), chance.choice([-1, 1])
    zone, zone_k = chance.choice([("hall1", 1.0), ("tank1", 2.5)])
    meter = chance.choice(["grid", "grid", "grid", "roof1", "base1", "bank1", "hall1", "car1"])
    store = chance.choice(["bank1", "bank1", laptop])
    plain = chance.choice(["silent", "frozen", "jumping"])
    choices: list[tuple[str, str, str, float | None]] = [
        (plain, meter, "power", None),
        ("reversed", meter, "power", None),
        ("scaled", meter, "power", chance.choice([0.1, 10, 0.001, 3])),
        ("wrong", meter, "power", 0),
        ("drifting", meter, "power", sign * chance.uniform(500, 2000)),
        (plain, zone, "temperature", None),
        ("frozen", zone, "temperature", None),
        ("wrong", zone, "temperature", chance.choice([85, 0, -127])),
        ("drifting", zone, "temperature", sign * zone_k * chance.uniform(3, 8)),
        (plain, store, "soc", None),
        ("wrong", store, "soc", chance.choice([0, 1])),
        ("stuck", chance.choice(["bank1", "bank1", "car1", zone, "fans1", laptop]), "power", None),
        ("trip", chance.choice(["fans1", laptop]), "power", None),
        ("surge", chance.choice(["grid", "base1"]), "power", chance.uniform(2500, 5000)),
    ]
    kind, name, quantity, value = chance.choice(choices)
    given = {"kind": kind, "names": (name,), "quantity": quantity, "value": value}
    minutes = chance.uniform(5, 40) if kind == "surge" else chance.choice([None, None, 100])
    return Fault.model_validate(given | {"at_minutes": chance.uniform(0, 120), "minutes": minutes})


def random_case(seed: int) -> Case:
    """Even seeds have one fault, and odd ones two."""
    chance, site = Random(f"faults {seed}"), random_site(seed)
    day = f"2025-{chance.choice(['01', '01', '02', '04'])}-{chance.randint(10, 24)}"
    start_s = parse_time(f"{day}T{chance.choice([1, 4, 7, 10, 13, 16]):02d}:00", site.tz)
    faults = tuple(random_fault(chance) for _ in range(1 + seed % 2))
    hold = None
    if chance.random() < 0.4:
        from_s = start_s + 60 * chance.randint(10, 150)
        target = chance.choice(["hall1", "tank1", "car1", "fans1", LAPTOPS[0]])
        hold = ForceOutlet(
            id="hold", from_s=from_s, until_s=from_s + 3 * HOUR_S, target=target, on=chance.random() < 0.3
        )
    return Case(seed, site, start_s, faults, hold)
