"""Calls the compiled algebra of kernel.c on arrays that are allocated once."""

import ctypes
import functools

import numpy as np

from ddcbf_agent.beams import native
from ddcbf_agent.beams.native import VARIANTS

_SIZES = ("subbands", "users", "antennas", "beams")
_ROWS = ("gain", "kept", "explained", "length", "leakage_weight", "power_share")
_ARRAYS = ("h", "rows", "scratch", "coupling", *_ROWS, "w")


class _Work(ctypes.Structure):
    _fields_ = [(n, ctypes.c_int64) for n in _SIZES] + [(n, ctypes.c_void_p) for n in _ARRAYS]


@functools.cache
def library(variant: str) -> ctypes.CDLL:
    """These calls are short, and another thread's turn would take longer."""
    loaded = native.load(variant, keep_lock=True)
    loaded.scratch_size.argtypes, loaded.scratch_size.restype = [ctypes.c_int64] * 3, ctypes.c_int64
    return loaded


class Kernel:
    """For one size of request. `tensors` are the graph's, each [subband, 1 or user, user]."""

    def __init__(
        self, subbands: int, users: int, antennas: int, variant: str = VARIANTS[0]
    ) -> None:
        self.shape = (subbands, users, antennas)
        self.tensors = {name: np.zeros((subbands, 1, users), np.float32) for name in _ROWS}
        self.tensors["coupling"] = np.zeros((subbands, users, users), np.float32)
        self._h, self._all_beams = np.zeros((2, *self.shape), complex)
        self._rows = np.zeros(users, np.int64)
        self._scratch = np.zeros(library(variant).scratch_size(*self.shape))
        arrays = {"h": self._h, "rows": self._rows, "scratch": self._scratch, "w": self._all_beams}
        addresses = {name: array.ctypes.data for name, array in (arrays | self.tensors).items()}
        self.size_bytes = sum(array.nbytes for array in (arrays | self.tensors).values())
        self._work = _Work(*self.shape, **addresses)
        self._address = ctypes.addressof(self._work)
        self._describe, self._steer = (
            library(variant)[f"{name}_bands"] for name in ("describe", "steer")
        )
        self._describe.argtypes = [ctypes.c_void_p, ctypes.c_double]
        self._steer.argtypes = [ctypes.c_void_p]
        self.serve(self._rows[:1])

    def serve(self, rows: np.ndarray) -> None:
        """Sets the users that get beams."""
        subbands, users, antennas = self.shape
        self._rows[: len(rows)] = np.arange(users)[rows]  # indexing checks what C cannot
        self._work.beams = len(rows)
        self._w = np.ndarray((subbands, len(rows), antennas), complex, self._all_beams)

    def describe(self, h: np.ndarray, scale: float) -> None:
        """Fills the graph's inputs from h [subband, user, antenna], which `scale` normalises."""
        self._h[...] = h
        if self._describe(self._address, scale):
            raise np.linalg.LinAlgError("the channel matrix is singular")

    def steer(self) -> np.ndarray:
        """Beams [subband, beam, antenna] for the described channels and the graph's outputs."""
        if self._steer(self._address):
            raise np.linalg.LinAlgError("the actor's weights make the channel matrix singular")
        return self._w.copy()
