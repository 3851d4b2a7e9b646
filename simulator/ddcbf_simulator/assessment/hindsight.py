"""What the channel was at a past time, as far as the soundings before and after it tell.

A recording has no true channel. The tracker's filter is run as a smoother, and what it cannot know
is drawn at random from its error's covariance. The result is a channel that could have given these
soundings. The smoother's estimate alone would flatter beams that were built on the same model.
"""

import statistics

import numpy as np

from ddcbf_agent.csi.channels import hermitian
from ddcbf_agent.csi.tracker import Tracker
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.protocol.sounding import Sounding

_LATER_SAMPLES = 4  # that are awaited; more add nothing


class Hindsight:
    """One station's."""

    def __init__(self, predictor: Predictor | None, rng: np.random.Generator) -> None:
        self._tracker, self._rng = Tracker(predictor), rng

    def add(self, sounding: Sounding) -> None:
        self._tracker.refit(self._tracker.take([sounding]))

    def knows(self, user: int, time: int, at_end: bool = False) -> bool:
        """Whether enough has been sounded since `time`. At a run's end one sample is enough."""
        tracked, wanted = self._tracker.users.get(user), 1 if at_end else _LATER_SAMPLES
        return tracked is not None and all(
            sum(then >= time for then in link.times) >= wanted or link.is_exact_at(time)
            for link in tracked.links.values()
        )

    def noise(self, user: int) -> float:
        """Returns the variance of a user's soundings' error, as stated or as estimated."""
        links = tracked.links.values() if (tracked := self._tracker.users.get(user)) else ()
        return statistics.fmean([link.noise for link in links] or [0])

    def channel(self, user: int, time: int, scale: float) -> np.ndarray:
        """[subband, port, antenna], times `scale`."""
        tracker = self._tracker
        width = tracker.users[user].shape[1:]
        found = tracker.channels([user], tracker.forecasts([user], time), 1, width, scale)
        h = found.h[0].transpose(2, 0, 1).astype(complex)
        if found.covariance is None:
            return h
        values, vectors = np.linalg.eigh(hermitian(found.covariance[0]).astype(complex))
        white = self._rng.normal(size=(*h.shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
        return h + (white * np.sqrt(values.clip(0))) @ vectors.conj().T
