"""What is known of each charger, kept on disk: one that reconnects does not say it all again."""

from pydantic import BaseModel, Field

from ems.devices import DriverContext
from ems.feeds.live.cache_file import CacheFile


class Transaction(BaseModel):
    id: int
    started_s: float
    start_wh: float | None = None
    card: str | None = None
    request: str = ""
    """Its StartTransaction in short, to know it if it is sent again."""
    stop_wh: float | None = None
    is_over: bool = False


class ConnectorMemory(BaseModel):
    status: str = ""
    fault: str = ""
    transaction: Transaction | None = None
    ended_id: int = 0
    fallback: str | None = None
    """The default profile that the charger holds, in short."""
    is_cleared: bool = False
    """Whether the default profiles of an earlier central system have been removed."""


class ChargerMemory(BaseModel):
    vendor: str = ""
    takes_watts: bool = False
    last_id: int = 0
    configured: dict[str, str] = Field(default_factory=dict)
    """What was asked of each configuration key. It is not asked twice, in case it made the charger reboot."""
    connectors: dict[int, ConnectorMemory] = Field(default_factory=dict)


class Kept:
    """A charger's memory and its file. Without a state folder, there is no file."""

    def __init__(self, context: DriverContext, charger_id: str) -> None:
        folder = context.state_dir and context.state_dir / "chargers"
        self._file = CacheFile(folder, charger_id) if folder else None
        self.memory = ChargerMemory()
        self._saved = self.memory.model_dump(mode="json")

    def load(self) -> None:
        if self._file and (memory := self._file.read(ChargerMemory.model_validate)):
            self.memory, self._saved = memory, memory.model_dump(mode="json")

    def save(self) -> None:
        if self._file and (content := self.memory.model_dump(mode="json")) != self._saved:
            self._file.write(content)
            self._saved = content
