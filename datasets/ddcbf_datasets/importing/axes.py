"""Brings an array with named axes into the dataset's order."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_datasets import layout
from ddcbf_datasets.importing import subcarriers
from ddcbf_datasets.importing.dimensions import require_agreement
from ddcbf_datasets.importing.spool import Spool
from ddcbf_datasets.sources.parts import Joining
from ddcbf_datasets.sources.variable import Index, Variable

NAMES = ["drop", "slot", "subband", "bs", "cell", "user", "port", "antenna", "path", "reim"]

_REPEATABLE = ("_", "antenna", "port", "path")  # such as a panel's rows, columns and polarisation
_EXAMPLE_ORDER = ["antenna", "user", "bs", "slot", "drop", "subband", "path", "cell"]
_FEWEST_FOR_GUARDS = 4  # subcarriers
_FEWEST_FOR_OFFSET = 64  # values
_CARTESIAN = Joining()


@dataclass(frozen=True)
class Axes:
    """What the user says of an array's axes."""

    groups: list[list[str]]  # for each stored axis, those packed in it; the first varies slowest
    sizes: dict[str, int]

    @classmethod
    def parse(cls, text: str, sizes: Sequence[str] = ()) -> "Axes":
        words = re.findall(r"[^\s,;\[\]()'\"]+", re.sub(r"\s*[*\u00d7]\s*", "*", text.lower()))
        axes = cls([word.split("*") for word in words], {})
        for name in axes.names:
            if name not in (*NAMES, "_"):
                hint = suggestion(name, [*NAMES, "_"])
                raise UserError(f"--axes has the unknown axis {name!r}; {hint}")
            once = name in _REPEATABLE or axes.names.count(name) == 1
            require(once, f"--axes names {name} twice; name it once")
        for item in re.sub(r"\s*=\s*", "=", " ".join(sizes).lower()).replace(",", " ").split():
            if not (found := re.fullmatch(r"([a-z]+)=0*([1-9][0-9]{0,9})", item)):
                raise UserError(f"--size is {item!r}; write an axis and its length, such as bs=3")
            name, size = found[1], int(found[2])
            require(name in axes.names, f"--size names {name}, and --axes does not; add it there")
            require(axes.names.count(name) == 1, f"--size cannot tell which {name}; name it once")
            require(axes.sizes.setdefault(name, size) == size, f"--size gives {name} two lengths")
        return axes

    @property
    def names(self) -> list[str]:
        return [name for group in self.groups for name in group]

    def sizes_within(self, names: list[str], length: int) -> list[int]:
        """Of axes that share `length` entries. One of them may be left to follow."""
        given = [({"_": 1, "reim": 2} | self.sizes).get(name) for name in names]
        open_ = [name for name, size in zip(names, given) if not size]
        require(len(open_) < 2, f"give --size AXIS=N for all but one of {', '.join(open_)}")
        known = math.prod(size or 1 for size in given)
        require(
            length % known == 0 if open_ else length == known,
            f"{'*'.join(names)} has {length:,} entries, which does not fit {known:,}; check --size",
        )
        return [size or length // known for size in given]


def _split(variable: Variable, axis: int, sizes: list[int]) -> Variable:
    """With one axis unpacked into several."""

    def read(index: Index) -> np.ndarray:
        parts = [range(size)[part] for size, part in zip(sizes, index[axis:])]
        # Each entry of the slower axes is one run of the stored axis.
        last = max((i for i, size in enumerate(sizes) if len(parts[i]) < size), default=0)
        inner, runs = math.prod(sizes[last + 1 :]), []
        for slower in itertools.product(*parts[:last]):
            first = int(np.ravel_multi_index((*slower, parts[last].start), sizes[: last + 1]))
            run = slice(first * inner, (first + len(parts[last])) * inner)
            runs.append(variable.read((*index[:axis], run, *index[axis + len(sizes) :])))
        values = np.concatenate(runs, axis)
        return values.reshape(*values.shape[:axis], *map(len, parts), *values.shape[axis + 1 :])

    return replace(
        variable, shape=(*variable.shape[:axis], *sizes, *variable.shape[axis + 1 :]), read=read
    )


def example_axes(dimensions: int) -> str:
    chosen = sorted(_EXAMPLE_ORDER[:dimensions], key=NAMES.index)
    return ",".join(chosen + ["_"] * (dimensions - len(chosen)))


class Arranged:
    """A variable seen as drops of [slot, subband, bs, user, port, antenna]."""

    def __init__(
        self,
        variable: Variable,
        said: Axes,
        subbands: int | None = None,
        dropped: str | None = None,
        join: Joining = _CARTESIAN,
    ) -> None:
        count, axes = len(said.groups), said.names
        # In MATLAB a vector is a row or a column, so cells of vectors have an axis to spare.
        if variable.from_matlab and len(variable.shape) > count == len(variable.squeezed().shape):
            variable = variable.squeezed()
        shape = variable.shape
        # MATLAB keeps two axes at least, and drops any later ones of length one.
        require(
            len(shape) == count or (variable.from_matlab and shape[count:] in ((), (1,))),
            f"{variable} has {len(shape)} axes and --axes names {count}; "
            "name each one, with _ for an axis of length one, or bs*user for two in one",
        )
        require_agreement(variable, said.groups)
        spool = Spool(variable := variable.padded(count))
        self._variable = replace(variable, read=spool.read)
        for place, group in reversed(list(enumerate(said.groups))):
            length = self._variable.shape[place]
            if len(group) > 1:
                self._variable = _split(self._variable, place, said.sizes_within(group, length))
            elif length != (wanted := ({"_": 1, "reim": 2} | said.sizes).get(group[0], length)):
                raise UserError(
                    f"axis {place + 1} of {variable} has length {length}, and {group[0]} must have "
                    f"{wanted}; name it, or keep one of its entries"
                )
        self._axes, self._join = axes, join
        size = self._sizes(self._variable.shape)
        self.drops, self.slots, stored, self.stations = (size[name] for name in NAMES[:4])
        require(
            stored <= layout.MAX_SLOT_ENTRIES, f"{variable} has too many subbands; check --axes"
        )
        self._kept = subcarriers.without(dropped, stored) if dropped else np.arange(stored)
        left = len(self._kept)
        self.subbands = subbands or left
        require(
            self.subbands <= min(left, limits.MAX_SUBBANDS),
            f"{variable} has {left:,} subbands; "
            f"keep up to {min(left, limits.MAX_SUBBANDS)} of them with --subbands",
        )
        self.cells = size["cell"] if "cell" in axes else None
        self.users, self.antennas = size["cell"] * size["user"], size["antenna"]
        self.ports = size["port"]
        layout.check_size(
            self.slots, self.subbands, self.stations, self.users, self.antennas, self.ports
        )
        self.slot_shape = (self.subbands, self.stations, self.users, self.ports, self.antennas)
        self._stored_slot = (stored, *self.slot_shape[1:], size["path"])
        require(
            1 <= self.drops <= layout.MAX_DROPS
            and 1 <= np.prod(self._stored_slot, dtype=float) <= 8 * layout.MAX_SLOT_ENTRIES,
            f"{variable} has no drops or paths, or more than the limits allow; check --axes",
        )
        steps = {"drop": 1, "slot": self.blocks()[0].stop}
        spool.expect(
            {
                place: steps[it[0]]
                for place, it in enumerate(said.groups)
                if len(it) == 1 and it[0] in steps
            }
        )

    def blocks(self) -> list[slice]:
        return layout.blocks(self.slots, self._stored_slot)

    def _sizes(self, shape: tuple[int, ...]) -> dict[str, int]:
        return {
            name: math.prod(n for n, axis in zip(shape, self._axes) if axis == name)
            for name in NAMES
        }

    def _subcarriers(self, drop: int, slots: slice) -> np.ndarray:
        wanted = {"drop": slice(drop, drop + 1), "slot": slots}
        values = self._variable.read(tuple(wanted.get(name, slice(None)) for name in self._axes))
        order = sorted(range(len(self._axes)), key=lambda i: [*NAMES, "_"].index(self._axes[i]))
        values = values.transpose(order).reshape(list(self._sizes(values.shape).values()))
        values = values[:, :, self._kept] if len(self._kept) < values.shape[2] else values
        values = (
            self._join(values[..., 0], values[..., 1]) if "reim" in self._axes else values[..., 0]
        )
        with np.errstate(invalid="ignore", over="ignore"):
            summed = values.sum(-1, dtype=complex)
        return summed.reshape(-1, len(self._kept), *self.slot_shape[1:])

    def read(self, drop: int, slots: slice) -> np.ndarray:
        """[slot, subband, bs, user, port, antenna], complex128, with the paths summed."""
        h = self._subcarriers(drop, slots)
        return subcarriers.evenly(h, self.subbands) if self.subbands < h.shape[1] else h

    def common_offset(self) -> float:
        """Returns a number that has been added to both parts of all values, or 0 if none shows."""
        h = np.nan_to_num(self.read(0, self.blocks()[0]), posinf=0, neginf=0)
        mean, spread = h.mean(), h.std()
        is_clear = h.size >= _FEWEST_FOR_OFFSET and 0 < 3 * spread < abs(mean)
        return (
            float(mean.real) if is_clear and abs(mean.real - mean.imag) < 0.1 * abs(mean) else 0.0
        )

    def doubts(self) -> list[str]:
        """About its subcarriers, from the first slots."""
        if len(self._kept) < _FEWEST_FOR_GUARDS:
            return []
        return subcarriers.doubts(self._subcarriers(0, self.blocks()[0]), self._kept, self.subbands)
