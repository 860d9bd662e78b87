"""What may go wrong, as a scenario file or a test describes it."""

from typing import Literal, Self, get_args

from pydantic import model_validator

from ems.site.table import Fraction, NonNegative, Number, Positive, Table

LinkFault = Literal["loss", "late", "noise", "unplug", "restart"]
ReadingFault = Literal["silent", "frozen", "wrong", "drifting", "jumping", "reversed", "scaled"]
DeviceFault = Literal["stuck", "trip", "asleep", "swap", "surge", "dimming"]
Quantity = Literal["power", "temperature", "soc"]
LINK_FAULTS, READING_FAULTS = get_args(LinkFault), get_args(ReadingFault)
NEEDS_VALUE = {
    "wrong": "the reading",
    "drifting": "how far the reading moves each hour",
    "scaled": "the factor",
    "surge": "the power in watts",
}


class Fault(Table):
    kind: Literal[LinkFault, ReadingFault, DeviceFault]
    at_minutes: NonNegative = 0.0
    """After the start."""
    minutes: Positive | None = None
    """How long it lasts. Default: for good, or two minutes for a restart."""
    link: str | None = None
    """Default: every link."""
    names: tuple[str, ...] = ()
    """The assets or laptops that it strikes, or "grid"."""
    quantity: Quantity = "power"
    """Which of their readings it strikes."""
    value: Number | None = None
    """In the reading's unit: W, °C, or a fraction of the capacity."""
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
        if self.kind in NEEDS_VALUE and self.value is None:
            raise ValueError(f"'{self.kind}' needs a `value`: {NEEDS_VALUE[self.kind]}")
        return self

    @property
    def window_s(self) -> tuple[float, float]:
        minutes = self.minutes or (2.0 if self.kind == "restart" else float("inf"))
        return 60 * self.at_minutes, 60 * (self.at_minutes + minutes)

    @property
    def label(self) -> str:
        return f"{self.kind} {self.link or ', '.join(self.names) or 'everywhere'}"
