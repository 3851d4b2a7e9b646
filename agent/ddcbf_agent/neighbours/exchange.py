"""The recent messages of every station, and the next one of this station."""

from collections import deque
from dataclasses import replace

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_agent.neighbours.digest import Digest, digest_of
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.neighbours.report import with_paused_users
from ddcbf_agent.neighbours.retrials import Retrials
from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.source import Audience


class Exchange:
    def __init__(self, bs: int, cadence: Cadence) -> None:
        self._bs, self._cadence = bs, cadence
        # More than the newest is kept, since a neighbour may be a few requests ahead.
        self._recent: dict[int, deque[tuple[int, Message]]] = {}
        self._kept: tuple[int, Digest] | None = None
        self._retrials = Retrials()

    def add(self, message: Message) -> None:
        time = self._cadence.anchor(message.slot)
        recent = self._recent.setdefault(message.bs, deque(maxlen=MAX_MESSAGE_AGE))
        if recent and time < recent[-1][0]:
            recent.clear()  # the sender has started a new run
            self._kept = None
        elif recent and time == recent[-1][0]:
            recent.pop()
        recent.append((time, message))
        if self._kept and time < self._kept[0]:
            self._kept = None

    def publish(self, fresh: Message, request: Request, digest: Digest) -> Message:
        """Completes this station's message and keeps it. Call it before the cadence takes note."""
        past = self._recent[self._bs][-1][1] if self._bs in self._recent else None
        if self._cadence.starts_run(request.time):
            self._start_run(request.time)
            past = None
        fresh = replace(fresh, retry=self._retrials.due(digest, request.roster.serve))
        self.add(message := with_paused_users(fresh, past))
        self._kept = None
        return message

    def _start_run(self, time: int) -> None:
        """Forgets everything but the messages of neighbours that have just restarted at `time`."""
        self._recent = {
            sender: deque([recent[-1]], maxlen=MAX_MESSAGE_AGE)
            for sender, recent in self._recent.items()
            if recent[-1][0] == time
        }
        self._kept = None

    def newest(self, bs: int) -> tuple[int, Message] | None:
        """A station's last message, and its time. Another thread may call this."""
        recent = tuple(self._recent.get(bs, ()))
        return recent[-1] if recent else None

    def awaits(self) -> bool:
        """Whether a neighbour that spoke after the request before last has yet to speak again."""
        last = self._cadence.last or 0
        ages = (
            self._cadence.requests_between(recent[-1][0], last) for recent in self._recent.values()
        )
        return 1 in ages

    def audience(self, time: int) -> Audience:
        return self.digest(time, 1).audience

    def digest(self, time: int, subbands: int) -> Digest:
        """From each station's newest message before `time`, if it is recent enough."""
        if self._cadence.starts_run(time):
            return digest_of(self._bs, subbands, [])
        if self._kept is None or self._kept[0] != time or len(self._kept[1].table) != subbands:
            aged = []
            for recent in self._recent.values():
                for sent, message in reversed(recent):
                    if age := self._cadence.requests_between(sent, time):
                        aged += [(age, message)] * (age <= MAX_MESSAGE_AGE)
                        break
            self._kept = time, digest_of(self._bs, subbands, aged)
        return self._kept[1]
