"""Beams as block floating point, in the layout of O-RAN's fronthaul.

Each subband and layer is a block: a byte with the exponent, then I and Q of each antenna as
two's-complement mantissas, most significant bit first, padded to a whole byte.
"""

import numpy as np

from ddcbf_agent.protocol.wire import Fields


def block_bytes(antennas: int, bits: int) -> int:
    return 1 + -(-2 * antennas * bits // 8)


def unpacked(packed: Fields) -> np.ndarray:
    """Returns complex64 [subband, layer, antenna]."""
    bits, antennas = packed["bits"], packed["shape"][-1]
    blocks = np.frombuffer(packed["data"], np.uint8).reshape(-1, block_bytes(antennas, bits))
    words = np.pad(blocks[:, 1:], [(0, 0), (0, 2)]).astype(np.int32)
    byte, skipped = np.divmod(np.arange(2 * antennas) * bits, 8)
    # A mantissa goes to the top of a word, so that shifting it down extends its sign.
    top = words[:, byte] << 24 | words[:, byte + 1] << 16 | words[:, byte + 2] << 8
    mantissas = top << skipped.astype(np.int32) >> 32 - bits
    values = np.ldexp(mantissas * packed["scale"], blocks[:, :1])
    return np.ascontiguousarray(values, np.float32).view(np.complex64).reshape(packed["shape"])
