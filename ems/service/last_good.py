"""The site as the daemon runs it, for the commands that must work even if its file has been broken since."""

import logging
import os
from collections.abc import Callable
from pathlib import Path

from ems.errors import InputError
from ems.site import Site, load_site, site_model
from ems.site.schema import systemd_state_dir
from ems.site.validate import read_toml, validate

log = logging.getLogger(__name__)

# As in the units in systemd/.
INSTALLED_SITES, INSTALLED_STATES = Path("/etc/predis-ems"), Path("/var/lib/predis-ems")


def _service_state_dir(site_file: Path) -> Path | None:
    """systemd tells the service where it is. An admin's shell finds it from the site file's path."""
    if told := systemd_state_dir():
        return told
    folder = INSTALLED_STATES / site_file.stem
    installed = site_file.absolute().parent.resolve() == INSTALLED_SITES.resolve()
    return folder if installed and os.path.lexists(folder) else None


def _copy_of(site_file: Path, state_dir: Path | None) -> Path:
    # A broken file cannot say where its `state_dir` is, so the place depends on the path alone.
    return (state_dir or site_file.absolute().parent / ".ems") / f"{site_file.name}.last-good"


def _read(copy: Path, site_file: Path) -> Site:
    return validate(site_model(), read_toml(copy), str(site_file), site_file.absolute().parent)


def keep_copy(site_file: Path) -> None:
    copy = _copy_of(site_file, systemd_state_dir())
    draft = copy.with_name(f"{copy.name}.new")
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600)  # the file may hold a secret
        draft.write_bytes(site_file.read_bytes())
        _read(draft, site_file)  # it may have been edited since the daemon read it
        draft.replace(copy)
    except (OSError, InputError) as error:
        log.info("No copy of the site file could be kept in %s: %s", copy.parent, error)


def last_that_ran(site_file: Path) -> Site | None:
    try:
        return _read(_copy_of(site_file, _service_state_dir(site_file)), site_file)
    except InputError:
        return None


def running_site(site_file: Path, warn: Callable[[str], None]) -> Site:
    """From the file, or with a warning from the last version that ran. With neither, the file's error."""
    state_dir = _service_state_dir(site_file)
    try:
        site = load_site(site_file)
    except InputError as error:
        if (kept := last_that_ran(site_file)) is None:
            raise
        site = kept
        warn(f"{error} Using the last version that ran.")
    if state_dir and not site.site.state_dir:
        return site.model_copy(update={"site": site.site.model_copy(update={"state_dir": state_dir})})
    return site
