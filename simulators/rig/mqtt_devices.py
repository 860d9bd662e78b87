"""What fake MQTT devices publish and obey: Zigbee2MQTT, Tasmota, Shelly, and any that a site describes."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ems.errors import InputError
from ems.site.wiring import Wired
from simulators.rig.link import VOLTS, Bench, relay_of
from simulators.rig.thermostats import SIDES, thermostat_of

Messages = list[tuple[str, str]]


class MqttDevice:
    """`hear` gets each message on `topics`, and returns the device's answer."""

    def __init__(self, wired: Wired, bench: Bench) -> None:
        self.wired, self.bench, self.settings = wired, bench, wired.device.settings
        self.topic = self.settings.get("topic", "")

    @property
    def topics(self) -> list[str]:
        return []

    def status(self) -> Messages:
        raise NotImplementedError

    def hear(self, topic: str, payload: str) -> Messages:
        return []

    @property
    def power_w(self) -> float:
        return round(self.bench.measure("power", self.wired) or 0.0, 1)

    @property
    def on(self) -> bool:
        return bool(self.bench.measure("state", self.wired))

    @property
    def tripped(self) -> bool:
        return self.wired.owner in self.bench.terminals.building.tripped

    def shows(self, quirk: str) -> bool:
        return self.bench.shows(quirk, self.wired)

    def pushed(self) -> Messages:
        """What it publishes unasked, every few seconds."""
        return self.status()

    def obey(self, word: str, for_s: float = 0.0) -> None:
        if (relay := relay_of(self.wired)) and word.lower() in ("on", "off"):
            self.bench.switch(relay, word.lower() == "on", for_s)


class Zigbee2Mqtt(MqttDevice):
    _cached_w: float | None = None

    @property
    def topics(self) -> list[str]:
        return [f"{self.topic}/get", f"{self.topic}/set"]

    def status(self) -> Messages:
        fields: dict[str, Any] = {"linkquality": 120}
        if self.settings["profile"].endswith("thermometer"):
            fields["temperature"] = round(self.bench.measure("temperature", self.wired) or 0.0, 2)
        else:
            # Of a TS011F that it does not poll, the bridge has only the first value.
            if self._cached_w is None or not self.shows("ts011f"):
                self._cached_w = self.power_w
            fields |= {"power": self._cached_w, "state": "ON" if self.on else "OFF"}
        return [(self.topic, json.dumps(fields))]

    def hear(self, topic: str, payload: str) -> Messages:
        if topic.endswith("/set") and (asked := re.search(r'"state"\s*:\s*"(\w+)"', payload)):
            self.obey(asked[1])
        return [] if self.shows("ts011f") and '"power"' in payload else self.status()


class Zigbee2MqttValve(Zigbee2Mqtt):
    """A Tuya has another name for its set-point, cannot be asked, and speaks only when a value changes."""

    def __init__(self, wired: Wired, bench: Bench) -> None:
        super().__init__(wired, bench)
        self._thermostat, self._is_tuya = thermostat_of(wired.owner, bench), self.shows("tuya-valve")
        self._key = "current_heating_setpoint" if self._is_tuya else "occupied_heating_setpoint"
        self._told: Messages = []

    def status(self) -> Messages:
        fields = {
            "local_temperature": round(self.bench.measure("temperature", self.wired) or 0.0, 1),
            self._key: self._thermostat.setpoints_c["heating"],
            "system_mode": "heat",
        }
        self._told = [(self.topic, json.dumps(fields))]
        return self._told

    def pushed(self) -> Messages:
        return [] if self._told == self.status() and self._is_tuya else self._told

    def hear(self, topic: str, payload: str) -> Messages:
        if topic.endswith("/get"):
            is_known = self._key in payload or "local_temperature" in payload
            return self.status() if is_known and not self._is_tuya else []
        if not (asked := re.search(rf'"{self._key}"\s*:\s*(\d+(?:\.\d+)?)', payload)):
            return []
        self._thermostat.take("heating", float(asked[1]))
        return self.status()


class Tasmota(MqttDevice):
    _trips_told = 0

    @property
    def topics(self) -> list[str]:
        return [f"cmnd/{self.topic}/+"]

    def status(self) -> Messages:
        return [*self._warning(), (f"tele/{self.topic}/SENSOR", json.dumps(self._sensors()))]

    def _warning(self) -> Messages:
        """Once for each trip."""
        told, self._trips_told = self._trips_told, self.bench.terminals.building.trips[self.wired.owner]
        if told == self._trips_told:
            return []
        return [(f"stat/{self.topic}/WARNING", '{"MaxPowerReached":3700}'), *self._relay()]

    def _sensors(self) -> dict[str, Any]:
        power_w = round(self.power_w)
        return {
            "ENERGY": {"Power": [power_w, 0] if self.shows("tasmota-relays") else power_w, "Voltage": 230}
        }

    def hear(self, topic: str, payload: str) -> Messages:
        command = topic.rpartition("/")[2].lower().removesuffix("1")
        if command == "status" and payload in ("8", "10"):
            return [(f"stat/{self.topic}/STATUS{payload}", json.dumps({"StatusSNS": self._sensors()}))]
        if command == "timedpower" and (timed := re.fullmatch(r"(\d+),\s*(\w+)", payload)):
            self.obey(timed[2], int(timed[1]) / 1000)
        elif command == "power":
            self.obey(payload)
        else:
            return [(f"stat/{self.topic}/RESULT", '{"Command":"Unknown"}')]
        return self._warning() or self._relay()

    def _relay(self) -> Messages:
        name, word = "POWER1" if self.shows("tasmota-relays") else "POWER", "ON" if self.on else "OFF"
        return [
            (f"stat/{self.topic}/RESULT", json.dumps({name: word})),
            (f"stat/{self.topic}/{name}", word),
        ]


