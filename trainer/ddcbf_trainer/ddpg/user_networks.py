"""Networks for a state that is a table of users.

The same few weights act on every user, so what is learned of one holds for all, and for the users
of another drop. A perceptron on the whole state learns each user's place by heart instead.
"""

import torch
from torch import Tensor, nn

from ddcbf_agent.actors.paper_design import Design
from ddcbf_trainer.ddpg.networks import Layer

INPUT_SCALE = 4.0  # most features lie within a quarter of zero
POWER_LOGIT = 1.5  # nearly full power, so that an untrained actor is max-SLNR
_WIDTH = 32


class UserNetwork(nn.Module):
    """Between its layers, each user is told the means over the station's own users and over all."""

    def __init__(self, design: Design, outputs: int) -> None:
        super().__init__()
        self.design, copies = design, design.copies
        self.features = design.state_size // (design.stations * design.users)
        inputs = self.features * (2 if design.joined > 1 else 1)
        self.first = Layer(copies, inputs, _WIDTH, inputs**-0.5)
        self.means = Layer(copies, 2 * _WIDTH, _WIDTH, (2 * _WIDTH) ** -0.5)
        self.middle = Layer(copies, _WIDTH, _WIDTH, _WIDTH**-0.5)
        self.last = Layer(copies, _WIDTH, outputs, 3e-3)

    def outputs(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """[copy, n, N K, output], and the own users' rows [copy, n, K, output], for n tables."""
        design = self.design
        table = state.unflatten(2, (design.joined, self.features, -1)).mT
        if design.joined > 1:  # the super-single agent also knows what all stations say of a user
            table = torch.cat([table, table.mean(2, True).expand_as(table)], -1)
        table = table.flatten(1, 2)
        own, shape = table[..., :1], (*table.shape[:3], -1)
        x = self.first(INPUT_SCALE * table.flatten(1, 2)).relu()
        users = x.view(shape)
        means = torch.cat([(own.mT @ users)[:, :, 0] / design.users, users.mean(2)], -1)
        x = (self.middle(x).view(shape) + self.means(means)[:, :, None]).relu()
        x = self.last(x.flatten(1, 2)).view(shape)
        return x, (own * x).unflatten(2, (-1, design.users)).sum(2)


class UserActors(UserNetwork):
    """A user's outputs are for its power, the total power, its leakage weight and the noise's."""

    def __init__(self, design: Design) -> None:
        super().__init__(design, 4)

    def moves(self, state: Tensor) -> Tensor:
        """[copy, n, action]: how far the action's logits are from max-SLNR's."""
        everyone, own = self.outputs(state)
        parts = [own[..., 0], own[..., 1].mean(-1, True)]
        if not self.design.power_only:
            parts += [everyone[..., 2], own[..., 3].mean(-1, True)]
        return torch.cat(parts, -1)

    def action(self, moves: Tensor) -> Tensor:
        total = torch.arange(moves.shape[-1], device=moves.device) == self.design.users
        return (moves + POWER_LOGIT * total).sigmoid()

    def forward(self, state: Tensor) -> Tensor:
        return self.action(self.moves(state)).reshape(*state.shape[:2], -1)
