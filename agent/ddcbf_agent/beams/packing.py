"""Calls packing.cc."""

import math

import numpy as np

from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.protocol.weights import block_bytes
from ddcbf_agent.protocol.wire import Fields

_SLACK_BYTES = 32  # which the kernel may write past the end
_ROUNDING = 1 - 1e-6  # of its sums


def packing(directions: np.ndarray, power: np.ndarray, most: int, bits: int | None) -> Structure:
    """Returns the work for `packed`, or with no `bits` for `gathered`, of at `most` so many layers.

    `directions` [subband, layer, antenna] have unit length, and `power` [layer, subband] is in
    shares of the whole. Neither is read yet.
    """
    subbands, candidates, antennas = directions.shape
    beam_bytes = block_bytes(antennas, bits) if bits else 8 * antennas
    return Structure(
        "Packing",
        subbands=subbands,
        candidates=candidates,
        antennas=antennas,
        bits=bits or 0,
        directions=directions,
        picked=np.zeros(most, np.int64),
        power=power,
        data=np.empty(subbands * most * beam_bytes + _SLACK_BYTES, np.uint8),
        peaks=np.zeros(2),
    )


def _pick(work: Structure, picked: list[int]) -> tuple[int, int, int]:
    """Returns the shape of the beams."""
    for place, layer in enumerate(picked):
        work.picked[place] = layer
    return work.subbands, len(picked), work.antennas


def gathered(work: Structure, picked: list[int], power_w: float) -> np.ndarray:
    """Returns the beams as complex64 [subband, picked layer, antenna], in roots of watts."""
    shape = _pick(work, picked)
    kernels.gather_weights(work.pointer, len(picked), power_w)
    return np.ndarray(shape, np.complex64, work.data)


def packed(work: Structure, picked: list[int], power_w: float, antenna_power_w: float) -> Fields:
    """Returns the wire's map for the same, whose data is a memoryview.

    Rounded, they keep both limits.
    """
    shape = _pick(work, picked)
    scale = math.sqrt(power_w) / kernels.pack_weights(work.pointer, len(picked))
    for limit_w, peak in zip((power_w, antenna_power_w), work.peaks.tolist()):
        scale = min(scale, _ROUNDING * math.sqrt(limit_w / max(peak, 1)))
    content = work.data.data[: work.subbands * len(picked) * block_bytes(work.antennas, work.bits)]
    return {"dtype": "bfp", "bits": work.bits, "shape": shape, "scale": scale, "data": content}
