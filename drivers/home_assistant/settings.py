"""The keys of a Home Assistant link and of its devices."""

import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, model_validator
from yarl import URL

from drivers.link import LinkSettings
from drivers.points.settings import DeviceSettings, PointSettings
from ems.site.table import NonNegative, Positive, Secret, SitePath

SWITCHES = ("switch", "input_boolean", "light", "fan", "humidifier")
NUMBERS, SELECTS = ("number", "input_number"), ("select", "input_select")
THERMOSTATS = ("climate", "water_heater")
# The keys that `entity` stands for, by its domain. A set-point is never taken for a measurement.
PARTS = {
    "sensor": ("power", "soc", "temperature"),
    "binary_sensor": ("state",),
    **dict.fromkeys(SWITCHES, ("switch",)),
    **dict.fromkeys(NUMBERS, ("setpoint", "current_limit")),
    **dict.fromkeys(THERMOSTATS, ("thermostat", "temperature", "switch")),
}


def domain(entity: str) -> str:
    return entity.partition(".")[0]


def _entity_id(entity: str) -> str:
    entity = entity.strip().lower()
    if not re.fullmatch(r"(?!.*__)[a-z0-9]([a-z0-9_]*[a-z0-9])?\.[a-z0-9]([a-z0-9_]*[a-z0-9])?", entity):
        raise ValueError(f'{entity!r} is not an entity id, such as "sensor.grid_power". Run `ems discover`')
    return entity


def _base_url(text: str) -> str:
    url = URL(text.strip())
    scheme = {"ws": "http", "wss": "https"}.get(url.scheme, url.scheme)
    if scheme not in ("http", "https") or not url.host or url.user:
        raise ValueError('write the address that a browser shows, such as "http://homeassistant.local:8123"')
    return str(url.with_scheme(scheme).with_path(re.sub(r"(/api(/websocket)?)?/?$", "", url.path)))


EntityId = Annotated[str, AfterValidator(_entity_id)]


class ServerSettings(LinkSettings):
    url: Annotated[str, AfterValidator(_base_url)]
    token: Secret
    ca_file: SitePath | None = None
    report_s: NonNegative = 30
    timeout_s: Positive = 10


class EntitySettings(PointSettings):
    address_key: ClassVar[str] = "entity"

    entity: EntityId
    attribute: str | None = None


class EntityDeviceSettings(DeviceSettings[EntitySettings]):
    entity: EntityId | None = None
    thermostat: EntityId | None = None
    restore: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_entity(cls, given: Any) -> Any:
        if isinstance(given.get("entity"), str):
            given = cls._expanded(given)
        room = given.get("temperature")
        room = {"entity": room} if isinstance(room, str) else room
        if isinstance(room, dict) and domain(str(room.get("entity"))) in THERMOSTATS:
            return given | {"temperature": {"attribute": "current_temperature"} | room}
        return given

    @staticmethod
    def _expanded(given: dict[str, Any]) -> dict[str, Any]:
        rest = dict(given)
        entity = _entity_id(rest.pop("entity"))
        point = {key: rest.pop(key) for key in given if key in EntitySettings.model_fields and key in rest}
        parts = PARTS.get(domain(entity), ())
        if domain(entity) in SELECTS:
            parts = ("setpoint", "current_limit") if "steps" in point else ("switch",)
        if "attribute" in point:
            parts = PARTS["sensor"]
        if not parts:
            raise ValueError(f'say what {entity} is for, as in `power = "{entity}"`, in place of `entity`')
        return {
            part: entity if part == "thermostat" else {"entity": entity, **point} for part in parts
        } | rest

    @property
    def is_empty(self) -> bool:
        return super().is_empty and not self.thermostat

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.thermostat and domain(self.thermostat) not in THERMOSTATS:
            raise ValueError("`thermostat` takes a climate entity. For a number, use `heating` or `cooling`")
        for point in (*self.written, *self.release):
            is_switch = point in (self.switch, self.enable)
            kind = domain(point.entity)
            if point.attribute or kind not in (*SWITCHES, *NUMBERS, *SELECTS, *THERMOSTATS):
                raise ValueError(f"{point.entity} can only be read. Choose a switch, a number or a select")
            if point.value is not None:
                continue
            if is_switch and kind in (*NUMBERS, *SELECTS) and not (point.on and point.off):
                raise ValueError(f"{point.entity} is no switch. Give its values for `on` and `off`")
            if not is_switch and kind in SELECTS and not point.steps:
                raise ValueError(f"give each option of {point.entity} its size: `steps = {{ Off = 0, ... }}`")
            if not is_switch and kind in (*SWITCHES, *THERMOSTATS):
                key = "thermostat" if kind in THERMOSTATS else "switch"
                raise ValueError(f"{point.entity} is not a number. Give it as `{key}`")
        return self
