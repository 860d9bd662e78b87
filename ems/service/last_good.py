"""A copy of the site file that the daemon runs, so that a file broken since cannot keep the outlets off."""

import logging
from pathlib import Path

from ems.errors import InputError
from ems.site import Site
from ems.site.schema import systemd_state_dir
from ems.site.validate import read_toml, validate

log = logging.getLogger(__name__)


def _copy_of(site_file: Path) -> Path:
    # A broken file cannot say where its `state_dir` is, so the place depends on the path alone.
    return (systemd_state_dir() or site_file.absolute().parent / ".ems") / f"{site_file.name}.last-good"


def keep_copy(site_file: Path, site: Site) -> None:
    if not site.link:
        return
    copy = _copy_of(site_file)
    draft = copy.with_name(f"{copy.name}.new")
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600)  # the file may hold a secret
        draft.write_bytes(site_file.read_bytes())
        draft.replace(copy)
    except OSError as error:
        log.info("No copy of the site file could be kept in %s: %s", copy.parent, error.strerror)


def last_good(site_file: Path) -> Site | None:
    try:
        return validate(Site, read_toml(_copy_of(site_file)), str(site_file), site_file.absolute().parent)
    except InputError:
        return None
