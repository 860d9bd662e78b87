"""The keys of a BACnet link and of its devices."""

import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.link import LinkSettings, PortNumber
from drivers.points.settings import DeviceSettings, PointSettings
from ems.errors import suggest
from ems.site.table import Positive

STANDARD_PORT = 47808
LAST_INSTANCE = 4194302
ABBREVIATIONS = {
    f"{short}{end[0]}": f"{kind}-{end}"
    for short, kind in (("a", "analog"), ("b", "binary"), ("ms", "multi-state"))
    for end in ("input", "output", "value")
}
TYPES = (*ABBREVIATIONS.values(), "large-analog-value", "integer-value", "positive-integer-value")


def _object_id(text: str) -> str:
    """Tools write "analog-input,3", "analogInput:3" or "AI 3"."""
    match = re.fullmatch(r"([a-z_ -]+?)[ ,:-]*(\d{1,7})", text.strip().lower())
    if not match or int(match[2]) > LAST_INSTANCE:
        raise ValueError(f'{text!r} is not an object. Write its type and number, as "analog-input,3"')
    known = {kind.replace("-", ""): kind for kind in TYPES} | ABBREVIATIONS
    if (kind := known.get(re.sub("[_ -]", "", match[1]))) is None:
        raise ValueError(f"{match[1]!r} is not a type of object that can be used. {suggest(match[1], TYPES)}")
    return f"{kind},{int(match[2])}"


def _priority(priority: int) -> int:
    if priority < 7:
        raise ValueError("priorities 1 to 6 are for life safety and equipment. Choose one from 7 to 16")
    return priority


ObjectId = Annotated[str, AfterValidator(_object_id)]
Priority = Annotated[int, Field(le=16), AfterValidator(_priority)]
Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,253}$")]
Network = Annotated[int, Field(ge=1, le=65534)]
Mac = Annotated[int, Field(ge=0, le=254)] | Annotated[str, Field(pattern=r"^0x([0-9A-Fa-f]{2}){1,7}$")]


class NetworkSettings(LinkSettings):
    host: Host
    port: PortNumber = STANDARD_PORT
    local_port: PortNumber | None = None
    device_id: int = Field(LAST_INSTANCE, ge=0, le=LAST_INSTANCE)
    # Below a person's own override, which is at 8.
    priority: Priority = 10
    timeout_s: Positive = 4


class ObjectSettings(PointSettings):
    address_key: ClassVar[str] = "object"

    object: ObjectId


class ObjectDeviceSettings(DeviceSettings[ObjectSettings]):
    object: ObjectId | None = None
    host: Host | None = None
    port: PortNumber | None = None
    network: Network | None = None
    mac: Mac | None = None
    priority: Priority | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_object(cls, given: Any) -> Any:
        if not isinstance(given.get("object"), str):
            return given
        rest = dict(given)
        point = {key: rest.pop(key) for key in given if key in ObjectSettings.model_fields}
        kind = _object_id(point["object"]).partition(",")[0]
        if kind.startswith(("binary", "multi-state")):
            parts: tuple[str, ...] = ("state",) if kind.endswith("input") else ("switch",)
        elif kind == "analog-output":
            parts = ("setpoint", "current_limit", "heating")
        else:
            # A value object may hold a measurement or a set-point. It is written only if a key says so.
            parts = ("power", "soc", "temperature")
        return dict.fromkeys(parts, point) | rest

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if (self.network is None) != (self.mac is None):
            raise ValueError("a device behind a router needs both `network` and `mac`")
        for point in (*self.written, *self.release):
            if "input" in point.object:
                raise ValueError(f"{point.object} can only be read. Choose an output or a value object")
        for point in filter(None, (self.switch, self.enable)):
            if not point.object.startswith("binary") and not (point.on and point.off):
                raise ValueError(f"{point.object} is no switch. Give its values for `on` and `off`")
        return self
