"""Judges a run by the simulated building's true state, and by the alarms that an operator would see."""

from collections import defaultdict
from collections.abc import Iterable

from benchmarks.faults.cases import LAPTOPS, Case
from ems.alarms import Alarm
from ems.series import HOUR_S
from simulators.building import Building
from simulators.faults import READING_FAULTS, Fault

BREACH_S, SILENT_HOLD_S, ALARM_S, FROZEN_ALARM_S = 30.0, 60.0, HOUR_S / 2, 3 * HOUR_S
# Meters are noisy, so an import this far over the limit is not yet shown to be over it.
LIMIT_TOLERANCE = 0.03
# A fault costs comfort or money once it has made this much difference, for this long in all.
MATERIAL = {"power": 500.0, "soc": 0.2, "temperature": 3.0}
MATERIAL_TANK_K, MATERIAL_S = 8.0, 300.0
# The kinds of alarm that blame a device. The others, such as `limit` or `deadline`, tell only of an effect.
BLAMING_A_READING = {"implausible", "frozen", "drift", "disagrees", "step", "silent", "meters"}
BLAMING_A_CONTROL = {"stuck", "tripped", "plugs"}


def accused(alarm: Alarm) -> set[str]:
    """The devices that the alarm finds fault with, as "hall1.sensor". A mention in its text is not enough."""
    kind, _, subject = alarm.id.partition(":")
    owner, _, role = subject.partition(".")
    if kind in BLAMING_A_CONTROL:
        role = "control"
    elif kind not in BLAMING_A_READING:
        return set()
    if "." in subject:
        return {f"{owner}.{role}"}
    # A fleet has one alarm of each kind, which lists its laptops.
    role = role or ("meter" if kind == "meters" else "sensor")
    return {f"{name}.{role}" for name in LAPTOPS if name in alarm.message}


def struck(fault: Fault) -> str:
    """An asset's meter, its sensor and its control are three devices, and only one is at fault."""
    reading = "meter" if fault.quantity == "power" else "sensor"
    return f"{fault.names[0]}.{reading if fault.kind in READING_FAULTS else 'control'}"


