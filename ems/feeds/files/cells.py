"""A column of text that stays small in memory, however many rows it has."""

import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from ems.series import Floats

BLOCK_ROWS = 16_384
_PROBE_CELLS = 1200


def in_blocks(count: int) -> Iterator[slice]:
    """Arithmetic on ten years of minutes is done in parts, since each whole array takes 42 MB."""
    size = 16 * BLOCK_ROWS
    return (slice(start, start + size) for start in range(0, count, size))


def _spread(cells: Sequence[str], count: int) -> list[str]:
    filled = list(filter(None, cells))
    return filled[:: len(filled) // count + 1]


class Cells(Sequence[str]):
    """Kept as compressed blocks. Read it in order: a jump to another block unpacks that block."""

    def __init__(self, cells: Iterable[str] = ()) -> None:
        self._packed: list[bytes] = []
        self._ends: list[int] = []
        self._probe: list[str] = []
        self._probe_per_block = _PROBE_CELLS // 2
        self._open: tuple[int, list[str]] = (-1, [])
        remaining = iter(cells)
        while block := list(islice(remaining, BLOCK_ROWS)):
            self.add(block)

    def add(self, block: Sequence[str]) -> None:
        text = "\0".join(block)
        if text.count("\0") >= len(block):
            text = "\0".join(cell.replace("\0", " ") for cell in block)
        self._packed.append(zlib.compress(text.encode(errors="replace"), 1))
        self._ends.append(len(self) + len(block))
        self._probe += _spread(block, self._probe_per_block)
        if len(self._probe) > _PROBE_CELLS:
            self._probe, self._probe_per_block = self._probe[::2], self._probe_per_block // 2 + 1

    def _block(self, number: int) -> list[str]:
        return zlib.decompress(self._packed[number]).decode().split("\0")

    def blocks(self) -> Iterator[tuple[slice, list[str]]]:
        """Each block's rows, and its cells."""
        for number, end in enumerate(self._ends):
            block = self._block(number)
            yield slice(end - len(block), end), block

    def sample(self, count: int = 20) -> list[str]:
        """A few filled cells, from all along the column."""
        return _spread(self._probe, count)

    def distinct(self, most: int) -> list[str] | None:
        """In order of appearance. None if there are more than `most`."""
        if len(set(self._probe)) > most:
            return None
        found: dict[str, None] = {}
        for _, block in self.blocks():
            found |= dict.fromkeys(block)
            if len(found) > most:
                return None
        return list(found)

    def mapped(self, numbers: dict[str, float], dtype: type = float) -> Floats:
        """The number that stands for each cell."""
        return np.fromiter(map(numbers.__getitem__, self), dtype, len(self))

    def __len__(self) -> int:
        return self._ends[-1] if self._ends else 0

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block for _, block in self.blocks())

    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        number = bisect_right(self._ends, row)
        if self._open[0] != number:
            self._open = number, self._block(number)
        return self._open[1][row - self._ends[number]]
