"""The release's lists of names, and the comparison with them."""

from pathlib import Path

RELEASED = Path(__file__).with_name("released")
KINDS = {bool: "true or false", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def fields_of(value, path):
    """Each field's path, and its type unless it is null. Items of a list are told apart by their `kind`."""
    yield path
    if value is not None:
        yield f"{path}: {KINDS[type(value)]}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields_of(inner, f"{path}.{key}")
    for item in value if isinstance(value, list) else ():
        yield from fields_of(item, f"{path}[{item.get('kind', '') if isinstance(item, dict) else ''}]")


def assert_none_lost(title, names):
    released = (RELEASED / f"{title}.txt").read_text(encoding="utf-8").splitlines()
    lost = sorted(set(released) - set(names))
    assert not lost, "The release had these, and they are gone:\n" + "\n".join(lost)
