"""Reads a compressed array along its own chunks, where those run across the slots.

Slots are read a block at a time. A chunk that spans many blocks would be unpacked for each of
them, which takes quadratic time. So each is unpacked once, into tiles of a temporary file.
"""

import itertools
import math
import tempfile
import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from ddcbf_datasets.sources.variable import Index, Variable

_BOX_ENTRIES = 1 << 21  # that are unpacked at once, unless one chunk has more


def _covering(index: Sequence[range], size: Sequence[int]) -> Iterator[list[range]]:
    """Yields the boxes of that `size`, on a grid from zero, that meet `index`."""
    starts = (range(it.start - it.start % step, it.stop, step) for it, step in zip(index, size))
    for corner in itertools.product(*starts):
        yield [range(first, first + step) for first, step in zip(corner, size)]


def _within(inner: Sequence[range], outer: Sequence[range]) -> Index:
    """Returns where, in an array of the box `outer`, it meets the box `inner`."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(inner, outer)
    )


class Spool:
    """It reads straight from the `variable`, until `expect` shows that this would be slow."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self._tile, self._box = variable, list[int](), list(variable.chunks)
        self._offsets: dict[tuple[range, ...], int] = {}

    def expect(self, steps: dict[int, int]) -> None:
        """Takes, for the axes along which it will be read, how much is read at a time."""
        shape, box = self._variable.shape, self._box
        if not any(box and min(box[axis], shape[axis]) > 2 * step for axis, step in steps.items()):
            return
        for axis in sorted(range(len(box)), key=lambda axis: axis in steps):
            box[axis] = min(shape[axis], box[axis] * max(1, _BOX_ENTRIES // math.prod(box)))
        self._tile = [min(steps.get(axis, size), size) for axis, size in enumerate(box)]
        self._box = [-(-size // tile) * tile for size, tile in zip(box, self._tile)]

    def _fill(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        whole = list(map(range, self._variable.shape))
        for box in _covering(whole, self._box):
            values = self._variable.read(_within(box, whole))
            box = [it[:size] for it, size in zip(box, values.shape)]
            for tile in _covering(box, self._tile):
                self._offsets[tuple(tile)] = self._file.tell()
                np.save(self._file, values[_within(tile, box)])

    def read(self, index: Index) -> np.ndarray:
        if not self._tile:
            return self._variable.read(index)
        if not self._offsets:
            self._fill()
        wanted = [range(size)[part] for size, part in zip(self._variable.shape, index)]
        found = np.empty(list(map(len, wanted)), complex if self._variable.is_complex() else float)
        for tile in _covering(wanted, self._tile):
            self._file.seek(self._offsets[tuple(tile)])
            found[_within(tile, wanted)] = np.load(self._file)[_within(wanted, tile)]
        return found