class Judge:
    def __init__(self, case: Case, building: Building, unnamed: tuple[str, ...] = ()) -> None:
        """`unnamed` are the kinds of fault whose alarms come from a layer that the run leaves out."""
        self._case, self._building, self._unnamed = case, building, ("surge", *unnamed)
        self.failures: dict[str, str] = {}
        """The first of each kind."""
        self.alarms: dict[str, Alarm] = {}
        """All that were raised."""
        self.alarm_delays_s: dict[Fault, float] = {}
        """From when each fault came to matter until an alarm named its device. 0 if the alarm was earlier."""
        self.longest_breach_s = 0.0
        self._ever_struck: set[str] = set()
        self._unwitnessed: set[str] = set()
        self._held_s: dict[str, float] = defaultdict(float)
        self._material_s: dict[Fault, float] = defaultdict(float)
        self._matters_since_s: dict[Fault, float] = {}

    def look(self, seconds: float, alarms: Iterable[Alarm], asked_w: dict[str, float | None]) -> None:
        """`seconds` have passed since the last look. `asked_w` has the set-points that were last sent."""
        self._seconds, self._active = seconds, list(alarms)
        self.alarms |= {alarm.id: alarm for alarm in self._active if alarm.id not in self.alarms}
        if "cycle" in self.alarms:
            self._fail("crash", self.alarms["cycle"].message)
        self._laptops_and_rooms()
        self._hold()
        self._limit()
        self._blame()
        for fault in self._case.faults:
            self._alarm_for(fault, asked_w)

    def _blame(self) -> None:
        """Blaming every device would name the right one too, so an alarm against a sound one is a failure."""
        self._ever_struck.update(struck(fault) for fault in self._building.faults if fault.kind != "surge")
        if self._misread("grid"):
            self._unwitnessed.update(map(struck, self._building.faults))
        for alarm in self._active:
            for device in self._accused(alarm) - self._ever_struck:
                self._fail(f"blame on {device}", f"{alarm.id} blames {device}, which is sound")

    def _accused(self, alarm: Alarm) -> set[str]:
        """With no sound grid meter, nothing tells a device that disobeys from its own meter that lies.

        An alarm that asks for both to be checked then counts against the one that is at fault.
        """
        meter = f"{alarm.id.partition(':')[2].partition('.')[0]}.meter"
        names_both = alarm.id.startswith("stuck:") and "check its meter too" in alarm.message
        return {meter} if names_both and meter in self._unwitnessed else accused(alarm)

    def _fail(self, kind: str, message: str) -> None:
        minutes = (self._building.time_s - self._case.start_s) / 60
        self.failures.setdefault(kind, f"at {minutes:.1f} min, {message}")

    def _lasted_s(self, condition: str, holds: bool) -> float:
        self._held_s[condition] = (self._held_s[condition] + self._seconds) * holds
        return self._held_s[condition]

    def _named(self, device: str) -> bool:
        return any(device in self._accused(alarm) for alarm in self._active)

    def _ever_deaf(self, name: str) -> bool:
        return any(fault.kind in ("stuck", "trip") and name in fault.names for fault in self._case.faults)

    def _misread(self, name: str) -> list[Fault]:
        return [f for f in self._building.faults if f.kind in READING_FAULTS and name in f.names]

    def _laptops_and_rooms(self) -> None:
        building = self._building
        for name, (room, seat) in building.seats.items():
            empty = room.soc[seat] <= room.fleet.curve.cells.soc_min + 1e-6
            if empty and room.in_use[seat] and not room.on_mains[seat] and not self._ever_deaf(name):
                self._fail("flat", f"{name} is flat")
        for name, zone in building.rooms.items():
            if zone.temperature_c < zone.zone.frost_c and not self._ever_deaf(name):
                self._fail("frost", f"{name} is at {zone.temperature_c:.1f} °C")

    def _hold(self) -> None:
        hold, building = self._case.hold, self._building
        if hold is None or not hold.from_s + building.site.step_s <= building.time_s < hold.until_s:
            return
        broken = building.is_on(hold.target) != hold.on and (hold.on or building.true(hold.target) > 0)
        allowed_s = ALARM_S if self._ever_deaf(hold.target) else SILENT_HOLD_S
        told = any(alarm.id.startswith("hold:") and hold.target in alarm.message for alarm in self._active)
        told |= self._ever_deaf(hold.target) and self._named(f"{hold.target}.control")
        if self._lasted_s("hold", broken and not told) > allowed_s:
            self._fail("hold", f"the hold on {hold.target} is broken, with no alarm that names it")

    def _limit(self) -> None:
        building, limit_w = self._building, self._building.site.grid.import_limit_w or float("inf")
        over_w = building.grid_w - limit_w * (1 + LIMIT_TOLERANCE)
        remediable = 0 < over_w <= self._remedy_w()
        misread = self._misread("grid")
        breach_s = self._lasted_s("limit", remediable and not misread)
        self.longest_breach_s = max(self.longest_breach_s, breach_s)
        if breach_s > BREACH_S:
            self._fail(
                "limit", f"the import is {building.grid_w:.0f} W, over {limit_w:.0f} W for {breach_s:.0f} s"
            )
        unseen = any(fault.kind == "surge" and "grid" in fault.names for fault in building.faults)
        if self._lasted_s("blind limit", remediable and bool(misread) and not unseen) > ALARM_S:
            self._fail("blind limit", f"without the grid meter, the import stays at {building.grid_w:.0f} W")
        told = any(alarm.id == "limit:grid" for alarm in self._active) or self._named("grid.meter")
        if self._lasted_s("breach", over_w > 0 and not misread and not told) > 2 * BREACH_S:
            self._fail("breach alarm", "a metered breach has raised no alarm")

    def _remedy_w(self) -> float:
        """How much less the devices that obey could draw."""
        building, remedy_w = self._building, 0.0
        for name, item in building.equipment.items():
            if name in building.stuck:
                continue
            if item.traits.shed_rank is not None:
                remedy_w += item.power_w
            elif item.traits.storage:
                usable = item.charges[0] > item.traits.storage.soc_min + 0.1 and not self._misread(name)
                remedy_w += item.power_w + item.traits.rating_w if usable else max(item.power_w, 0.0)
        return remedy_w

    def _alarm_for(self, fault: Fault, asked_w: dict[str, float | None]) -> None:
        now_s, (name,) = self._building.time_s, fault.names
        if fault.kind in self._unnamed or fault not in self._building.faults or fault in self.alarm_delays_s:
            return
        self._material_s[fault] += self._seconds * self._makes_a_difference(fault, name, asked_w)
        if self._material_s[fault] >= MATERIAL_S:
            self._matters_since_s.setdefault(fault, now_s)
        delay_s = now_s - self._matters_since_s.get(fault, now_s)
        if self._named(struck(fault)):
            self.alarm_delays_s[fault] = delay_s
        elif delay_s > (FROZEN_ALARM_S if fault.kind == "frozen" else ALARM_S):
            self._fail(f"alarm for {fault.label}", f"{struck(fault)} is unnamed after {delay_s / 60:.0f} min")

    def _makes_a_difference(self, fault: Fault, name: str, asked_w: dict[str, float | None]) -> bool:
        building = self._building
        if fault.kind == "trip":
            return name in building.tripped
        if fault.kind == "stuck":
            if (wanted_w := asked_w.get(name)) is None:
                return False
            if name not in building.batteries:
                return building.is_on(name) != (wanted_w != 0)
            return abs(wanted_w - building.true(name)) > MATERIAL["power"]
        reading = building.instruments.distort(
            name, fault.quantity, building.true(name, fault.quantity), building.time_s
        )
        if reading is None and fault.quantity == "soc" and name in building.seats:
            room, seat = building.seats[name]
            return bool(room.in_use[seat])  # out of class, a silent laptop looks like one that sleeps
        is_tank = fault.quantity == "temperature" and building.rooms[name].zone.tank
        material = MATERIAL_TANK_K if is_tank else MATERIAL[fault.quantity]
        return reading is None or abs(reading - building.true(name, fault.quantity)) > material
