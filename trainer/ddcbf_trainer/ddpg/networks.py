"""The paper's actors and critics, with all stations' copies stacked for batched products."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

HIDDEN = (256, 128, 64)


class Layer(nn.Module):
    """`copies` independent linear layers: [copy, batch, inputs] to [copy, batch, outputs]."""

    def __init__(self, copies: int, inputs: int, outputs: int, bound: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(copies, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(copies, 1, outputs).uniform_(-bound, bound))

    def forward(self, x: Tensor, frozen: bool = False) -> Tensor:
        """Computes in the precision of `x`. No gradient reaches a `frozen` layer."""
        weight, bias = (p.detach() if frozen else p for p in (self.weight, self.bias))
        return torch.baddbmm(bias.to(x.dtype), x, weight.to(x.dtype))


class Perceptron(nn.Module):
    def __init__(
        self, copies: int, inputs: int, outputs: int, hidden: Sequence[int] = HIDDEN
    ) -> None:
        super().__init__()
        self.first = Layer(copies, inputs, hidden[0], inputs**-0.5)
        self.middle = nn.ModuleList(Layer(copies, a, b, a**-0.5) for a, b in pairwise(hidden))
        self.last = Layer(copies, hidden[-1], outputs, 3e-3)

    def finish(self, x: Tensor, frozen: bool = False) -> Tensor:
        """Everything after the first layer's product. The last layer is always single precision."""
        for layer in self.middle:
            x = layer(x.relu(), frozen)
        return self.last(x.relu().float(), frozen)


class Actors(Perceptron):
    def forward(self, state: Tensor) -> Tensor:
        return self.finish(self.first(state)).sigmoid()


class Critics(Perceptron):
    """The first layer is split, so that its costly state half serves both losses of an update."""

    def __init__(self, copies: int, state_size: int, action_size: int) -> None:
        super().__init__(copies, state_size, 1)
        self.action = Layer(copies, action_size, HIDDEN[0], action_size**-0.5)

    def forward(self, seen: Tensor, action: Tensor, frozen: bool = False) -> Tensor:
        """Q [copy, batch, 1], where `seen` is `first(state)`."""
        return self.finish(seen + self.action((2 * action - 1).to(seen.dtype), frozen), frozen)
