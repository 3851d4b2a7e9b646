"""The recent messages of every station, and the next one of this station."""

from collections import deque
from dataclasses import replace

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE, MAX_MESSAGE_AGE_MS
from ddcbf_agent.neighbours.digest import Digest, digest_of
from ddcbf_agent.neighbours.message import Message, combined
from ddcbf_agent.neighbours.neighbourhood import Neighbourhood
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
        self._summed = list[Message](), Neighbourhood.of([])
        self._groups: list[Message] = []  # the sum of this station's, in its last slot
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
        """Completes this station's message for beams that have no prices, and keeps it.

        Earlier groups of users in the same slot are added to it. A request that names one of their
        users again takes their place.
        """
        groups, served = self._groups, set(request.serve)
        same = (
            groups and groups[0].slot == fresh.slot and len(groups[0].entries) == len(fresh.entries)
        )
        again = not same or any(not served.isdisjoint(each.served) for each in groups)
        self._groups = [fresh] if again else [combined([*groups, fresh])]
        past = self._recent[self._bs][-1][1] if self._bs in self._recent else None
        fresh = replace(self._groups[0], retry=self._retrials.due(digest, request.serve))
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
        self._kept, self._groups = None, []

    def newest(self, bs: int) -> tuple[int, Message] | None:
        """Returns a station's last message, and its time. Another thread may call this."""
        recent = tuple(self._recent.get(bs, ()))
        return recent[-1] if recent else None

    def awaits(self) -> bool:
        """Says whether a neighbour that spoke in the last round has yet to speak in this one."""
        if not (starts := self._cadence.rounds.times):
            return False
        newest = (recent[-1][0] for recent in self._recent.values())
        return any(self._cadence.rounds_between(time, starts[-1]) == 1 for time in newest)

    def usable(self, time: int) -> list[tuple[int, Message]]:
        """Returns each station's newest message before `time`, if that is recent, with its age."""
        aged, longest_slots = [], self._cadence.clock.slots_in(MAX_MESSAGE_AGE_MS)
        for bs in sorted(self._recent):
            for sent, message in reversed(self._recent[bs]):
                if age := self._cadence.rounds_between(sent, time):
                    if age <= MAX_MESSAGE_AGE or time - sent <= longest_slots:
                        aged.append((min(age, MAX_MESSAGE_AGE), message))
                    break
        return aged

    def neighbourhood(self, time: int) -> Neighbourhood:
        """Returns the sums at `time`.

        They are one object for as long as the same messages count.
        """
        messages = [each for _, each in self.usable(time) if each.bs != self._bs]
        if list(map(id, messages)) != list(map(id, self._summed[0])):
            self._summed = messages, Neighbourhood.of(messages)
        return self._summed[1]

    def digest(self, time: int, subbands: int) -> Digest:
        if self._kept is None or self._kept[0] != time or len(self._kept[1].table) != subbands:
            self._kept = time, digest_of(self._bs, subbands, self.usable(time))
        return self._kept[1]
