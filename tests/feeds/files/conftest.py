import pytest

from ems.feeds.files import Options
from ems.feeds.files.listing import list_file


@pytest.fixture
def listing(tmp_path):
    """What `ems read --json` gives for some text or bytes."""

    def read(content, start=None, end=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list_file(path, Options(**options), start, end)

    return read


@pytest.fixture
def rows(listing):
    """The rows as tuples."""
    return lambda *given, **options: [tuple(row.values()) for row in listing(*given, **options)["rows"]]
