"""Reads datasets, a block of slots at a time."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import require_file
from ddcbf_agent.support.outputs import FileKind
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets import layout
from ddcbf_datasets.hdf5 import member, open_file, reading, text_attribute

ALL = slice(None)


class Drop:
    """One trajectory. Each station stores `rows` links; `heard` [bs, row] names their users."""

    def __init__(self, group: h5py.Group, path: Path) -> None:
        self._group, self._path = group, path
        with reading(path):
            shape = member(group, "channels").shape
            self.slots, self.subbands, self.stations, self.rows, *ports, self.antennas = shape
            (self.ports,) = ports or [1]
            self.users: int = member(group, "serving").shape[1]
            layout.check_size(
                self.slots, self.subbands, self.stations, self.users, self.antennas, self.ports
            )
            self._check_shapes()
            panel = group.attrs.get("panel")
            self.panel = None if panel is None else (int(panel[0]), int(panel[1]))
        self.heard = self.read("heard")
        self._require(self.heard.min() >= -1 and self.heard.max() < self.users, "heard")

    def _require(self, condition: object, name: str) -> None:
        require(condition, f"{self._path}: {self._group.name}/{name} is not valid; make it again")

    def _check_shapes(self) -> None:
        self._require(1 <= self.rows <= self.users, "channels")
        sizes = {"slot": self.slots, "subband": self.subbands, "bs": self.stations, "xyz": 3}
        sizes |= {
            "row": self.rows,
            "user": self.users,
            "port": self.ports,
            "antenna": self.antennas,
        }
        for name in layout.ARRAYS.keys() & self._group.keys():
            array = member(self._group, name)
            axes = layout.ARRAYS[name].axes_for(array.ndim).split(",")
            expected = [
                sizes.get(axis, min(size, 1 << 20)) for axis, size in zip(axes, array.shape)
            ]
            same_kind = array.dtype.kind == np.dtype(layout.ARRAYS[name].dtype).kind
            self._require(same_kind and len(axes) == array.ndim, name)
            self._require(list(array.shape) == expected, name)

    def __contains__(self, name: str) -> bool:
        return name in self._group

    def read(self, name: str, part: slice = ALL) -> np.ndarray:
        """A stored array (docs/formats.md lists them), or `part` of its first axis."""
        require(name in self, f"{self._path} holds no {name!r}; it has {', '.join(self._group)}")
        with reading(self._path):
            values = np.asarray(member(self._group, name)[part])
        self._require(np.isfinite(values).all(), name)
        return values

    def serving(self, slots: slice = ALL) -> np.ndarray:
        """[slot, user]: the station that serves each user, or -1."""
        serving = self.read("serving", slots).astype(np.int64)
        self._require(((serving >= -1) & (serving < self.stations)).all(), "serving")
        return serving

    @property
    def complete(self) -> bool:
        """Whether every link is stored, in the order of the users."""
        return bool(self.rows == self.users and (self.heard == np.arange(self.users)).all())

    def channels(self, slots: slice = ALL, *, ports: bool = False) -> np.ndarray:
        """[slot, subband, bs, user, antenna], complex64; a link that is not stored is zero.

        A port axis comes before the antennas if users have several ports, or with `ports`.
        """
        stored = self.read("channels", slots)
        if ports and stored.ndim == 5:
            stored = stored[..., None, :]
        if self.complete:
            return stored
        dense = np.zeros((*stored.shape[:3], self.users, *stored.shape[4:]), stored.dtype)
        bs, row = np.nonzero(self.heard >= 0)
        dense[:, :, bs, self.heard[bs, row]] = stored[:, :, bs, row]
        return dense

    def is_static(self) -> bool:
        """Whether it is one snapshot, or the same one in its first two and its last slots."""
        first, *others = (
            self.read("channels", slice(t, t + 1))
            for t in (0, min(1, self.slots - 1), self.slots - 1)
        )
        return all(np.array_equal(first, other) for other in others)

    def first_gain(self) -> np.ndarray:
        """[bs, user]: the mean power gain of one entry in the first slot."""
        return power(self.channels(slice(0, 1), ports=True)[0].astype(complex)).mean((0, 3, 4))

    def unheard_gain(self) -> np.ndarray:
        """[bs, user]: the mean power gain per antenna of links that are not stored, else zero."""
        if "unheard_gain" in self:
            return self.read("unheard_gain").astype(float)
        return np.zeros((self.stations, self.users))

    def station_ids(self) -> list[int]:
        return self.read("bs_id").tolist() if "bs_id" in self else list(range(self.stations))

    def blocks(self) -> list[slice]:
        """Runs of slots that cover the drop, each a few megabytes."""
        shape = (self.subbands, self.stations, self.users, self.ports, self.antennas)
        return layout.blocks(self.slots, shape)


def _probably_assumed(header: layout.Header) -> list[str]:
    """Before version 3, a dataset did not say. An imported array's defaults count as assumed."""
    source = header.source
    if "imported" not in source or "error_db" in source:
        return ["gain_db"] * ("assumed" in source)
    usual = [
        name for name in layout.SETTINGS if getattr(header, name) == getattr(layout.Header, name)
    ]
    return usual + ["serving"] * (source.get("serving", "") is None)


class Dataset:
    """An open dataset file: a sequence of `Drop`, and a context manager."""

    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path)
        require_file(path, "dataset")
        foreign = f"{path} is not a ddcbf dataset; convert channel files with `ddcbf-data import`"
        require(h5py.is_hdf5(path), foreign)
        with reading(path):
            self._file = open_file(path)
            require(text_attribute(self._file, "format") == layout.FORMAT, foreign)
            attrs = self._file.attrs
            require(
                attrs["version"] <= layout.VERSION,
                f"{path} has dataset version {attrs['version']}, and this release reads up to "
                f"{layout.VERSION}; upgrade ddcbf",
            )
            self.header = layout.Header(
                power_dbm=float(attrs["power_dbm"]),
                noise_dbm=float(attrs["noise_dbm"]),
                slot_ms=float(attrs["slot_ms"]),
                source=dict(json.loads(attrs["source"])),
                rate_model=text_attribute(self._file, "rate_model") or SHANNON.name,
            )
            stored = text_attribute(self._file, "assumed").split()
            assumed = stored if attrs["version"] > 2 else _probably_assumed(self.header)
            self.header = replace(self.header, assumed=tuple(assumed))
            self._drops = member(self._file, "drops")
        require(1 <= len(self) <= layout.MAX_DROPS, f"{path} has {len(self)} drops; make it again")

    @property
    def scale(self) -> float:
        """The factor that brings the channels to unit power and unit noise."""
        return channel_scale(self.header.power_dbm, self.header.noise_dbm)

    def __len__(self) -> int:
        return len(self._drops)

    def __getitem__(self, index: int) -> Drop:
        name = f"{range(len(self))[index]:06d}"
        with reading(self.path):
            return Drop(member(self._drops, name), self.path)

    def __iter__(self) -> Iterator[Drop]:
        return (self[index] for index in range(len(self)))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _is_dataset(path: Path) -> bool:
    with open_file(path) as file:
        return text_attribute(file, "format") == layout.FORMAT


DATASET_FILE = FileKind("a ddcbf dataset", _is_dataset)
