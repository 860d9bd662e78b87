"""The live page, its commands, `/healthz` and `/metrics`."""

from ems.service.commands import CommandDesk
from ems.service.daemon import Daemon
from ems.service.history import History
from ems.service.web.server import WebServer

__all__ = ["WebServer", "attach_web"]


def attach_web(
    daemon: Daemon, history: History, desk: CommandDesk, token: str | None = None
) -> WebServer | None:
    """Does nothing without `[web]`. A `token` given here replaces the site's."""
    if daemon.site.web is None:
        return None
    server = WebServer(daemon, daemon.site.web, history, desk, token)
    daemon.services.append(server.serve)
    return server
