"""How a radio measures its channels: whom, when, and with what faults."""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power


@dataclass(frozen=True)
class Measuring:
    """Times are in slots, and powers relative to noise over transmit power."""

    period: int = 1
    delay: int = 0  # from measuring to the first request that can use it
    error_variance: float = 0.0
    staggered: bool = False  # whether users take turns within the period
    coherent: bool = True
    timing_turns: float = 0.0  # the largest phase step between subbands from a timing offset
    gain_error_db: float = 0.0
    adds_error: bool = True  # or the channels hold it already

    @property
    def exact(self) -> bool:
        return self == Measuring(staggered=self.staggered)

    def due(self, slot: int, users: int) -> np.ndarray:
        """[user]: who is measured in this slot."""
        return (slot - np.arange(users) * self.staggered) % self.period == 0

    def measure(self, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`h` [subband, bs, user, port, antenna] as measured, and its reported gain [bs, user]."""
        gain, links = power(h).mean((0, 3, 4)), h.shape[1:3]
        if self.error_variance and self.adds_error:
            noise = rng.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0]
            h = h + noise * (h.any(-1, keepdims=True) * np.float32(self.error_variance / 2) ** 0.5)
        offsets = (np.arange(len(h)) - (len(h) - 1) / 2)[:, None, None]
        turns = rng.random(links) * (not self.coherent)
        turns = turns + offsets * rng.uniform(-1, 1, links) * self.timing_turns
        amplitude = 10 ** (self.gain_error_db * rng.normal(size=links) / 20)
        return h * (amplitude * np.exp(2j * np.pi * turns))[..., None, None], gain * amplitude**2
