"""Calls packing.cc."""

import math

import numpy as np

from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.protocol.weights import block_bytes
from ddcbf_agent.protocol.wire import Fields

_SLACK_BYTES = 32  # which the kernel may write past the end
_ROUNDING = 1 - 1e-6  # of its sums


def _packing(
    directions: np.ndarray, power: np.ndarray, picked: np.ndarray, data: np.ndarray, bits: int = 0
) -> Structure:
    subbands, candidates, antennas = directions.shape
    return Structure(
        "Packing",
        subbands=subbands,
        candidates=candidates,
        antennas=antennas,
        bits=bits,
        directions=directions,
        picked=picked,
        power=power,
        data=data,
        peaks=np.zeros(2),
    )


def gathered(
    directions: np.ndarray, power: np.ndarray, picked: np.ndarray, power_w: float
) -> np.ndarray:
    """As `packed`, but as complex64 [subband, picked layer, antenna], in roots of watts."""
    w = np.empty((len(directions), len(picked), directions.shape[2]), np.complex64)
    work = _packing(directions, power, picked, w.view(np.uint8))
    kernels.gather_weights(work.pointer, power_w)
    return w


def packed(
    directions: np.ndarray,
    power: np.ndarray,
    picked: np.ndarray,
    bits: int,
    power_w: float,
    antenna_power_w: float,
) -> Fields:
    """The wire's map for the `picked` of `directions` [subband, layer, antenna], of unit length.

    `power` [layer, subband] is in shares of `power_w`. Rounded, the beams keep both limits.
    The data is a memoryview.
    """
    subbands, _, antennas = directions.shape
    data = np.empty(subbands * len(picked) * block_bytes(antennas, bits) + _SLACK_BYTES, np.uint8)
    work = _packing(directions, power, picked, data, bits)
    scale = math.sqrt(power_w) / kernels.pack_weights(work.pointer)
    for limit_w, peak in zip((power_w, antenna_power_w), work.peaks.tolist()):
        scale = min(scale, _ROUNDING * math.sqrt(limit_w / max(peak, 1)))
    shape = (subbands, len(picked), antennas)
    content = data[:-_SLACK_BYTES].data
    return {"dtype": "bfp", "bits": bits, "shape": shape, "scale": scale, "data": content}
