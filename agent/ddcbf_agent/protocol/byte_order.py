"""Recognises samples that were sent big-endian, so that the error can say so."""

import numpy as np

from ddcbf_agent.support.errors import RequestError

FAINTEST = 1e-37  # no channel's amplitudes are all below it, and round numbers swapped are
_USUAL = (1e-15, 1e15)  # of a channel's largest amplitude, in any unit
_SMALL_HIGH_BYTES = frozenset([*range(16), *range(240, 256)])  # of counts within 4096 of zero
_REFUSAL = (
    "csi looks big-endian, and the wire's byte order is little-endian; swap each number's bytes"
)


def check_floats(sent: np.ndarray) -> None:
    """Raises if values that are out of the usual range would be within it when swapped."""
    with np.errstate(invalid="ignore"):
        as_sent, swapped = (
            float(abs(it.view(it.real.dtype)).max(initial=0)) for it in (sent, sent.byteswap())
        )
    if not FAINTEST < as_sent < _USUAL[1] and _USUAL[0] < swapped < _USUAL[1]:
        raise RequestError("csi", _REFUSAL)


def check_counts(sent: np.ndarray) -> None:
    """Raises if the first int16 values have small low bytes, and high ones that are all over."""
    start = sent.reshape(-1)[:128].tobytes()
    low = set(start[::2])
    if (
        len(low) > 1
        and low <= _SMALL_HIGH_BYTES
        and len(set(start[1::2]) - _SMALL_HIGH_BYTES) >= 16
    ):
        raise RequestError("csi", _REFUSAL)
