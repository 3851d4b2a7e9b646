"""Writes datasets. A file gets its final name only when it is whole."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import replacing
from ddcbf_datasets import layout
from ddcbf_datasets.hdf5 import open_file, writing

_CHUNK_BYTES = 1 << 18


class DropWriter:
    def __init__(self, group: h5py.Group, slots: int, check_disk: Callable[[], None]) -> None:
        self._group, self._slots, self._check_disk = group, slots, check_disk

    def put(self, **arrays: np.ndarray) -> None:
        """Stores arrays that have no slot axis."""
        for name, values in arrays.items():
            self._create(name, values.shape, values.shape)[...] = values
            self._check_disk()

    def write(self, slots: slice, **arrays: np.ndarray) -> None:
        """Stores `slots` of arrays whose first axis is the slot."""
        for name, values in arrays.items():
            values = values.astype(layout.ARRAYS[name].dtype, copy=False)
            if name == "channels" and values.ndim == 6 and values.shape[4] == 1:
                values = values[..., 0, :]
            if name not in self._group:
                per_chunk = min(self._slots, max(1, _CHUNK_BYTES // values[0].nbytes))
                self._create(name, (self._slots, *values.shape[1:]), (per_chunk, *values.shape[1:]))
            self._group[name][slots] = values
            self._check_disk()

    def _create(self, name: str, shape: tuple[int, ...], chunks: object) -> h5py.Dataset:
        spec = layout.ARRAYS[name]
        array = self._group.create_dataset(name, shape, spec.dtype, chunks=chunks, fletcher32=True)
        array.attrs.update(axes=spec.axes_for(len(shape)), unit=spec.unit)
        return array


class DatasetWriter:
    """Its `header` is stored last, so that an import can complete it from its sources."""

    def __init__(
        self, drops: h5py.Group, header: layout.Header, check_disk: Callable[[], None]
    ) -> None:
        self._drops, self.header, self._check_disk = drops, header, check_disk

    def _next_name(self) -> str:
        count = len(self._drops)
        require(count < layout.MAX_DROPS, f"a dataset holds {count:,} drops at most; split it")
        return f"{count:06d}"

    def add_drop(
        self, slots: int, heard: np.ndarray, panel: tuple[int, int] | None = None
    ) -> DropWriter:
        """Starts a drop. `heard` is [bs, row]; `panel` is the array's (rows, columns)."""
        group = self._drops.create_group(self._next_name())
        if panel:
            group.attrs["panel"] = panel
        drop = DropWriter(group, slots, self._check_disk)
        drop.put(heard=heard)
        return drop

    def copy_drops(self, path: Path) -> None:
        with open_file(path) as source:
            for group in source["drops"].values():
                source.copy(group, self._drops, self._next_name())
                self._check_disk()


def hear_everyone(stations: int, users: int) -> np.ndarray:
    """The `heard` [bs, row] of a drop that stores every link."""
    return np.tile(np.arange(users), (stations, 1))


@contextmanager
def create_dataset(
    path: Path, header: layout.Header, private: bool = False
) -> Iterator[DatasetWriter]:
    """A `private` one can be read by its owner alone."""
    with (
        replacing(path, private) as partial,
        partial.open("r+b", buffering=0) as stream,
        writing(stream) as (file, check_disk),
    ):
        writer = DatasetWriter(file.create_group("drops"), header, check_disk)
        yield writer
        header = writer.header
        file.attrs.update(
            format=layout.FORMAT,
            version=layout.VERSION,
            power_dbm=float(header.power_dbm),
            noise_dbm=float(header.noise_dbm),
            slot_ms=float(header.slot_ms),
            rate_model=header.rate_model,
            assumed=" ".join(header.assumed),
            source=json.dumps(header.source),
        )
