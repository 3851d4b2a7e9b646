"""Proportional fairness, for a radio whose scheduler keeps no average rates.

Each priority is divided by its user's average rate, which maximises the sum of the logarithms of
those (Viswanath, Tse and Laroia, IEEE Trans. Information Theory 48(6), 2002):

    average <- (1 - 1 / memory) average + rate / memory,   once in each round.
"""

from collections.abc import Iterable

from ddcbf_agent.protocol.request import Request

_MEMORY_ROUNDS = 100  # half a second under TDD, as in 5G stacks' schedulers
_LEAST_AVERAGE = 0.02  # bit/s/Hz, which bounds the priority of a user that has long been idle


class Fairness:
    def __init__(self) -> None:
        self._average: dict[int, float] = {}

    def priorities(self, request: Request) -> list[float]:
        """Returns one for each user that the request offers."""
        pairs = zip(request.serve, request.priorities)
        return [it / max(self._average.get(user, 0), _LEAST_AVERAGE) for user, it in pairs]

    def note(self, users: list[int], rates: Iterable[float], starts_round: bool) -> None:
        """Takes the rates that a decision is expected to give, in bit/s/Hz of the whole band."""
        if starts_round:
            kept, least = 1 - 1 / _MEMORY_ROUNDS, _LEAST_AVERAGE / 100
            self._average = {user: kept * it for user, it in self._average.items() if it > least}
        for user, rate in zip(users, rates):
            self._average[user] = self._average.get(user, 0) + rate / _MEMORY_ROUNDS
