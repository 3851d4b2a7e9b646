"""Feeds the linear predictor with a radio's measurements."""

from collections import defaultdict, deque

import numpy as np

from ddcbf_simulator.baselines import linear_prediction
from ddcbf_simulator.radio.measuring import Measuring
from ddcbf_simulator.radio.playback import Slot


class LinearForecaster:
    def __init__(self, measuring: Measuring) -> None:
        self._measuring = measuring
        # By the users that are measured together.
        self._histories: dict[tuple[int, ...], deque[np.ndarray]] = defaultdict(
            lambda: deque(maxlen=linear_prediction.HISTORY)
        )

    def observe(self, slot: Slot) -> None:
        if slot.fresh.any():
            history = self._histories[tuple(np.flatnonzero(slot.fresh))]
            sample = slot.csi[:, :, slot.fresh]
            history.append(self._aligned(sample, history[-1]) if history else sample)

    def predict(self, slot: Slot) -> np.ndarray:
        csi = slot.csi.copy()
        for users, history in self._histories.items():
            steps = slot.csi_age[users[0]] / self._measuring.period
            past = np.stack(history)
            ahead = linear_prediction.predict(past.reshape(*past.shape[:4], -1), steps)
            csi[:, :, list(users)] = ahead.reshape(past.shape[1:])
        return csi

    def _aligned(self, sample: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Where samples share no phase or timing, the predictor gets those of the one before."""
        overlap = (previous.conj() * sample).sum((3, 4)).reshape(len(sample), -1).T
        turn = np.ones(overlap.shape, complex)
        if self._measuring.timing_turns and len(sample) > 1:
            size = 256 * len(sample)
            match = abs(np.fft.fft(overlap, size))
            offsets = np.fft.fftfreq(size)
            best = match.argmax(1)
            turn *= np.exp(
                -2j
                * np.pi
                * np.outer(offsets[best], np.arange(len(sample)) - (len(sample) - 1) / 2)
            )
        if not self._measuring.coherent:
            turn *= np.exp(-1j * np.angle((overlap * turn).sum(1, keepdims=True)))
        return sample * turn.T.reshape(*sample.shape[:3], 1, 1)
