"""Gives users that have long been switched off a new start.

Nobody protects such a user, so it would stay off after its fade has passed. Only all stations
together can change that: its own station names it in a message, and all then treat it as new.
"""

import numpy as np

from ddcbf_agent.neighbours.digest import Digest, starved

_PATIENCE_REQUESTS = 32


class Retrials:
    def __init__(self) -> None:
        self._waited: dict[int, int] = {}

    def due(self, digest: Digest, serve: list[int]) -> np.ndarray:
        """Returns the ids to name after a request. Call it once for each."""
        off = set(digest.users[starved(digest.table).any(0)].tolist())
        waited = {user: count for user, count in self._waited.items() if user in off}
        waited |= {user: waited.get(user, 0) + 1 for user in off.intersection(serve)}
        self._waited = {user: count for user, count in waited.items() if count < _PATIENCE_REQUESTS}
        return np.array(sorted(waited.keys() - self._waited.keys()), np.int64)
