"""The keys of an MQTT device, and the profiles that fill them in."""

import functools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.thermostat import SetpointRange
from ems.errors import suggest
from ems.site.table import NonNegative, Number, Positive, Table
from ems.site.validate import read_toml


def _one_topic(topic: str) -> str:
    if not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError(f"{topic!r} is not one topic. Write it in full, with no '+', '#' or line break")
    return topic


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("a scale cannot be 0")
    return scale


Topic = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_one_topic)]
Scale = Annotated[Number, AfterValidator(_not_zero)]
OneOrMore = BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)


class Publication(Table):
    topic: Topic
    payload: str = ""


class Source(Table):
    topic: Topic
    key: str | None = None
    ask: Publication | None = None


class NumberSource(Source):
    scale: Scale = 1
    if_list: Literal["first", "sum"] | None = None


class CurrentSource(NumberSource):
    sign_key: str | None = None


class TripSource(Table):
    topic: Topic
    key: str | None = None
    when: str | None = None
    cause: str | None = None


class StateSource(Source):
    on: str | None = None
    off: str | None = None


class SwitchCommand(Table):
    topic: Topic
    on: str = "ON"
    off: str = "OFF"


class TimerCommand(Publication):
    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if "{seconds}" not in self.payload and "{milliseconds}" not in self.payload:
            raise ValueError("`payload` needs {seconds} or {milliseconds} in it")
        return self


class SetpointCommand(Publication):
    payload: str = "{value}"
    scale: Scale = 1

    @model_validator(mode="after")
    def _has_a_value(self) -> Self:
        if "{value}" not in self.payload:
            raise ValueError("`payload` needs {value} in it")
        return self


class SetpointSource(NumberSource):
    """Where a thermostat reports a set-point, and how it takes one."""

    command: SetpointCommand

    @property
    def place(self) -> tuple[str, str]:
        return self.topic, self.key or self.command.topic


class ModeSource(Source):
    off: tuple[str, ...] = ("off",)


class PluggedSource(Source):
    off: tuple[str, ...] = ("false", "0", "off", "A")
    """The values that mean no car. "A" is that state's name in IEC 61851."""


class ChargerTopics(Table):
    current_limit: SetpointCommand
    plugged: PluggedSource
    enable: SwitchCommand | None = None
    fallback: SetpointCommand | None = None
    session_energy: NumberSource | None = None
    driver_id: Source | None = None
    online: Source | None = None
    min_a: NonNegative = 6
    step_a: Positive = 1


class TopicSettings(SetpointRange):
    profile: str | None = None
    topic: Topic | None = None
    power: Annotated[tuple[NumberSource, ...], OneOrMore] = ()
    soc: Annotated[tuple[NumberSource, ...], OneOrMore] = ()
    temperature: Annotated[tuple[NumberSource, ...], OneOrMore] = ()
    state: Annotated[tuple[StateSource, ...], OneOrMore] = ()
    currents: Annotated[tuple[CurrentSource, ...], OneOrMore] = Field((), max_length=3)
    trip: Annotated[tuple[TripSource, ...], OneOrMore] = ()
    switch: SwitchCommand | None = None
    off_for: TimerCommand | None = None
    setpoint: SetpointCommand | None = None
    heating: Annotated[tuple[SetpointSource, ...], OneOrMore] = ()
    cooling: Annotated[tuple[SetpointSource, ...], OneOrMore] = ()
    mode: ModeSource | None = None
    report_s: NonNegative = 0
    charger: ChargerTopics | None = None
    release: Publication | None = None
    revert_s: NonNegative = 0
    timer: bool = True
    cached: bool = False
    advice: str | None = None
    invert: bool = False
    max_power_w: Positive = 1_000_000

    @model_validator(mode="before")
    @classmethod
    def _from_profile(cls, given: dict[str, Any]) -> dict[str, Any]:
        if "profile" not in given:
            return given
        name, topic = str(given["profile"]), given.get("topic")
        if name not in _profiles():
            raise ValueError(f"the profile {name!r} is not known. {suggest(name, _profiles())}")
        if not isinstance(topic, str):
            raise ValueError("a profile needs the device's `topic`. Add it")
        return _filled(_profiles()[name], _one_topic(topic).rstrip("/")) | given

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        sources = self.power + self.currents + self.soc + self.temperature + self.state
        setpoints = self.heating + self.cooling
        if not (sources or setpoints or self.switch or self.setpoint or self.charger):
            raise ValueError("it describes nothing. Add a `profile`, or a key such as `power` or `switch`")
        if self.charger and self.charger.fallback and not self.revert_s:
            raise ValueError("`fallback` needs `revert_s`, the time after which the charger returns to it")
        if setpoints and (self.setpoint or self.release):
            raise ValueError(
                "a thermostat gets its old set-points back by itself. Remove `setpoint` and `release`"
            )
        if not setpoints and (
            given := self.model_fields_set & {"mode", "report_s", *SetpointRange.model_fields}
        ):
            raise ValueError(
                f"`{min(given)}` is a thermostat's key. Add `heating` or `cooling`, or remove it"
            )
        if self.trip and not self.state:
            raise ValueError("`trip` needs the relay's `state`. Add it")
        return self


@functools.cache
def _profiles() -> dict[str, Any]:
    return read_toml(Path(__file__).with_name("profiles.toml"))


def _filled(part: Any, topic: str) -> Any:
    if isinstance(part, list):
        return [_filled(item, topic) for item in part]
    if isinstance(part, dict):
        return {key: _filled(item, topic) for key, item in part.items()}
    return part.replace("{topic}", topic) if isinstance(part, str) else part
