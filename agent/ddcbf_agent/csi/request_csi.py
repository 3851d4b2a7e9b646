"""The CSI that a request brings with it."""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.csi import ageing
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support.units import limited_scale


class Csi(NamedTuple):
    """A request's channels as they were sent. Times `scale`, power and noise are one."""

    h: np.ndarray  # [subband, user, antenna]
    scale: float

    @classmethod
    def as_sent(cls, request: Request) -> "Csi":
        assert request.csi is not None
        return cls(
            request.csi, limited_scale(request.power_dbm, request.noise_dbm, request.csi_norm)
        )

    @property
    def scaled(self) -> np.ndarray:
        return self.h * self.scale


def as_sounding(request: Request) -> Sounding:
    """Returns a request's CSI as a sounding of one-port users."""
    assert request.csi is not None
    sent = request.csi.transpose(1, 2, 0)[:, None]
    time = request.time - request.csi_age
    shape = Shape(*sent.shape[1:])
    return Sounding(time, time, request.roster.users, sent, shape, error=request.csi_error)


class RequestChannels:
    """Takes requests' CSI as it is, with an error that follows from how fast it has changed."""

    def __init__(self) -> None:
        self._last: Request | None = None
        self._correlation: float | None = None  # without the noise
        self._period = 0

    def note(self, request: Request) -> None:
        """Compares a request's CSI with the last one that was measured at another time."""
        last, self._last = self._last, request
        if not last or not (period := request.time - request.csi_age - last.time + last.csi_age):
            return
        assert request.csi is not None and last.csi is not None
        _, now, then = np.intersect1d(request.roster.ids, last.roster.ids, True, True)
        if len(now) and request.csi.shape[::2] == last.csi.shape[::2]:
            # One figure serves all users, and those whose CSI has little noise count most.
            pairs = np.array([request.csi[:, now], last.csi[:, then]]).transpose(2, 1, 0, 3)
            level = (abs(pairs) ** 2).mean((1, 2, 3))
            weight = (1 - request.csi_error / (level + 1e-300)).clip(0.05) ** 2
            self._correlation = float(ageing.correlation(pairs).sum() / weight.sum())
            self._period = abs(period)

    def channels(self, request: Request) -> Channels:
        """Returns them for the users that are served, and then for all that are overheard."""
        sent, own = Csi.as_sent(request), request.roster.rows.tolist()
        rows = own + sorted(set(range(sent.h.shape[1])).difference(own))
        h = np.ascontiguousarray(sent.scaled.transpose(1, 2, 0)[rows, None], np.complex64)
        parts = h.reshape(len(h), -1).view(np.float32)
        level = np.vecdot(parts, parts).astype(float) / h[0].size
        unknown = 0 * level
        if not request.exact:
            noise = (request.csi_error * sent.scale**2 / (level + 1e-300)).clip(0, 0.95)
            aged = ageing.known_share(0, self._correlation, request.csi_age, self._period)
            known = (1 - noise) * aged
            h *= np.sqrt(known * (1 - noise), dtype=np.float32)[:, None, None, None]
            level = level * (1 - noise)
            unknown = level * (1 - known)
        users = [request.roster.users[row] for row in rows]
        return Channels(users, h, None, level, unknown, [1] * len(rows))
