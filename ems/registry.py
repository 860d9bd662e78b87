"""How a layer finds its own part for each kind of asset."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Generic, TypeVar

T = TypeVar("T")
A = TypeVar("A")


class Registry(Generic[T]):
    """From the class of an asset's table to one layer's implementation. A subclass inherits its entry."""

    def __init__(self, layer: str, entries: Mapping[type, T]) -> None:
        self._layer, self._entries = layer, dict(entries)

    def register(self, table: type, implementation: T) -> None:
        self._entries[table] = implementation

    def unregister(self, table: type) -> None:
        del self._entries[table]

    def __getitem__(self, asset: object) -> T:
        return self._entries[self._table_of(asset)]

    def groups(self, assets: Iterable[A]) -> Iterator[tuple[T, list[A]]]:
        """Each entry with its assets, which may be none, in the order of registration."""
        grouped: dict[type, list[A]] = {table: [] for table in self._entries}
        for asset in assets:
            grouped[self._table_of(asset)].append(asset)
        return ((self._entries[table], its_assets) for table, its_assets in grouped.items())

    def _table_of(self, asset: object) -> type:
        for table in type(asset).__mro__:
            if table in self._entries:
                return table
        raise LookupError(f"{type(asset).__name__} is not registered with {self._layer}")
