"""Each user's newest soundings as they were measured, for a user's own precoder."""

import numpy as np

from ddcbf_agent.csi.directory import Forget, Update


class LatestChannels:
    def __init__(self) -> None:
        # By user: the time at which each port and subband was measured, and the channel.
        self._users: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def take(self, update: Update) -> None:
        if isinstance(update, Forget):
            for user in update.users:
                self._users.pop(user, None)
            return
        for user, part in zip(update.users, update.csi):
            if user not in self._users or self._users[user][1].shape != update.shape:
                never = np.full((update.shape.ports, 1, update.shape.subbands), -np.inf)
                self._users[user] = never, np.zeros(update.shape, complex)
            ports = slice(update.first_port, update.first_port + len(part))
            subbands = slice(update.first_subband, update.first_subband + part.shape[2])
            times, h = (each[ports, :, subbands] for each in self._users[user])
            np.copyto(h, part, where=times <= update.time)
            np.maximum(times, update.time, out=times)

    def of(self, users: list[int], shape: tuple[int, ...]) -> np.ndarray:
        """Returns [user, port, antenna, subband] in that `shape`, with zeros where it has none."""
        found = np.zeros(shape, complex)
        for row, user in zip(found, users):
            if user in self._users and (h := self._users[user][1]).shape[1:] == shape[2:]:
                row[: len(h)] = h[: len(row)]
        return found
