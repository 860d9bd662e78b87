"""Libraries that only one driver needs, and that are installed as extras."""

from collections.abc import Iterator
from contextlib import contextmanager

from ems.errors import InputError


@contextmanager
def needing_extra(name: str) -> Iterator[None]:
    """Around the imports of the driver of that name."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"The driver '{name}' needs the package {error.name}. Run: pip install 'predis-ems[{name}]'"
        ) from None
