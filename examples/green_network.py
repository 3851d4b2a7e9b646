"""A network and an objective of your own: stations that save power.

ddcbf-train fit cells.h5 --model green_network.py:Small --objective green_network.py:efficiency
"""

import torch
from torch import nn

CIRCUIT_POWER = 0.1  # for each user, as a share of a station's transmit power


class Small(nn.Module):
    """Looks at each user, and at the users that it competes with."""

    def __init__(self, features, outputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2 * features, 32), nn.ReLU(), nn.Linear(32, outputs))
        # An output of zero changes nothing, so training starts from plain interference pricing.
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, features, overlap):
        """Takes [station, user, features] and [station, user, user]."""
        return self.layers(torch.cat([features, overlap @ features], -1))


def efficiency(rates, powers):
    """Returns one network's rate for its power. Both are torch tensors [user]."""
    return rates.sum() / (powers + CIRCUIT_POWER).sum()
