"""Trains the steering network by backpropagating the sum rate through the beam solve."""

import statistics
from collections.abc import Iterator

import numpy as np
import torch

from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.graph import variation
from ddcbf_trainer.graph.episodes import SLOTS, Episode, draw_episode, held_out_episode
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.graph.rollout import Rollout
from ddcbf_trainer.runs.run import rank
from ddcbf_trainer.runs.training import Training

_UNROLLED_SLOTS = 3
_STEPS_PER_ROUND = SLOTS // _UNROLLED_SLOTS
_EPISODES_PER_ROUND = 3  # in each process
_VARIED_CHECKS = 60  # episodes


class SteeringTraining(Training):
    part, unit = "steering", "times max-SLNR's sum rate"
    network: GraphActor

    def _drawn(self, rng: np.random.Generator) -> Rollout:
        vary, conditions = self.task.settings.vary, self.task.settings.conditions
        # An actor that had only seen an ideal radio would ignore the protocol's optional keys.
        if vary or (conditions == Conditions() and rng.random() < 0.5):
            conditions = variation.draw_requests(rng)
        episode = draw_episode(self.task.training, conditions, vary, rng)
        return Rollout(episode, self.network, self.task.device)

    def train_round(self) -> float:
        """Plays fresh episodes to their end, with a step every few slots."""
        settings, step, losses = self.task.settings, self.progress.step, list[float]()
        seeds = ([settings.seed, step, rank(), index] for index in range(_EPISODES_PER_ROUND))
        rollouts = [self._drawn(np.random.default_rng(seed)) for seed in seeds]
        for _ in range(min(_STEPS_PER_ROUND, settings.steps - step)):
            rates = [
                torch.stack([it.step() for _ in range(_UNROLLED_SLOTS)]).mean() for it in rollouts
            ]
            # The logarithm gives one percent the same worth in every size of network.
            self.step_on([-(rate + 1e-3).log() for rate in rates])
            losses += [-float(rate.detach()) for rate in rates]
            for rollout in rollouts:
                rollout.detach()
        return statistics.fmean(losses)

    def _held_out_episodes(self) -> Iterator[Episode]:
        spans, settings, rng = self.task.held_out, self.task.settings, np.random.default_rng(0)
        if settings.vary:
            count = min(_VARIED_CHECKS, settings.steps)
            return (draw_episode(spans, Conditions(), True, rng) for _ in range(count))
        return (held_out_episode(span, settings.conditions, rng) for span in spans)

    @torch.no_grad()
    def check(self) -> float:
        totals = []
        for episode in self._held_out_episodes():
            rollouts = (Rollout(episode, it, self.task.device) for it in (self.network, None))
            rates = [[float(it.step().mean()) for _ in range(SLOTS)] for it in rollouts]
            totals.append([sum(each[SLOTS // 2 :]) + 1e-3 for each in rates])
        return statistics.geometric_mean(ours / plain for ours, plain in totals)
