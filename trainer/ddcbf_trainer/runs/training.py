"""What the trainings of an actor's networks share: steps, held-out checks, and the best so far."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.run import Settings
from ddcbf_trainer.runs.windows import Span

_CHECKS = 10  # on the held-out data, in one training
_LEAST_NORM = 0.05  # of an episode's gradient; a smaller one is not scaled up to the others


class Task(NamedTuple):
    training: list[Span]
    held_out: list[Span]
    settings: Settings
    device: torch.device


@dataclass
class Progress:
    """`first` and `best` are held-out checks, in the training's own `unit`."""

    step: int = 0
    best_step: int = 0
    first: float | None = None
    best: float | None = None


class Training(ABC):
    """Trains one network. A round is seeded by its step, so a resume gives the same result."""

    part: ClassVar[str]  # the network's name
    unit: str  # of `check`
    lower_is_better: ClassVar[bool] = False

    def __init__(self, network: nn.Module, task: Task) -> None:
        self.task, self.network, self.progress = task, network.to(task.device), Progress()
        self.best, self.optimisers = copy.deepcopy(self.network), self._new_optimisers()
        self.parameters = [each for each in self.network.parameters() if each.requires_grad]

    def _new_optimisers(self) -> dict[str, torch.optim.Optimizer]:
        """Muon takes the hidden matrices, and Adam the rest."""
        named = [(name, it) for name, it in self.network.named_parameters() if it.requires_grad]
        hidden = [it for name, it in named if it.ndim == 2 and name.startswith("blocks.")]
        rest = [it for _, it in named if not any(it is each for each in hidden)]
        found: dict[str, torch.optim.Optimizer] = {}
        if hidden:
            found["muon"] = torch.optim.Muon(
                hidden, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"
            )
        return found | ({"adam": torch.optim.Adam(rest, betas=(0.9, 0.99))} if rest else {})

    @abstractmethod
    def train_round(self) -> float:
        """Takes some steps, and returns their mean loss."""

    @abstractmethod
    def check(self) -> float | None:
        """Returns how the network does on the held-out data, or None if that cannot show it."""

    def _checked(self) -> float | None:
        self.network.eval()
        found = self.check()
        self.network.train()
        return found

    def rounds(self) -> Iterator[tuple[float | None, float | None]]:
        """Trains up to the last step. After each round it yields the loss, and any check."""
        progress, steps = self.progress, self.task.settings.steps
        if progress.first is None:
            progress.first = progress.best = self._checked()
            yield None, progress.first
        if progress.best is None:
            progress.step = steps
            return
        while (start := progress.step) < steps:
            loss, due = (
                self.train_round(),
                progress.step * _CHECKS // steps > start * _CHECKS // steps,
            )
            found = self._checked() if due else None
            if found is not None and (
                found < progress.best if self.lower_is_better else found > progress.best
            ):
                progress.best, progress.best_step = found, progress.step
                self.best.load_state_dict(self.network.state_dict())
            yield loss, found

    def step_on(self, losses: Sequence[Tensor]) -> None:
        """Takes one step on several episodes' losses, whose gradients count alike."""
        total = [torch.zeros_like(each) for each in self.parameters]
        for loss in (each for each in losses if each.requires_grad):
            gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            if (norm := torch.nn.utils.get_total_norm(gradients)).isfinite():
                for summed, gradient in zip(total, gradients):
                    summed.add_(gradient, alpha=1 / max(float(norm), _LEAST_NORM))
        self.descend(total, self.task.settings.rate_at(self.progress.step))
        self.progress.step += 1

    def descend(self, gradients: list[Tensor], learning_rate: float) -> None:
        """Moves the `parameters` against the sum of all processes' gradients."""
        parallel.sum_over_processes(gradients)
        for parameter, summed in zip(self.parameters, gradients):
            parameter.grad = summed
        for optimiser in self.optimisers.values():
            optimiser.param_groups[0]["lr"] = learning_rate
            optimiser.step()
