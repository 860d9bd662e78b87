"""Home Assistant's discovery messages, and the small topics that its entities read.

Users' names appear only as names and in literal payloads, never in a template.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import Any

from ems.control.record import AssetView, CycleRecord, Reason
from ems.service.daemon import Daemon
from ems.service.mqtt.topics import Topics, identifier
from ems.site.asset import Asset

# An asset with more members than this appears as a whole only.
MOST_MEMBERS = 60
Config = dict[str, Any]
Entities = dict[str, tuple[str, str, Config]]
"""By the key of its value: the component, its name, and the rest of its configuration."""

POWER = {"device_class": "power", "unit_of_measurement": "W", "state_class": "measurement"}
ENERGY = {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"}
CHARGE = {"device_class": "battery", "unit_of_measurement": "%", "state_class": "measurement"}
TEMPERATURE = {"device_class": "temperature", "unit_of_measurement": "°C", "state_class": "measurement"}
FLOWS = {"grid_w": "Grid power", "pv_w": "PV power", "load_w": "Load power", "storage_w": "Storage power"}
PRICES = {"import_price": "Import price", "export_price": "Export price"}


class HomeAssistant:
    """`meters` gives ever-rising counters in kWh, by keys such as "import_kwh"."""

    def __init__(self, daemon: Daemon, prefix: str, meters: Callable[[], Mapping[str, float]]) -> None:
        self._daemon, self._prefix, self._meters = daemon, prefix, meters
        self._topics, self._node = Topics(daemon.site.name), f"ems_{identifier(daemon.site.name)}"
        self.status_topic = f"{prefix}/status"
        self.configs_filter = f"{prefix}/+/{self._node}/+/config"
        traits = (asset.traits for asset in daemon.site.assets)
        self._members = {
            name: its for its in traits if len(its.members) <= MOST_MEMBERS for name in its.members
        }
        self.configs = dict(self._configs())
        """Payloads, by topic."""

    def _configs(self) -> Iterator[tuple[str, str]]:
        site = self._daemon.site
        device = {"identifiers": [self._node], "name": site.name, "model": "predis-ems"}
        shared = {"availability_topic": self._topics["status"], "device": device}
        shared["origin"] = {"name": "predis-ems", "sw_version": version("predis-ems")}
        groups: dict[str | None, Any] = {None: self._site_entities()}
        groups |= {asset.name: self._asset_entities(asset) for asset in site.assets}
        groups |= {name: self._member_entities(name) for name in self._members}
        for owner, entities in groups.items():
            for key, (component, name, config) in entities.items():
                object_id = key if owner is None else f"{identifier(owner)}-{key}"
                config = config | shared | {"name": name, "unique_id": f"{self._node}-{object_id}"}
                if component != "button":
                    config["state_topic"] = self._values_topic(owner)
                    config["value_template"] = f"{{{{ value_json.{key} }}}}"
                yield f"{self._prefix}/{component}/{self._node}/{object_id}/config", json.dumps(config)

    def _values_topic(self, owner: str | None) -> str:
        return self._topics["values" if owner is None else f"values/{identifier(owner)}"]

    def _site_entities(self) -> Entities:
        command = {"command_topic": self._topics["command"]}
        price = {
            "unit_of_measurement": f"{self._daemon.site.site.currency}/kWh",
            "state_class": "measurement",
        }
        mode = {"options": ["auto", "safe"], "command_template": '{"command": "mode", "mode": "{{ value }}"}'}
        return {
            **{key: ("sensor", name, POWER) for key, name in FLOWS.items()},
            **{key: ("sensor", name, price) for key, name in PRICES.items()},
            **{key: ("sensor", _meter_name(key), ENERGY) for key in self._meters()},
            "decided_grid_w": ("sensor", "Grid power as decided", POWER),
            "estimated": ("sensor", "Powers that are estimated", {"entity_category": "diagnostic"}),
            "alarms": ("sensor", "Alarms", {"state_class": "measurement"}),
            "overrides": ("sensor", "Overrides", {"state_class": "measurement"}),
            "mode": ("select", "Mode", command | mode),
            "replan": self._button("Replan", command="replan"),
            "cancel": self._button("Cancel overrides", command="cancel", override="all"),
        }

    def _asset_entities(self, asset: Asset) -> Entities:
        name, traits = asset.name, asset.traits
        entities: Entities = {"power_w": ("sensor", f"{name} power", POWER)}
        entities["source"] = ("sensor", f"{name} power source", {"entity_category": "diagnostic"})
        entities["reason"] = ("sensor", f"{name} reason", {})
        if traits.storage:
            entities["soc"] = ("sensor", f"{name} charge", CHARGE)
        if traits.has_temperature:
            entities["temperature_c"] = ("sensor", f"{name} temperature", TEMPERATURE)
        if traits.switchable:
            entities["outlet"] = self._switch(name)
        if traits.comfort and traits.comfort.is_room:
            entities["warmer"] = self._button(f"{name} warmer", command="comfort", target=name, change_k=1)
            entities["cooler"] = self._button(f"{name} cooler", command="comfort", target=name, change_k=-1)
        for action in ("charge", "hold", "auto") if traits.storage and traits.bidirectional else ():
            label = f"{name} {action}{' now' * (action != 'auto')}"
            entities[action] = self._button(label, command="battery", target=name, action=action)
        return entities

    def _button(self, label: str, **command: Any) -> tuple[str, str, Config]:
        return (
            "button",
            label,
            {"command_topic": self._topics["command"], "payload_press": json.dumps(command)},
        )

    def _member_entities(self, name: str) -> Entities:
        if self._members[name].takes_currents:
            return {
                "state": ("sensor", name, {}),
                "power_w": ("sensor", f"{name} power", POWER),
                "energy_kwh": ("sensor", f"{name} session energy", ENERGY),
                "expected_finish": ("sensor", f"{name} expected finish", {"device_class": "timestamp"}),
                "now": self._button(f"{name} charge now", command="force", target=name, state="on"),
            }
        return {"soc": ("sensor", f"{name} charge", CHARGE), "outlet": self._switch(name)}

    def _switch(self, target: str) -> tuple[str, str, Config]:
        config = {"command_topic": self._topics["command"], "device_class": "outlet"}
        for state in ("on", "off"):
            config[f"payload_{state}"] = json.dumps({"command": "force", "target": target, "state": state})
            config[f"state_{state}"] = state
        return "switch", target, config

    def values(self, record: CycleRecord) -> dict[str, str]:
        """Payloads, by topic."""
        daemon, estimated = self._daemon, ", ".join(sorted(record.measured.estimated))
        values: dict[str | None, dict[str, Any]] = {
            None: {key: round(getattr(record.measured, key), 1) for key in FLOWS}
            | {"decided_grid_w": round(record.grid_w, 1), "estimated": estimated or "all metered"}
            | {key: round(getattr(record, key), 5) for key in PRICES}
            | {key: round(kwh, 4) for key, kwh in self._meters().items()}
            | {"mode": daemon.orders.mode, "overrides": len(daemon.orders.overrides)}
            | {"alarms": len(daemon.alarms.active)}
        }
        for view in record.assets:
            values[view.name] = _asset_values(view)
            if view.laptops and view.laptops.names[0] in self._members:
                for laptop in view.laptops.to_json(daemon.site.tz):
                    values[laptop["name"]] = {"soc": _percent(laptop["soc"]), "outlet": _state(laptop["on"])}
            values |= {c.name: c.to_json(daemon.site.tz) for c in view.chargers if c.name in self._members}
        return {self._values_topic(owner): json.dumps(its) for owner, its in values.items()}


def _meter_name(key: str) -> str:
    flow = key.removesuffix("_kwh").replace("_", " ")
    return f"{'PV' if flow == 'pv' else flow.capitalize()} energy"


def _percent(soc: float | None) -> float | None:
    return None if soc is None else round(100 * soc, 1)


def _state(on: bool) -> str:
    return "on" if on else "off"


def _asset_values(view: AssetView) -> dict[str, Any]:
    if view.laptops:
        on = bool(view.laptops.on.any())
    elif view.setpoint_w is None or view.reason == Reason.SAFE_MODE:
        on = view.power_w != 0
    else:
        on = view.setpoint_w != 0
    return {
        "power_w": round(view.power_w, 1),
        "source": "meter" if view.metered else "estimate",
        "reason": view.reason_text or view.reason.text,
        "soc": _percent(view.soc),
        "temperature_c": None if view.temperature_c is None else round(view.temperature_c, 2),
        "outlet": _state(on),
    }
