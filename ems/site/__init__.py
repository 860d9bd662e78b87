"""The validated site file."""

from pathlib import Path

from ems.site.schema import Site
from ems.site.validate import read_toml, validate

__all__ = ["Site", "load_site"]


def load_site(path: str | Path) -> Site:
    """Raises `InputError`, naming the file, the key and the fix."""
    path = Path(path)
    given = read_toml(path, if_missing="Check the path, or write a site with `ems init`.")
    return validate(Site, given, str(path), path.absolute().parent)
