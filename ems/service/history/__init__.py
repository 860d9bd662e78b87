"""The daemon's records, in SQLite: what it saw, decided and was told, and what must outlive a restart."""

from ems.service.daemon import Daemon
from ems.service.history.keeper import History

__all__ = ["History", "attach_history"]


def attach_history(daemon: Daemon) -> History:
    """Call it before the daemon runs. It restores what was saved, and records from then on."""
    history = History(daemon)
    daemon.services.append(history.keep)
    return history
