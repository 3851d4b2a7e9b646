"""Joins the arrays of many files along one axis."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.hdf5 import writing
from ddcbf_datasets.importing.axes import Arranged, Axes
from ddcbf_datasets.sources.variable import Variable

STACKED = ["drop", "slot", "subband", "bs", "user", "port", "antenna"]
_CHUNK_ENTRIES = 1 << 15


def natural_order(path: Path) -> list[str | int]:
    """A key by which slot2 comes before slot10."""
    pieces = re.split(r"([0-9]+)", str(path).lower())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


class Stack:
    """It goes through a file in `folder`, so each source is read once and memory stays small."""

    def __init__(self, axis: str, folder: Path, cleanup: ExitStack) -> None:
        spool = cleanup.enter_context(tempfile.TemporaryFile(buffering=0, dir=folder))  # noqa: SIM115
        self._file, self._check_disk = cleanup.enter_context(writing(spool))
        self._axis = STACKED.index(axis)

    def add(self, array: Arranged) -> None:
        shape, axis = [array.drops, array.slots, *array.slot_shape], self._axis
        empty = [0 if place == axis else size for place, size in enumerate(shape)]
        if "h" not in self._file:
            run = min(array.slots, max(1, _CHUNK_ENTRIES // int(np.prod(array.slot_shape))))
            limit = tuple(size or None for size in empty)
            self._file.create_dataset("h", empty, "F", maxshape=limit, chunks=(1, run, *shape[2:]))
        stored = self._file["h"]
        for name, size, usual in zip(STACKED, empty, stored.shape):
            require(
                size in (0, usual),
                f"its {name} axis has length {size}, and the first file's {usual}; leave it out",
            )
        stored.resize((start := stored.shape[axis]) + shape[axis], axis)
        for drop in range(array.drops):
            for slots in array.blocks():
                index = [slice(drop, drop + 1), slots, *(slice(0, size) for size in shape[2:])]
                index[axis] = slice(start + index[axis].start, start + index[axis].stop)
                with np.errstate(over="ignore"):
                    stored[tuple(index)] = array.read(drop, slots)[None].astype("F")
                self._check_disk()

    def whole(self, subbands: int | None = None, dropped: str | None = None) -> Arranged:
        stored = self._file["h"]
        variable = Variable("the stack", stored.shape, stored.__getitem__, lambda: True)
        return Arranged(variable, Axes.parse(",".join(STACKED)), subbands, dropped)
