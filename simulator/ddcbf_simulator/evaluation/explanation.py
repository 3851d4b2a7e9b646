"""What each user got from a method's beams, and from whose beams it suffered."""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_simulator.radio.playback import Slot


class Explanation:
    """It keeps sums over the slots in which a user had layers. Its properties are their means."""

    def __init__(self, users: int, model: RateModel) -> None:
        self._model, self.station = model, np.full(users, -1)
        self.slots, self._layers, self._power, self._rate = np.zeros((4, users))
        self._received, self.scored_slots = np.zeros((users, users)), 0

    def add(self, slot: Slot, w: np.ndarray) -> None:
        """Takes the beams [subband, bs, beam, layer, antenna] of a scored slot."""
        select, layers = slot.select.real, slot.used_layers(w).sum(1)
        served, sent = slot.serves.any(0), layers > 0
        self.station[served] = slot.serves.argmax(0)[served]
        self.scored_slots += 1
        self.slots += sent
        self._layers += layers
        self._power += np.einsum("nku,nk->u", select, power(w).sum((3, 4)).mean(0))
        self._rate += self._model.rate(slot.sinr(w)).sum(-1).mean(0)
        for bs, own in enumerate(select):
            arrival = np.einsum(
                "bupm,bklm->buklp", slot.truth[:, bs, sent], w[:, bs], optimize=True
            )
            self._received[sent] += power(arrival).sum(3).mean((0, 3)) @ own

    def _mean(self, sums: np.ndarray) -> np.ndarray:
        return np.asarray((sums.T / np.where(self.slots > 0, self.slots, np.nan)).T)

    @property
    def layers(self) -> np.ndarray:
        return self._mean(self._layers)

    @property
    def power_share(self) -> np.ndarray:
        """[user], of its station's power."""
        return self._mean(self._power)

    @property
    def sinr_db(self) -> np.ndarray:
        """[user]: the one SINR that would give its layers the rate that they had."""
        rate = self._mean(self._rate) / self.layers
        return np.asarray(10 * np.log10(self._model.sinr(rate) + 1e-9))

    @property
    def received_db(self) -> np.ndarray:
        """[user, user]: at a port of the first, from the second's beams, over its noise."""
        return np.asarray(10 * np.log10(self._mean(self._received) + 1e-9))
