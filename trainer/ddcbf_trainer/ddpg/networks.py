"""The paper's actors and critics, with all stations' copies stacked for batched products."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from ddcbf_agent.actors.paper_design import Design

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
    def __init__(self, design: Design, outputs: int) -> None:
        super().__init__()
        copies, inputs = design.copies, design.joined * design.state_size
        self.first = Layer(copies, inputs, HIDDEN[0], inputs**-0.5)
        self.middle = nn.ModuleList(Layer(copies, a, b, a**-0.5) for a, b in pairwise(HIDDEN))
        self.last = Layer(copies, HIDDEN[-1], outputs, 3e-3)

    def finish(self, x: Tensor, frozen: bool = False) -> Tensor:
        """Everything after the first layer's product. The last layer is always single precision."""
        for layer in self.middle:
            x = layer(x.relu(), frozen)
        return self.last(x.relu().float(), frozen)


class Actors(Perceptron):
    def __init__(self, design: Design) -> None:
        super().__init__(design, design.joined * design.action_size)

    def forward(self, state: Tensor) -> Tensor:
        return self.finish(self.first(state)).sigmoid()


class Critics(Perceptron):
    """The first layer is split, so that its costly state half serves both losses of an update."""

    def __init__(self, design: Design) -> None:
        super().__init__(design, 1)
        actions = design.joined * design.action_size
        self.action = Layer(design.copies, actions, HIDDEN[0], actions**-0.5)

    def forward(self, seen: Tensor, action: Tensor, frozen: bool = False) -> Tensor:
        """Q [copy, batch, 1], where `seen` is `first(state)`."""
        return self.finish(seen + self.action((2 * action - 1).to(seen.dtype), frozen), frozen)
