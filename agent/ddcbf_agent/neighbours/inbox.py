"""The recent messages of every station, this one included."""

from collections import deque

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_agent.neighbours.digest import Digest, digest_of
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol.clock import Cadence


class Inbox:
    def __init__(self, bs: int, cadence: Cadence) -> None:
        self._bs, self._cadence = bs, cadence
        # More than the newest is kept, since a neighbour may be a few requests ahead.
        self._recent: dict[int, deque[tuple[int, Message]]] = {}
        self._kept: tuple[int, Digest] | None = None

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

    def start_run(self, time: int) -> None:
        """Forgets everything but the messages of neighbours that have just restarted at `time`."""
        self._recent = {
            sender: deque([recent[-1]], maxlen=MAX_MESSAGE_AGE)
            for sender, recent in self._recent.items()
            if recent[-1][0] == time
        }
        self._kept = None

    def newest_times(self) -> dict[int, int]:
        """By station. Another thread may call this."""
        copies = {bs: list(recent) for bs, recent in list(self._recent.items())}
        return {bs: recent[-1][0] for bs, recent in copies.items() if recent}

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
