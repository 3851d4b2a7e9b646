"""Predicts whether the actor will answer within the time budget."""

from collections import deque

from ddcbf_agent.protocol.request import Request


def _work(request: Request) -> float:
    """A rough cost, in which a small request is 1. It carries a timing over to other sizes."""
    subbands, users, antennas = request.csi.shape
    work = 1 + subbands * (0.3 + users * users * (users + antennas) / 2e5)
    return work if request.antenna_limit is None else 4 * work


class Budget:
    """The median of recent timings decides, so one slow slot does not turn the actor off."""

    def __init__(self, budget_s: float) -> None:
        self.budget_s = budget_s
        self._recent_s: deque[float] = deque(maxlen=5)
        self._unit_s = 0.0

    def allows(self, request: Request, spent_s: float) -> bool:
        return spent_s + self._unit_s * _work(request) <= self.budget_s

    def observe(self, request: Request, actor_s: float) -> None:
        self._recent_s.append(actor_s / _work(request))
        self._unit_s = sorted(self._recent_s)[len(self._recent_s) // 2]
