"""Trains the graph actor by backpropagating the network's sum rate through the beam solve."""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ddcbf_agent import Actor
from ddcbf_agent.actors.compiled_graph import stored_parameters
from ddcbf_agent.support.errors import note
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.graph import variation
from ddcbf_trainer.graph.episodes import SLOTS, draw_episode, held_out_episode
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.graph.rollout import Rollout
from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.checkpoint import (
    Checkpoint,
    Tensors,
    optimiser_tensors,
    prefixed,
    save_checkpoint,
)
from ddcbf_trainer.runs.held_out import headroom
from ddcbf_trainer.runs.run import Settings, rank, report, world_size
from ddcbf_trainer.runs.windows import Span

_UNROLLED_SLOTS = 3
_STEPS_PER_ROUND = SLOTS // _UNROLLED_SLOTS
_EPISODES_PER_ROUND = 3  # in each process
_VALIDATIONS = 10
_CHECKPOINT_EVERY_S = 20.0
_LEAST_HEADROOM = 0.015  # over max-SLNR; the drops of one scenario differ by more


@dataclass
class Progress:
    """Held-out sum rates in bit/s/Hz: of max-SLNR, and of the actor at its start and its best."""

    step: int = 0
    mslnr: float = 0.0
    before: float = 0.0
    after: float = 0.0
    best_step: int = 0


