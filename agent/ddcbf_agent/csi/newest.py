"""Each user's newest sounding, from which the responder can make beams without the planner."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddcbf_agent.csi import ageing
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.units import limited_scale

_COMPARED_SUBBANDS = 4  # of two successive soundings
_LATE_PERIODS = 8  # a sounding from further back is not late, but of a clock that was reset


class Part(NamedTuple):
    """Points to the newest sounding of some ports and subbands of one user, and to the last."""

    sounding: Sounding
    row: int
    earlier: np.ndarray | None = None  # the same row of the sounding before, as it was sent
    period: int = 0

    def followed_by(self, sounding: Sounding, row: int) -> "Part":
        """Returns the part once another sounding of it has come, which may be late."""
        wait = sounding.time - self.sounding.time
        if -_LATE_PERIODS * max(self.period, 1) <= wait < 0:
            return self
        if not wait or sounding.sent.dtype != self.sounding.sent.dtype:
            return Part(sounding, row)
        return Part(sounding, row, self.sounding.sent[self.row], abs(wait))


class _Converted(NamedTuple):
    """A part's true channel is about its `values` times `amplitude`."""

    values: np.ndarray  # [port, antenna, subband]
    amplitude: float
    level: float  # the power of an entry of the true channel
    known: float  # the share of that which the values show


def _converted(parts: list[Part], time: int) -> list[_Converted]:
    """Converts parts of one kind together, since that takes no longer than one does."""
    joined = Sounding.joined([(part.sounding, part.row) for part in parts])
    step = -(-joined.sent.shape[3] // _COMPARED_SUBBANDS)
    earlier = [now if it.earlier is None else it.earlier for it, now in zip(parts, joined.sent)]
    both = np.array([[x[:, :, ::step] for x in pair] for pair in zip(joined.sent, earlier)])
    both = both.astype(float).view(complex)[..., 0] if both.ndim == 6 else both.astype(complex)
    pairs = both.transpose(0, 2, 4, 1, 3).reshape(len(parts), -1, 2, both.shape[3])
    found = []
    for part, values, amplitude, measured, error, correlation in zip(
        parts, *joined.scaled(), ageing.correlation(pairs).tolist()
    ):
        noise = None if error is None else min(error / (measured + 1e-300), 0.95)
        history = None if part.earlier is None else correlation, time - part.sounding.time
        known, clean = ageing.known_share(noise, *history, part.period), 1 - (noise or 0)
        # The best guess of a channel is its measurement, shrunk to the power that is known.
        found.append(
            _Converted(values, amplitude * (known * clean) ** 0.5, measured * clean, known)
        )
    return found


def newest_channels(
    users: list[int], parts: Sequence[Sequence[Part]], time: int, power_dbm: float, noise_dbm: float
) -> Channels:
    """Returns the channels at `time`, from each user's `parts`, the oldest first."""
    kinds: dict[object, list[Part]] = {}
    for part in (part for each in parts for part in each):
        kinds.setdefault(part.sounding.kind, []).append(part)
    found = {
        id(it): done for alike in kinds.values() for it, done in zip(alike, _converted(alike, time))
    }
    shapes = [each[0].sounding.shape for each in parts]
    h = np.zeros((len(users), max(shapes).ports, *shapes[0][1:]), np.complex64)
    energy = sum(each.level for each in found.values()) * h[0, 0].size
    scale = limited_scale(power_dbm, noise_dbm, math.sqrt(energy))
    level, unknown, ports, whole = [0.0] * len(users), [0.0] * len(users), [0] * len(users), True
    for row, each in enumerate(parts):
        for part in each:
            (values, amplitude, power, known), sounding = found[id(part)], part.sounding
            place = h[row, sounding.first_port :, :, sounding.first_subband :]
            np.multiply(values, scale * amplitude, place[: len(values), :, : values.shape[2]])
            level[row] += (share := scale**2 * power / len(each))
            unknown[row] += share * (1 - known)
            ports[row] = max(ports[row], sounding.first_port + len(values))
            whole &= values.shape[2] == h.shape[3]
    sounded = None if whole else np.asarray(h.any((1, 2)))
    return Channels(users, h, None, np.array(level), np.array(unknown), ports, sounded)
