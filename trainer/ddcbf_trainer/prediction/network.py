"""The predictor: circular convolutions over Doppler. `tracking/predictor.py` has its inputs.

It sees shapes of spectra and shares of power, never a size, a period or a speed, so one network
serves them all. Its last layer starts at zero, where it changes nothing.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ddcbf_agent.csi.tracking.model import BINS, DOPPLER, GROUPS
from ddcbf_agent.csi.tracking.predictor import FACTS, LARGEST_CORRECTION, SPECTRA, Predictor

_WIDTH, _LINK_WIDTH = 16, 24
_DILATIONS = (1, 3, 9)  # with five taps each, these reach round the whole circle
_SHARE = 2  # the fact that is a group's share of the link's power


class _Circular(nn.Conv1d):
    def __init__(self, inputs: int, outputs: int, taps: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, taps, dilation=dilation)
        self._reach = taps // 2 * dilation

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(torch.cat([x[..., -self._reach :], x, x[..., : self._reach]], -1))


class PredictorNetwork(nn.Module):
    place: Tensor

    def __init__(self) -> None:
        super().__init__()
        place = np.stack([np.cos(2 * np.pi * DOPPLER), np.sin(2 * np.pi * DOPPLER), 2 * DOPPLER])
        self.register_buffer("place", torch.tensor(place, dtype=torch.float32), persistent=False)
        self.shapes, self.facts = _Circular(SPECTRA, _WIDTH, 5), nn.Linear(FACTS, 2 * _WIDTH)
        self.pool = nn.Conv1d(2 * _WIDTH + len(place), _LINK_WIDTH, 1)
        self.link = nn.ModuleList(
            _Circular(_LINK_WIDTH, _LINK_WIDTH, 5, each) for each in _DILATIONS
        )
        self.spread = nn.Conv1d(_LINK_WIDTH, _WIDTH, 1)
        self.group = _Circular(_WIDTH, _WIDTH, 5)
        self.head = nn.Conv1d(_WIDTH, 3, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def forward(self, spectra: Tensor, facts: Tensor) -> Tensor:
        """[link, GROUPS, 3, BINS] from [link, GROUPS, SPECTRA, BINS] and [link, GROUPS, FACTS]."""
        early, late = self.facts(facts).reshape(-1, 2 * _WIDTH, 1).split(_WIDTH, 1)
        own = (self.shapes(spectra.reshape(-1, SPECTRA, BINS)) + early).relu()
        # Where the whole link's spectrum has its gap tells which alias each bin belongs to.
        groups = own.reshape(-1, GROUPS, _WIDTH, BINS)
        plain, by_power = groups.mean(1), (groups * facts[..., _SHARE, None, None]).sum(1)
        link = self.pool(torch.cat([plain, by_power, self.place + 0 * plain[:, :1]], 1))
        for layer in self.link:
            link = link + layer(link.relu())
        mixed = (self.group(own) + late).reshape(groups.shape) + self.spread(link.relu())[:, None]
        # The aliases' odds start far from even, so the outputs need a wide range. A hard limit on
        # them would leave no gradient to come back with.
        raw = 4 * self.head(mixed.reshape(own.shape).relu()).reshape(-1, GROUPS, 3, BINS)
        return LARGEST_CORRECTION * torch.tanh(raw / LARGEST_CORRECTION)


class TorchPredictor(Predictor):
    """For a network that is not exported yet."""

    def __init__(self, network: PredictorNetwork) -> None:
        self._network = network

    def infer(self, spectra: np.ndarray, facts: np.ndarray) -> np.ndarray:
        device = self._network.place.device
        with torch.no_grad():
            return (
                self._network(*(torch.tensor(x, device=device) for x in (spectra, facts)))
                .cpu()
                .numpy()
            )
