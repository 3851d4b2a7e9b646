"""An array in someone's file, read a part at a time."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.support.errors import require

MAX_LOADED_BYTES = 4 << 30  # for formats that can only be read whole

Index = tuple[slice, ...]

_PART_NAMES = [("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary")]


@dataclass(frozen=True)
class Variable:
    """`shape` is in the order that the saving program shows, and `read` indexes in that order."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    is_complex: Callable[[], bool]
    from_matlab: bool = False  # MATLAB and Octave drop trailing axes of length one
    repeated: bool = False  # it is a part of another variable, so it is taken only by name
    labels: tuple[str, ...] = ()  # of a table's columns
    dimensions: tuple[str, ...] = ()  # the names that its file gives its axes, if it does
    chunks: tuple[int, ...] = ()  # the shape of the parts that can only be unpacked whole

    def whole(self) -> np.ndarray:
        require_loadable(self.name, self.shape)
        return self.read((slice(None),) * len(self.shape))

    def padded(self, dimensions: int) -> "Variable":
        """With axes of length one added at the end, or taken from it."""
        own = len(self.shape)

        def read(index: Index) -> np.ndarray:
            values = self.read((*index, *[slice(None)] * own)[:own])
            return values.reshape((*values.shape, *[1] * dimensions)[:dimensions])

        shape, chunks = (
            (*each, *[1] * dimensions)[:dimensions] for each in (self.shape, self.chunks)
        )
        return replace(self, shape=shape, read=read, chunks=chunks if self.chunks else ())

    def squeezed(self) -> "Variable":
        """Without its axes of length one."""
        long = [axis for axis, size in enumerate(self.shape) if size != 1]

        def read(index: Index) -> np.ndarray:
            parts = dict(zip(long, index))
            values = self.read(
                tuple(parts.get(axis, slice(None)) for axis in range(len(self.shape)))
            )
            return values.reshape([values.shape[axis] for axis in long])

        shape, chunks = (tuple(it[axis] for axis in long if it) for it in (self.shape, self.chunks))
        return replace(self, shape=shape, read=read, chunks=chunks, dimensions=())

    def ordered(self, dimensions: tuple[str, ...]) -> "Variable":
        """Returns it with its named axes in that order."""
        order = list(map(self.dimensions.index, dimensions))

        def read(index: Index) -> np.ndarray:
            return self.read(tuple(index[place] for place in np.argsort(order))).transpose(order)

        shape, chunks = (
            tuple(it[axis] for axis in order if it) for it in (self.shape, self.chunks)
        )
        return replace(self, shape=shape, read=read, dimensions=dimensions, chunks=chunks)

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}"


Variables = dict[str, Variable]


def require_loadable(name: str, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    require(
        math.prod(shape) * item_bytes <= MAX_LOADED_BYTES,
        f"{name} {list(shape)} is over the 4 GiB limit for formats that are read whole; "
        "save it as HDF5, MATLAB -v7.3 or .npy",
    )


def part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and imaginary fields of a compound type."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _PART_NAMES:
        if names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or part_names(dtype) is not None


def is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or part_names(dtype) is not None


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = real.astype(complex)
    values.imag = imaginary  # a product with 1j would turn an infinity into NaN
    return values


def as_numbers(values: np.ndarray) -> np.ndarray:
    names = part_names(values.dtype)
    return joined(values[names[0]], values[names[1]]) if names else values


def loaded(
    name: str,
    shape: tuple[int, ...],
    load: Callable[[], np.ndarray],
    complex_values: bool | None = None,
    from_matlab: bool = False,
) -> Variable:
    """A variable that is read whole on first use, after its declared size is checked."""

    @functools.cache
    def values() -> np.ndarray:
        require_loadable(name, shape)
        return as_numbers(load()).reshape(shape)

    def check_complex() -> bool:
        return values().dtype.kind == "c" if complex_values is None else complex_values

    return Variable(name, shape, lambda index: values()[index], check_complex, from_matlab)


def octave_range(name: str, base: float, limit: float, step: float) -> Variable:
    count = max(0, math.floor((limit - base) / step + 1e-9) + 1) if step else int(limit)
    return loaded(name, (1, count), lambda: base + step * np.arange(count), False, True)


def full_name(name: str, variables: Variables) -> str:
    """A struct's field may go by its own name, if no other has that."""
    fields = [each for each in variables if each.endswith(f".{name}")]
    return fields[0] if name not in variables and len(fields) == 1 else name
