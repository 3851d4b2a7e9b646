"""Remembers whom the radio's scheduler has offered, and foresees whom it will offer next.

A plan is made before its request, and neighbours set their beams before this station's next
decision. Both need each user's chance of being offered. It is estimated as a hazard rate: the share
of users that came back after a pause of so many rounds. That one table learns full buffers, random
choices, bursts and round robins alike.
"""

import itertools
import math
from dataclasses import dataclass

from ddcbf_agent.support import limits


@dataclass(frozen=True)
class OfferTuning:
    longest_pause: int = 64  # rounds; longer pauses count as this one
    forgotten_after: int = 400  # rounds, as for a user that is no longer sounded
    memory: int = 1000  # pauses of each length, after which the counts are halved
    prior: float = 2.0  # pauses' worth of belief that all lengths are alike


TUNING = OfferTuning()


class Offers:
    def __init__(self) -> None:
        self.priority: dict[int, float] = {}  # the last one of each user, the longest paused first
        self.in_round: set[int] = set()
        self._round = 0
        self._before: dict[int, int] = {}  # the last earlier round in which each was offered
        # By the length of a pause, and last for all of them: how often it was seen, and ended.
        self._seen = [0.0] * (TUNING.longest_pause + 2)
        self._ended = [0.0] * (TUNING.longest_pause + 2)

    def start_round(self) -> list[int]:
        """Learns from the round that has ended, and returns the users that are now forgotten."""
        for user, last in self._before.items():
            pause, came = min(self._round - 1 - last, TUNING.longest_pause), user in self.in_round
            for index in (pause, -1) if pause else (0,):
                kept = 0.5 if self._seen[index] > TUNING.memory else 1
                self._seen[index] = kept * self._seen[index] + 1
                self._ended[index] = kept * self._ended[index] + came
        self._before |= dict.fromkeys(self.in_round, self._round)
        self._round, self.in_round = self._round + 1, set()
        crowd = len(self.priority) - limits.MAX_TRACKED_USERS
        gone = list(itertools.islice(self.priority, max(0, crowd)))
        for user in itertools.islice(self.priority, len(gone), None):
            if self.pause(user) <= TUNING.forgotten_after:
                break
            gone.append(user)
        for user in gone:
            del self.priority[user], self._before[user]
        return gone

    def note(self, users: list[int], priorities: list[float]) -> None:
        self.in_round.update(users)
        for user, priority in zip(users, priorities):
            self.priority.pop(user, None)
            self.priority[user] = priority

    def pause(self, user: int) -> int:
        """Returns the rounds since a known user was offered, which is 0 in this round."""
        return 0 if user in self.in_round else self._round - self._before[user]

    def presence(self, rounds: int = 1) -> dict[int, float]:
        """Returns each user's chance of being offered within so many rounds, the latest first."""
        found, by_pause = {}, dict[int, float]()
        for user in reversed(self.priority):
            if (pause := self.pause(user)) not in by_pause:
                stays_away = (1 - self._hazard(pause + ahead) for ahead in range(rounds))
                by_pause[pause] = 1 - math.prod(stays_away)
            found[user] = by_pause[pause]
        return found

    def _hazard(self, pause: int) -> float:
        usual = (self._ended[-1] + 0.5) / (self._seen[-1] + 1) if pause else 1.0
        pause = min(pause, TUNING.longest_pause)
        return (self._ended[pause] + TUNING.prior * usual) / (self._seen[pause] + TUNING.prior)
