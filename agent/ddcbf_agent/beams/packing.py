"""Calls packing.c."""

import math

import numpy as np

from ddcbf_agent.beams.native import POINTER, REAL, SIZE, address, function, scratch
from ddcbf_agent.protocol.weights import block_bytes
from ddcbf_agent.protocol.wire import Fields

_pack = function("pack_weights", None, POINTER, *[SIZE] * 4, REAL, *[POINTER] * 3)


def packed(w: np.ndarray, bits: int, power_w: float, antenna_power_w: float) -> Fields:
    """The wire's map for finite `w` [subband, layer, antenna]. Rounded, it keeps both limits."""
    parts = np.ascontiguousarray(w, np.complex64).view(np.float32)
    scale = max(float(parts.max(initial=1e-30)), -float(parts.min(initial=0))) / 32767
    data, peaks = np.empty((*w.shape[:2], block_bytes(w.shape[2], bits)), np.uint8), np.zeros(2)
    _pack(
        address(parts),
        *w.shape,
        bits,
        1 / scale,
        address(data),
        address(peaks),
        scratch(24 * w.shape[2] + 256),
    )
    for limit_w, peak in zip((power_w, antenna_power_w), peaks.tolist()):
        scale = min(scale, math.sqrt(limit_w / max(peak, 1)))
    return {"dtype": "bfp", "bits": bits, "shape": w.shape, "scale": scale, "data": data.tobytes()}
