"""Calls steering.cc, on arrays that are allocated once."""

import numpy as np

from ddcbf_agent.native.library import Structure, kernels

_ROWS = ("gain", "kept", "explained", "length", "leakage_weight", "power_share")


class Steering:
    """For one size of request. `tensors` are the graph's, each [subband, 1 or user, user]."""

    def __init__(self, subbands: int, users: int, antennas: int) -> None:
        self.shape = (subbands, users, antennas)
        self.tensors = {name: np.zeros((subbands, 1, users), np.float32) for name in _ROWS}
        self.tensors["coupling"] = np.zeros((subbands, users, users), np.float32)
        arrays = {name: np.zeros(self.shape, complex) for name in ("h", "w")} | self.tensors
        arrays["gram"] = np.zeros((subbands, users, users), complex)
        self.size_bytes = sum(array.nbytes for array in arrays.values())
        self._work = Structure(
            "Steering", subbands=subbands, users=users, antennas=antennas, **arrays
        )

    def serve(self, rows: np.ndarray) -> None:
        """Sets the users that get beams."""
        subbands, users, antennas = self.shape
        self._work.set(rows=np.arange(users, dtype=np.int64)[rows], beams=len(rows))
        self._w = np.ndarray((subbands, len(rows), antennas), complex, self._work.w)

    def describe(self, h: np.ndarray, scale: float) -> None:
        """Fills the graph's inputs from h [subband, user, antenna], which `scale` normalises."""
        self._work.h[...] = h
        self._work.pointer.scale = scale
        kernels.describe_channels(self._work.pointer)

    def steer(self) -> np.ndarray:
        """Beams [subband, beam, antenna] for the described channels and the graph's outputs."""
        kernels.steer_beams(self._work.pointer)
        return self._w.copy()
