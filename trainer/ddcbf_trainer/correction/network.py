"""The corrector's network. The agent's `actors/corrector.py` has its inputs and outputs."""

import numpy as np
import torch
from torch import Tensor, nn

from ddcbf_agent.actors.corrector import FEATURES, Corrector, Factor

_WIDTH, _HIDDEN, _BLOCKS = 48, 64, 2
# A smaller change of a priority is within the fit's own noise. It would only reorder users that are
# nearly tied, so it is left out. Its gradient stays, so that it can grow.
_LEAST_EMPHASIS = 0.25


class _Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gather, self.update = nn.Linear(2 * _WIDTH, _HIDDEN), nn.Linear(_HIDDEN, _WIDTH)
        self.cell = nn.Linear(_WIDTH, _HIDDEN, bias=False)

    def forward(self, users: Tensor, overlap: Tensor, own_share: Tensor) -> Tensor:
        hidden = self.gather(torch.cat([users, overlap @ users], -1)) + self.cell(own_share @ users)
        return users + self.update(hidden.relu())


class CorrectorNetwork(nn.Module):
    """Mixes each user with those that it competes with, and with the own users' mean.

    All users share its weights, so it takes any number of them. Its last layer starts at zero,
    where it changes nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(len(FEATURES), _WIDTH)
        self.blocks = nn.ModuleList(_Block() for _ in range(_BLOCKS))
        self.head = nn.Linear(_WIDTH, len(Factor))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, features: Tensor, overlap: Tensor) -> Tensor:
        """Returns [station, U, Factor] from [station, U, FEATURES] and [station, U, U]."""
        presence = features[..., :1].mT
        own_share, users = presence / (presence.sum(-1, True) + 1e-6), self.embed(features)
        for block in self.blocks:
            users = block(users, overlap, own_share)
        said, factor = self.head(users), torch.arange(len(Factor), device=users.device)
        # A lone user gets water-filling, which is the best that there is, at any power.
        acts = (overlap.sum((-2, -1), True) > 0) | (factor == Factor.BACK_OFF)
        faint = (factor == Factor.POWER) & (said.abs() < _LEAST_EMPHASIS)
        return (said - (said * faint).detach()) * acts


class TorchCorrector(Corrector):
    """Serves a network that is not exported yet."""

    def __init__(self, network: nn.Module, device: torch.device) -> None:
        self._network, self._device = network, device

    @torch.no_grad()
    def infer(self, features: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        given = (torch.tensor(each, device=self._device) for each in (features, overlap))
        return np.asarray(self._network(*given).cpu())
