"""Loads the compiled kernels, and hands them numpy arrays in the structures of kernels.h."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import _cffi_backend
import cffi
import numpy as np

from ddcbf_agent.support.errors import UserError
from ddcbf_agent.support.system import LIBRARY_SUFFIX

_VECTOR_BITS = {"avx512": 512, "avx2": 256, "portable": 128}

_ffi = cffi.FFI()
_ffi.cdef(Path(__file__).with_name("kernels.h").read_text())
_compiled = _cffi_backend.FFI()  # as in cffi's own modules: the same methods, without Python


def _types(names: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the pointer and the array of each.

    To parse one type, or all, takes cffi milliseconds.
    """
    listed = ", ".join(f"{name} *, {name} (*)[]" for name in names)
    found = _ffi.typeof(f"void (*)({listed})").args
    return dict(zip(names, found[::2])), dict(zip(names, (each.item for each in found[1::2])))


_POINTERS, _ARRAYS = _types([*_ffi.list_types()[0], "uint8_t", "int64_t", "float", "double"])
_ELEMENTS = {
    np.dtype(np.uint8): _ARRAYS["uint8_t"],
    np.dtype(np.int64): _ARRAYS["int64_t"],
    np.dtype(np.float32): _ARRAYS["float"],
    np.dtype(np.float64): _ARRAYS["double"],
    np.dtype(np.complex64): _ARRAYS["Complex64"],
    np.dtype(np.complex128): _ARRAYS["Complex128"],
}


def _path(variant: str) -> Path:
    if Path(variant).is_absolute():
        return Path(variant)
    return Path(__file__).parents[1] / f"libkernel_{variant}{LIBRARY_SUFFIX}"


@functools.cache
def load(variant: str) -> Any:
    try:
        return _ffi.dlopen(str(_path(variant)))
    except OSError as error:
        raise UserError(
            f"the compiled kernel does not load ({error}); install ddcbf again"
        ) from None


def _runnable() -> list[str]:
    wanted = os.environ.get("DDCBF_KERNELS", "").split()
    if not wanted:
        bits = load("portable").vector_bits()
        wanted = [variant for variant, needed in _VECTOR_BITS.items() if needed <= bits]
    return [variant for variant in wanted if _path(variant).exists()] or ["portable"]


VARIANTS = _runnable()  # the fastest first
kernels = load(VARIANTS[0])
NULL = _ffi.NULL


def table(name: str, rows: Sequence[Any]) -> Any:
    """Returns an array of a type of kernels.h.

    A row has a structure's first fields, in their order.
    """
    return _compiled.new(_ARRAYS[name], rows)


def lent(array: np.ndarray) -> Any:
    """Returns a contiguous array as a structure's field. The caller keeps it alive."""
    return _compiled.from_buffer(_ELEMENTS[array.dtype], array), array.size


class Structure:
    """A structure of kernels.h, whose fields read as plain attributes. Kernels take its `pointer`.

    It keeps its arrays alive. One of the wrong dtype, or one that is not contiguous, is refused.
    """

    def __init__(self, name: str, **fields: Any) -> None:
        given = {key: lent(it) if type(it) is np.ndarray else it for key, it in fields.items()}
        vars(self).update(fields, pointer=_compiled.new(_POINTERS[name], given))

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            setattr(self.pointer, name, lent(value) if type(value) is np.ndarray else value)
        vars(self).update(fields)

    if TYPE_CHECKING:  # at run time it would slow the reading of every field

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"use `set`, so that the kernels see {name} too")
