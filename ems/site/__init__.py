"""The validated site file."""

from pathlib import Path
from typing import Any

from pydantic import create_model

from ems.site.asset import Asset
from ems.site.schema import Site
from ems.site.validate import read_toml, validate

__all__ = ["OUTSIDE_KINDS", "Site", "load_site", "site_model"]

OUTSIDE_KINDS: list[type[Asset]] = []
"""Kinds of asset that are defined outside this package. Its own kinds are keys of `Site`."""


def site_model() -> type[Site]:
    """`Site`, with a key for each outside kind."""
    keys: dict[str, Any] = {table.kind: (tuple[table, ...], ()) for table in OUTSIDE_KINDS}  # type: ignore[valid-type]
    return create_model("Site", __base__=Site, **keys) if keys else Site


def load_site(path: str | Path) -> Site:
    """Raises `InputError`, naming the file, the key and the fix."""
    path = Path(path)
    given = read_toml(path, if_missing="Check the path, or write a site with `ems init`.")
    return validate(site_model(), given, str(path), path.absolute().parent)
