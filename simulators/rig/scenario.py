"""A scenario file: which faults strike, and when."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ems.errors import InputError, suggest
from ems.site import Site
from ems.site.table import Fraction, NonNegative, Positive, Table
from ems.site.validate import read_toml, validate

LINK_FAULTS = ("loss", "late", "noise", "unplug", "restart")


class Fault(Table):
    kind: Literal["loss", "late", "noise", "unplug", "restart", "stuck", "asleep", "frozen", "swap", "trip"]
    at_minutes: NonNegative = 0.0
    """After the rig's start."""
    minutes: Positive | None = None
    """How long it lasts. Default: for good, or two minutes for a restart."""
    link: str | None = None
    """Default: every link."""
    names: tuple[str, ...] = ()
    """The assets or laptops that it strikes."""
    share: Fraction = 0.1
    """Of the frames in each direction."""
    delay_s: Positive = 10.0
    """How late a late frame is."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind in LINK_FAULTS and self.names:
            raise ValueError(f"'{self.kind}' strikes a link. Write `link` in place of `names`")
        if self.kind not in LINK_FAULTS and (self.link or not self.names):
            raise ValueError(f"'{self.kind}' strikes assets or laptops. Give their `names`, and no `link`")
        return self

    @property
    def window_s(self) -> tuple[float, float]:
        minutes = self.minutes or (2.0 if self.kind == "restart" else float("inf"))
        return 60 * self.at_minutes, 60 * (self.at_minutes + minutes)

    @property
    def label(self) -> str:
        return f"{self.kind} {self.link or ', '.join(self.names) or 'everywhere'}"


class Quirk(Table):
    """A maker's departure from the standard. It lasts for the whole run."""

    kind: Literal[
        "sma", "kostal", "fronius", "huawei", "hybrid", "sunspec-700", "solaredge",
        "inspelning", "ts011f", "no-start-up", "open-network", "tasmota-relays", "shelly-quiet",
    ]  # fmt: skip
    names: tuple[str, ...] = Field(min_length=1)
    """The assets or laptops whose devices show it, or "grid"."""


class Scenario(Table):
    seed: int = Field(default=0, ge=0)
    fault: tuple[Fault, ...] = ()
    quirk: tuple[Quirk, ...] = ()


def load_scenario(path: Path, site: Site) -> Scenario:
    scenario = validate(Scenario, read_toml(path), str(path), path.parent)
    for number, fault in enumerate(scenario.fault, 1):
        if problem := _problem(fault, site):
            raise InputError(f"{path}: fault[{number}]: {problem}")
    owners = {wired.owner for wired in site.devices()}
    for number, quirk in enumerate(scenario.quirk, 1):
        for name in set(quirk.names) - owners:
            raise InputError(f"{path}: quirk[{number}]: '{name}' has no device. {suggest(name, owners)}")
    return scenario


def _problem(fault: Fault, site: Site) -> str | None:
    links = [link.name for link in site.link]
    if fault.link and fault.link not in links:
        return f"no link is named '{fault.link}'. {suggest(fault.link, links)}"
    fleets = [set(fleet.laptop_names) for fleet in site.fleet]
    roles = {"stuck": ("outlet", "control"), "frozen": ("meter", "control"), "trip": ("outlet",)}.get(
        fault.kind
    )
    known = {w.owner for w in site.devices() if w.role in roles} if roles else set().union(*fleets)
    for name in fault.names:
        if name not in known:
            return f"'{name}' is not something that '{fault.kind}' can strike. {suggest(name, known)}"
    pair = set(fault.names)
    if fault.kind == "swap" and not (len(pair) == len(fault.names) == 2 and any(pair <= f for f in fleets)):
        return "a swap takes two laptops of one fleet. Correct `names`."
    return None
