"""The steering network: one for every station, with a token for each heard user.

The agent's compiled_graph.cc is the same network; a change here needs the same change there.
"""

import torch
from torch import Tensor, nn

from ddcbf_agent.actors import graph_inputs
from ddcbf_agent.actors.graph_inputs import LATE_SCALES
from ddcbf_agent.beams import algebra

OUTPUTS = ("leakage_weight", "power_share")

WIDTH, HIDDEN, BLOCKS = 48, 64, 3
_VIEWS = 4  # a token itself, its spatial neighbours, its leakage partners, the served users


def actor_inputs(h: Tensor, csi_error: Tensor, context: Tensor) -> dict[str, Tensor]:
    """From h [station, U, M], its error variance [station, U] and context [station, U, Context].

    With K served users, A = H H^H / K + I and R = A^-1, max-SLNR's amplitudes are I - R over the
    square root of `length`. These differences cancel, so they are taken in double precision.
    """
    early, itself = graph_inputs.early_inputs(context), algebra.identity(h.shape[1], h)
    gram = h @ (h / early["beams"].mT).mH + itself
    squared = algebra.power(inverse := torch.linalg.inv(gram))
    loaded, kept = (matrix.diagonal(0, 1, 2).real[:, None] for matrix in (gram, inverse))
    late = {
        "coupling": (squared * (1 - itself)).sqrt(),
        "gain": loaded - 1,
        "kept": kept,
        "explained": 1 - kept,
        "length": kept - squared.sum(1, keepdim=True),
        "csi_error": csi_error[:, None],
    }
    return early | {name: values.float() for name, values in late.items()}


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gather = nn.Linear(_VIEWS * WIDTH, HIDDEN)
        self.update = nn.Linear(HIDDEN, WIDTH)

    def forward(self, tokens: Tensor, mixing: Tensor) -> Tensor:
        """tokens [station * U, WIDTH]; mixing [station, U * _VIEWS, U]."""
        views = mixing @ tokens.reshape(mixing.shape[0], -1, WIDTH)
        return tokens + self.update(self.gather(views.reshape(-1, _VIEWS * WIDTH)).relu())


class GraphActor(nn.Module):
    floor: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name, column in zip(("floor", "centre", "spread"), torch.tensor(LATE_SCALES).T):
            self.register_buffer(name, column[:, None].clone(), persistent=False)
        self.embed = nn.Linear(graph_inputs.FEATURES + len(LATE_SCALES), WIDTH)
        self.blocks = nn.ModuleList(Block() for _ in range(BLOCKS))
        self.head = nn.Linear(WIDTH, 3)
        # The outputs are offsets from max-SLNR, so training starts at that baseline.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Leakage weights and power shares, each [station, 1, U].

        A user with a zero channel gets no power, and changes no other user's output.
        """
        raw, mixing = _describe(**inputs)
        # The scaling is folded into the weights, where it costs the exported graph nothing.
        early, late = self.embed.weight.split([graph_inputs.FEATURES, len(LATE_SCALES)], 1)
        weight = torch.cat([early, late / self.spread.T], 1)
        bias = self.embed.bias - (late @ (self.centre / self.spread))[:, 0]
        features = torch.cat([inputs["features"], (raw + self.floor).log()], 1)
        tokens = nn.functional.linear(features.mT.reshape(-1, weight.shape[1]), weight, bias)
        for block in self.blocks:
            tokens = block(tokens, mixing)
        offsets = nn.functional.linear(tokens, 2 * self.head.weight, 2 * self.head.bias)
        gains = offsets.clamp(-16, 16).exp().reshape(mixing.shape[0], -1, 3).mT
        leakage, share, idle = gains.split(1, 1)
        share = share * inputs["serve"] * inputs["gain"].sign()
        # A share of the power may stay unused; 1% does at the start.
        total = (share @ (1 + 0.01 * idle).mT).clamp(min=1e-20)
        return leakage / inputs["beams"], share / total


def _describe(
    *,
    coupling: Tensor,
    gain: Tensor,
    kept: Tensor,
    explained: Tensor,
    length: Tensor,
    csi_error: Tensor,
    features: Tensor,
    serve: Tensor,
    beams: Tensor,
    priority: Tensor,
    outside: Tensor,
    foreign_signal: Tensor,
    itself: Tensor,
    own_mean: Tensor,
) -> tuple[Tensor, Tensor]:
    """The features of `LATE_SCALES` [station, feature, U], and the mixing matrix."""
    squared, length = coupling * coupling, length.clamp(min=1e-14)
    signal, beam = explained * explained / length, serve / length
    leakage = beam @ squared + csi_error
    rest = outside + leakage
    wanted = foreign_signal + serve * signal
    total, fragility = rest + wanted, rest.reciprocal()
    cost = beam * ((priority * wanted / total * fragility) @ squared)
    harm = squared * (fragility.mT @ beam)
    overlap = squared / (kept.mT @ kept) + itself
    crowding = overlap.sum(1, keepdim=True)
    raw = [csi_error, gain * beams, kept, signal, explained, leakage, rest, total, cost, crowding]
    views = torch.cat([itself, (overlap / crowding).mT, harm + harm.mT, own_mean], -1)
    return torch.cat(raw, 1), views.reshape(coupling.shape[0], -1, coupling.shape[1])