class Shelly(MqttDevice):
    @property
    def topics(self) -> list[str]:
        return [f"{self.topic}/command", f"{self.topic}/command/switch:0"]

    def status(self) -> Messages:
        if self.settings["profile"] == "shelly-meter":
            fields: dict[str, Any] = {"id": 0, "total_act_power": self.power_w}
            for phase, current_a in zip("abc", self.bench.currents_a(self.wired), strict=True):
                fields |= {f"{phase}_current": abs(current_a), f"{phase}_act_power": VOLTS * current_a}
            return [(f"{self.topic}/status/em:0", json.dumps(fields))]
        fields = {"id": 0, "output": self.on, "apower": self.power_w}
        if self.tripped:
            fields["errors"] = ["overpower"]
        return [(f"{self.topic}/status/switch:0", json.dumps(fields))]

    def pushed(self) -> Messages:
        return [] if self.shows("shelly-quiet") else self.status()

    def hear(self, topic: str, payload: str) -> Messages:
        if topic.endswith("switch:0") and (asked := re.fullmatch(r"(on|off)(?:,(\d+(?:\.\d+)?))?", payload)):
            self.obey(asked[1], float(asked[2] or 0))
            return self.pushed()
        return self.status()


class ShellyGen1(MqttDevice):
    @property
    def topics(self) -> list[str]:
        return [f"{self.topic}/relay/0/command"]

    def status(self) -> Messages:
        relay = f"{self.topic}/relay/0"
        word = "overpower" if self.tripped else "on" if self.on else "off"
        return [(relay, word), (f"{relay}/power", f"{self.power_w:.2f}")]

    def hear(self, topic: str, payload: str) -> Messages:
        self.obey(payload)
        return self.status()


class Described(MqttDevice):
    """A device as its own keys in the site file describe it."""

    def _sources(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        sides = SIDES if self.wired.role == "thermostat" else ()
        for quantity in ("power", "soc", "temperature", "state", *sides):
            given = self.settings.get(quantity, [])
            yield from ((quantity, source) for source in (given if isinstance(given, list) else [given]))

    @property
    def topics(self) -> list[str]:
        commands = [self.settings.get(key) for key in ("switch", "off_for", "setpoint", "release")]
        asks = [source.get(key) for _, source in self._sources() for key in ("ask", "command")]
        return [table["topic"] for table in (*commands, *asks) if table]

    def status(self) -> Messages:
        payloads: dict[str, Any] = {}
        for quantity, source in self._sources():
            if (measured := self._measure(quantity)) is None:
                continue
            value: Any = round(measured / source.get("scale", 1), 4)
            if quantity == "state":
                value = source.get("on", "ON") if measured else source.get("off", "OFF")
            *parents, leaf = [source["topic"], *filter(None, source.get("key", "").split("."))]
            table = payloads
            for parent in parents:
                table = table.setdefault(parent, {})
            table[leaf] = value
        return [(topic, v if isinstance(v, str) else json.dumps(v)) for topic, v in payloads.items()]

    def _measure(self, quantity: str) -> float | None:
        if quantity in SIDES:
            return thermostat_of(self.wired.owner, self.bench).setpoints_c[quantity]
        return self.bench.measure(quantity, self.wired)

    def hear(self, topic: str, payload: str) -> Messages:
        commands = {side: source["command"] for side, source in self._sources() if side in SIDES}

        def match(key: str, field: str = "payload", default: str = "{value}") -> re.Match[str] | None:
            table = commands.get(key) or self.settings.get(key)
            if not table or table["topic"] != topic:
                return None
            pattern = re.sub(
                r"\\\{(value|seconds|milliseconds)\\\}", _number, re.escape(table.get(field, default))
            )
            return re.fullmatch(pattern, payload)

        owner, is_control = self.wired.owner, self.wired.role == "control"
        for side, command in commands.items():
            if asked := match(side):
                thermostat_of(owner, self.bench).take(side, float(asked["value"]) * command.get("scale", 1))
        if timed := match("off_for"):
            times = timed.groupdict()
            self.obey("off", float(times.get("seconds", 0)) + float(times.get("milliseconds", 0)) / 1000)
        elif (on := match("switch", "on", "ON")) or match("switch", "off", "OFF"):
            self.obey("on" if on else "off")
        elif is_control and match("release", default=""):
            self.bench.set_power_w(owner, None)
        elif is_control and (asked := match("setpoint")):
            power_w = float(asked["value"]) * self.settings["setpoint"].get("scale", 1)
            self.bench.set_power_w(owner, power_w, self.settings.get("revert_s", 0))
        return self.status()


def _number(placeholder: re.Match[str]) -> str:
    return rf"(?P<{placeholder[1]}>-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"


FAMILIES: dict[str, Callable[[Wired, Bench], MqttDevice]] = {
    "zigbee2mqtt-valve": Zigbee2MqttValve,
    "zigbee2mqtt-": Zigbee2Mqtt,
    "tasmota-": Tasmota,
    "shelly-gen1-": ShellyGen1,
    "shelly-": Shelly,
}


def fakes_for(wired: Wired, bench: Bench) -> list[MqttDevice]:
    """Its profile's device, and whatever keys it adds to that."""
    profile = wired.device.settings.get("profile")
    if wired.role == "thermostat":
        thermostat_of(wired.owner, bench)
    if profile is None:
        return [Described(wired, bench)]
    for prefix, family in FAMILIES.items():
        if profile.startswith(prefix):
            return [family(wired, bench), Described(wired, bench)]
    raise InputError(f"{wired.owner}.{wired.role}: the rig has no '{profile}'. Describe its topics instead.")