class GraphTraining:
    """`predictor` are the weights of the actor's other network, which stay as they are."""

    def __init__(
        self,
        training: Sequence[Span],
        held_out: Sequence[Span],
        settings: Settings,
        device: torch.device,
        initial: Tensors,
        predictor: Tensors,
    ) -> None:
        self._training, self._held_out, self._predictor = training, held_out, predictor
        self._settings, self._device = settings, device
        torch.manual_seed(settings.seed)
        self.actor = GraphActor().to(device)
        if initial:
            self.actor.load(initial)
        self.best, self.progress = copy.deepcopy(self.actor), Progress()
        hidden = [p for p in self.actor.blocks.parameters() if p.ndim == 2]
        rest = [p for p in self.actor.parameters() if not any(p is q for q in hidden)]
        self._optimisers = {
            "muon": torch.optim.Muon(hidden, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
            "adam": torch.optim.Adam(rest, betas=(0.9, 0.99)),
        }

    def run(self, path: Path, provenance: dict[str, Any]) -> None:
        """Trains up to the last step, keeping a checkpoint at `path`."""
        steps, progress, lead = self._settings.steps, self.progress, rank() == 0
        if progress.step == 0:
            progress.mslnr = self._held_out_rate(None)
            progress.before = progress.after = self._held_out_rate(self.actor)
            if lead and not self._settings.vary:
                self._say_if_nothing_to_learn()
        saved_at = -math.inf
        with tqdm(None, "fit", steps, initial=progress.step, disable=None if lead else True) as bar:
            while progress.step < steps:
                start = progress.step
                self._train_round()
                bar.update(progress.step - start)
                if progress.step * _VALIDATIONS // steps > start * _VALIDATIONS // steps:
                    rate = self._validate()
                    if lead:
                        text = f"held-out {rate:.2f}, max-SLNR {progress.mslnr:.2f} bit/s/Hz"
                        report(f"step {progress.step}/{steps}: {text}")
                due = time.monotonic() - saved_at > _CHECKPOINT_EVERY_S or progress.step == steps
                if lead and due:
                    save_checkpoint(path, self.checkpoint(provenance))
                    saved_at = time.monotonic()

    def _say_if_nothing_to_learn(self) -> None:
        if self._settings.conditions.antenna_budget:  # WMMSE is no yardstick for that
            return
        if (
            gain := headroom(list(self._held_out), self._settings.conditions) - 1
        ) < _LEAST_HEADROOM:
            note(
                f"there is next to nothing to learn from this data, since even WMMSE gains only "
                f"{gain:.1%} over plain max-SLNR; use fewer antennas or more users"
            )

    def rate_of(self, actor: Actor) -> float:
        """Returns the held-out rate of a graph actor's file."""
        network = GraphActor().to(self._device)
        arrays = stored_parameters(actor.metadata["weights"])
        network.load({name: torch.from_numpy(array) for name, array in arrays.items()})
        return self._held_out_rate(network)

    def _drawn(self, rng: np.random.Generator) -> Rollout:
        vary, conditions = self._settings.vary, self._settings.conditions
        # An actor that had only seen an ideal radio would ignore the protocol's optional keys.
        if vary or (conditions == Conditions() and rng.random() < 0.5):
            conditions = variation.draw_requests(rng)
        return Rollout(
            draw_episode(self._training, conditions, vary, rng), self.actor, self._device
        )

    def _train_round(self) -> None:
        """Plays fresh episodes to their end, with an update every few slots."""
        settings, rollouts = self._settings, []
        for index in range(_EPISODES_PER_ROUND):
            # Seeding by the step makes a resumed run repeat an unbroken one.
            rng = np.random.default_rng([settings.seed, self.progress.step, rank(), index])
            rollouts.append(self._drawn(rng))
        parameters = list(self.actor.parameters())
        for _ in range(min(_STEPS_PER_ROUND, settings.steps - self.progress.step)):
            total = [torch.zeros_like(p) for p in parameters]
            for rollout in rollouts:
                rate = torch.stack([rollout.step() for _ in range(_UNROLLED_SLOTS)]).mean()
                if not rate.requires_grad:
                    continue  # nobody was served
                # The logarithm gives one percent the same worth in every size of network.
                gradients = torch.autograd.grad(
                    -(rate + 1e-3).log(), parameters, materialize_grads=True
                )
                rollout.detach()
                norm = float(torch.nn.utils.get_total_norm(gradients))
                if math.isfinite(norm):
                    for summed, gradient in zip(total, gradients):
                        summed.add_(gradient, alpha=1 / max(norm, 0.05))
            parallel.sum_over_processes(total)
            for parameter, summed in zip(parameters, total):
                parameter.grad = summed
            self._update()

    def _update(self) -> None:
        for optimiser in self._optimisers.values():
            optimiser.param_groups[0]["lr"] = self._settings.rate_at(self.progress.step)
            optimiser.step()
        self.progress.step += 1

    def _validate(self) -> float:
        rate = self._held_out_rate(self.actor)
        if rate > self.progress.after:
            self.progress.after, self.progress.best_step = rate, self.progress.step
            self.best.load_state_dict(self.actor.state_dict())
        return rate

    @torch.no_grad()
    def _held_out_rate(self, actor: GraphActor | None) -> float:
        total = torch.zeros(1, dtype=torch.float64, device=self._device)
        for index in range(rank(), len(self._held_out), world_size()):
            episode = held_out_episode(
                self._held_out[index], self._settings.conditions, np.random.default_rng(index)
            )
            rollout = Rollout(episode, actor, self._device)
            rates, span = torch.stack([rollout.step() for _ in range(SLOTS)]), self._held_out[index]
            total += rates[-1 if span.dataset[span.drop].is_static() else 0 :].mean()
        parallel.sum_over_processes([total])
        return float(total) / len(self._held_out)

    def checkpoint(self, provenance: dict[str, Any]) -> Checkpoint:
        tensors = prefixed("actor", self.actor.state_dict()) | prefixed(
            "best", self.best.state_dict()
        )
        tensors |= prefixed("predictor", self._predictor)
        for name, optimiser in self._optimisers.items():
            tensors |= optimiser_tensors(name, optimiser)
        return Checkpoint(provenance, asdict(self.progress), tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        self.actor.load(checkpoint.group("actor"))
        self.best.load(checkpoint.group("best"))
        self._predictor = checkpoint.group("predictor") or self._predictor
        for name, optimiser in self._optimisers.items():
            checkpoint.restore_optimiser(name, optimiser)
        self.progress = Progress(**checkpoint.progress)
