"""Feeds the linear predictor with a radio's measurements."""

from collections import defaultdict, deque

import numpy as np

from ddcbf_datasets.summary import jumps_of
from ddcbf_simulator.baselines import linear_prediction
from ddcbf_simulator.radio.playback import Playback, Slot


class LinearForecaster:
    def __init__(self, playback: Playback) -> None:
        # Measured channels may have the jumps that a radio's soundings would add.
        phase_jumps, timing_jumps = jumps_of(playback.drop)
        self._measuring = measuring = playback.measuring
        self._retimes = timing_jumps or bool(measuring.timing_turns)
        self._rephases = phase_jumps or measuring.loose_ports or not measuring.coherent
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
        overlap, subbands = (previous.conj() * sample).sum(4), len(sample)
        if not self._measuring.loose_ports:
            overlap = overlap.sum(3, keepdims=True)
        turn = np.ones((*overlap.shape[:3], 1), complex)
        if self._retimes and subbands > 1:
            size = 256 * subbands
            offset = np.fft.fftfreq(size)[abs(np.fft.fft(overlap, size, 0)).sum(3).argmax(0)]
            centred = np.arange(subbands) - (subbands - 1) / 2
            turn = np.exp(-2j * np.pi * np.multiply.outer(centred, offset))[..., None]
        if self._rephases:
            turn = turn * np.exp(-1j * np.angle((overlap * turn).sum(0)))
        return sample * turn[..., None]
