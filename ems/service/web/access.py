"""Who may look, and who may command.

The token travels only in a header, which no other site's page can make a browser send. Without it one
may only look, and only from this machine under one of its own names, which defeats DNS rebinding.
"""

import hmac
import logging
import os
import secrets
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from ems.site.records import Web, is_loopback

log = logging.getLogger(__name__)

SHORTEST_GOOD_TOKEN = 16
PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


def site_token(settings: Web, state_dir: Path) -> str:
    if settings.token is None:
        return _kept_token(state_dir / "web.token")
    token = settings.token.reveal()
    if len(token) < SHORTEST_GOOD_TOKEN:
        log.warning("The page's token is short enough to guess. Make one with `openssl rand -hex 16`.")
    return token


def _kept_token(path: Path) -> str:
    token = secrets.token_urlsafe(18)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and (kept := path.read_text(encoding="utf-8").strip()):
            token = kept
        else:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(f"{token}\n")
        log.info("The page's token is in %s", path)
    except (OSError, UnicodeError) as error:
        log.warning("The page can only be looked at, as its token cannot be kept in %s (%s).", path, error)
    return token


def has_token(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    offered, wanted = (text.encode(errors="surrogateescape") for text in (given.strip(), token))
    return scheme.lower() == "bearer" and hmac.compare_digest(offered, wanted)


def is_local(request: web.Request, settings: Web) -> bool:
    try:
        named = urlsplit(f"//{request.headers.get('Host', settings.host)}").hostname or ""
    except ValueError:
        return False
    proxied = any(header in request.headers for header in PROXY_HEADERS)
    return is_loopback(settings.host) and is_loopback(named) and not proxied
