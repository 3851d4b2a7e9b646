"""The channels of a request that brings its own CSI: as sent, or carried forward if it is old."""

import numpy as np

from ddcbf_agent.actors.policy import Csi
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planning.planner import EFFORTS
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.tracking import compiled
from ddcbf_agent.tracking.directory import Directory
from ddcbf_agent.tracking.link import Link
from ddcbf_agent.tracking.predictor import Predictor
from ddcbf_agent.tracking.tracker import Channels, Tracker


def as_sounding(request: Request) -> Sounding:
    """A request's CSI is a sounding of one-port users."""
    assert request.csi is not None
    sent = request.csi.transpose(1, 2, 0)[:, None]
    time = request.time - request.csi_age
    shape = Shape(*sent.shape[1:])
    return Sounding(time, time, request.roster.users, sent, shape, error=request.csi_error)


class RequestTracker:
    """Its links are refitted only after the reply."""

    def __init__(
        self, slot_ms: float | None, predictor: Predictor | None, threads: Threads
    ) -> None:
        self._directory, self.tracker = Directory(slot_ms), Tracker(predictor, threads)
        self._unfitted: list[Link] = []
        self._tracking = False  # whether the last request's CSI was old or noisy

    def add(self, request: Request) -> None:
        """Call it for each request with CSI that is served in its turn."""
        # A radio that refreshes its CSI every few slots has an age of zero now and then.
        wanted, self._tracking = self._tracking or not request.exact, not request.exact
        if not wanted:
            return
        sounding, listed = as_sounding(request), self._directory.users
        stamp = sounding.time, sounding.shape
        rows = [
            row
            for row, user in enumerate(sounding.users)
            if user not in listed or (listed[user].newest, listed[user].shape) != stamp
        ]
        sounding.users = [sounding.users[row] for row in rows]
        sounding.sent = sounding.sent[rows]
        self._unfitted += self.tracker.take(self._directory.add(sounding))

    def after_reply(self, time: int) -> None:
        if self._directory.users:
            self.tracker.refit(self._unfitted, EFFORTS[0].refit_every)
            # So that the next reply finds its filters ready.
            compiled.run(link.predicting(link.next_time) for link in dict.fromkeys(self._unfitted))
            self.tracker.take(self._directory.after_request(time))
        self._unfitted = []

    def csi(self, request: Request) -> Csi:
        sent = Csi.as_sent(request)
        if request.exact:
            return sent
        subbands, _, antennas = sent.h.shape
        h = self.tracker.estimate(request.roster.users, request.time, (antennas, subbands))
        return Csi(h, sent.scale)

    def channels(self, request: Request, rows: list[int]) -> Channels:
        """Of these rows of its CSI."""
        sent = Csi.as_sent(request)
        if request.exact:
            h = np.ascontiguousarray(sent.scaled.transpose(1, 2, 0)[rows, None], np.complex64)
            level = (abs(h) ** 2).mean((1, 2, 3), dtype=float).tolist()
            return Channels(h, None, level, [0.0] * len(rows), [1] * len(rows))
        subbands, _, antennas = sent.h.shape
        forecasts = self.tracker.forecasts(
            [request.roster.users[row] for row in rows], request.time
        )
        return self.tracker.channels(forecasts, len(rows), (antennas, subbands), sent.scale)
