"""What a station believes about its channels, wherever that came from."""

from typing import NamedTuple

import numpy as np


class Channels(NamedTuple):
    """Power and noise are one. The station's own users come first.

    The first users have instantaneous CSI, in `h`. Of the rest, only the covariance is known.
    """

    users: list[int]
    h: np.ndarray  # [user, port, antenna, subband], complex64; what was never sounded is zero
    # [user, antenna, antenna]: C = E[e^H e] for a port's row e of all that `h` leaves out, packed
    # as the real matrix Re C + Im C. With None, that error is white.
    covariance: np.ndarray | None
    level: np.ndarray  # [user]: the power of an entry
    unknown: np.ndarray  # [user]: the part of that which `h` leaves out
    ports: list[int]  # that have been sounded
    sounded: np.ndarray | None = None  # [user, subband], unless all subbands have been

    @property
    def unknown_share(self) -> np.ndarray:
        """[user]: the normalised mean square error of each user's CSI."""
        return self.unknown / (self.level + 1e-300)

    def every(self, step: int) -> "Channels":
        """Returns the channels on one subband in `step`."""
        sounded = None if self.sounded is None else self.sounded[:, ::step]
        return self._replace(h=np.ascontiguousarray(self.h[..., ::step]), sounded=sounded)


def hermitian(packed: np.ndarray) -> np.ndarray:
    """Returns the covariances C, from Re C + Im C."""
    whole = np.empty(packed.shape, np.complex64)
    whole.real, whole.imag = packed + packed.mT, packed - packed.mT
    return whole * np.float32(0.5)
