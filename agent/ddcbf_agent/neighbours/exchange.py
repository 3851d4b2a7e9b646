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

    def publish(self, fresh: Message, request: Request, digest: Digest | None) -> Message:
        """Completes this station's message for a request with CSI, and keeps it."""
        past = self._recent[self._bs][-1][1] if self._bs in self._recent else None
        if digest:
            fresh = replace(fresh, retry=self._retrials.due(digest, request.serve))
        self.add(message := with_paused_users(fresh, past))
        self._kept = None
        return message

    def start_run(self, time: int) -> None:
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
        if (last := self._cadence.last) is None:
            return False
        newest = (recent[-1][0] for recent in self._recent.values())
        return any(self._cadence.requests_between(time, last) == 1 for time in newest)

    def usable(self, time: int) -> list[tuple[int, Message]]:
        """Each station's newest message before `time` that is recent enough, with its age."""
        aged = []
        for bs in sorted(self._recent):
            for sent, message in reversed(self._recent[bs]):
                if age := self._cadence.requests_between(sent, time):
                    aged += [(age, message)] * (age <= MAX_MESSAGE_AGE)
                    break
        return aged

    def digest(self, time: int, subbands: int) -> Digest:
        if self._kept is None or self._kept[0] != time or len(self._kept[1].table) != subbands:
            self._kept = time, digest_of(self._bs, subbands, self.usable(time))
        return self._kept[1]
