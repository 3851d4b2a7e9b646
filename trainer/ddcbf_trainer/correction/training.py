"""Trains the corrector in closed loop, in rounds of two halves.

First, episodes are played, and the objective is backpropagated through the solves, prices and
messages to each output of the network. A small step along that gradient makes a target. Then the
network is fitted to the targets of all those episodes, by least squares. An episode costs as much
as a hundred such steps, so this learns several times faster than one step for each episode.
"""

import math
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ddcbf_agent.actors.corrector import Factor
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.support.errors import require
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import SETTLING_SLOTS
from ddcbf_trainer.correction import episodes
from ddcbf_trainer.correction.episodes import Episode, Variation
from ddcbf_trainer.correction.objectives import Objective, sum_rate
from ddcbf_trainer.correction.rollout import Call, Rollout
from ddcbf_trainer.correction.views import ROUNDS, View, view_of
from ddcbf_trainer.runs.run import rank
from ddcbf_trainer.runs.training import Task, Training
from ddcbf_trainer.runs.windows import Span

# Gradients flow back through this many rounds, and the objective counts in the last of them. On a
# snapshot the first rounds decide who stays on, so a short view would only hurry the prices.
_SNAPSHOT_ROUNDS, _MOVING_ROUNDS, _COUNTED_ROUNDS = 12, 8, 4
# These were tuned on Rayleigh cells of two-port users, and on the 5G preset with `--radio field`.
_ROUNDS, _FEWEST_STEPS, _MOST_STEPS = 24, 4, 30  # of a training; of a round, with two episodes each
_STRIDE = 0.3  # the root mean square of a target's step, in a round at the full learning rate
_LEAST_SLOPE = 0.04  # of a user's share of the objective; a gentler one gives a shorter step
_LONGEST = 5.0  # times `_STRIDE`, for one output
# The gradient does not see layers being switched off, or what follows many rounds later. So in
# every second episode plain pricing plays too. If it is ahead by `_CLEAR_LOSS`, the targets go back
# to it by the share `_RETREAT`. That is how the network learns to give way where it cannot win.
_RETREAT, _CLEAR_LOSS = 0.6, 0.005
# A user that is switched off has no gradient. Where the objective may care for it, it is given one,
# as if it would gain this many bit/s/Hz from a priority that is e times higher.
_REVIVAL = 0.05
_FITS, _MIXED, _SAMPLED_USERS = 20, 6, 300  # for each step; episodes in a fit; of each
_MOST_COUNTED = 0.1  # of one varied episode's gain, which is 1 or more where pricing oscillates
_STEPS_A_DROP = 24  # of a dataset, after which other stretches of its drops are tracked
_KEPT_BYTES = 4 << 30  # of views
_VARIED_CHECKS = 40  # episodes
# The radios that `--vary` draws for users that move, and how often. Most labs have the first.
_RADIOS = {
    Conditions.of_radio("field", sounding_period=4): 0.4,
    Conditions.of_radio("ideal", sounding_period=4): 0.18,
    Conditions.of_radio("ideal", sounding_period=8): 0.18,
    Conditions.of_radio("lab", sounding_period=4): 0.14,
    Conditions(): 0.1,
}
_PAPER_RADIOS = {
    Conditions(): 0.4,
    Conditions(churn=0.3): 0.1,
    Conditions(csi_age=1, csi_error_db=14): 0.5,
}


def _kind(spans: list[Span], moving: int) -> list[Span]:
    """Snapshots and moving users get as many episodes, however many drops each kind has."""
    return [span for span in spans if (len(span.slots) > 1) == moving] or spans


class CorrectorTraining(Training):
    """The stations track with the `predictor`, which stays as it is."""

    part, unit = "corrector", "times pricing's objective"

    def __init__(
        self, network: nn.Module, task: Task, objective: Objective, predictor: Predictor | None
    ) -> None:
        super().__init__(network, task)
        self._objective, self._predictor = objective, predictor
        self._views: dict[tuple[Span, Conditions], tuple[int, View | None]] = {}
        self._too_short: set[Path] = set()
        self._checks: list[tuple[Episode, float]] = []  # each with pricing's objective

    def _view(self, span: Span, conditions: Conditions, variant: int) -> View | None:
        """A view follows from its arguments alone, so keeping it changes nothing."""
        views, key = self._views, (span, conditions)
        if key not in views or views[key][0] != variant:
            if sum(view.size_bytes for _, view in views.values() if view) > _KEPT_BYTES:
                del views[next(iter(views))]
            rng = np.random.default_rng([self.task.settings.seed, span.drop, variant])
            views[key] = variant, view_of(span, conditions, self._predictor, rng)
        return views[key][1]

    def _drawn(self, spans: list[Span], step: int, rng: np.random.Generator) -> Episode:
        settings, first = self.task.settings, spans[rng.integers(len(spans))]
        siblings = [span for span in spans if span.dataset is first.dataset]
        conditions, moves = settings.conditions, len(first.slots) > 1
        variant = step // (_STEPS_A_DROP * len(siblings)) if moves else 0
        if settings.vary and moves and not first.dataset.header.is_measured:
            radios = _RADIOS if first.dataset[first.drop].subbands > 1 else _PAPER_RADIOS
            index = rng.choice(len(radios), p=list(radios.values()))
            # Tracking takes longer than training, so each radio has every second drop.
            conditions, siblings = list(radios)[index], siblings[index % 2 :: 2] or siblings
            first, variant = siblings[rng.integers(len(siblings))], variant // len(radios)
        if not (view := self._view(first, conditions, variant)):
            self._too_short.add(first.dataset.path)
            others = [it for it in self.task.training if it.dataset.path not in self._too_short]
            require(others, f"the drops of {first.dataset.path} end before their first CSI comes")
            return self._drawn(others, step, rng)
        variation = Variation()
        if settings.vary:
            variation = episodes.draw_variation(view, first.is_rayleigh, rng)
        elif self._objective is sum_rate and rng.random() < 0.3:
            # An actor that had seen only full buffers would serve a scheduler badly.
            variation = episodes.draw_traffic(rng)
        more = rng.integers(len(siblings), size=episodes.batch_size(view, variation) - 1)
        views = [
            view,
            *filter(None, (self._view(siblings[it], conditions, variant) for it in more)),
        ]
        return episodes.episode_of(views, variation, self.task.device, rng)

    def _played(self, rollout: Rollout, episode: Episode, rounds: int) -> Tensor:
        """Returns each network's objective over the next rounds."""
        played = zip(*(rollout.step() for _ in range(rounds)))
        rates, powers = (torch.stack(each).mean(0) for each in played)
        if self._objective is not sum_rate:
            raised = rollout.emphasis / max(1, len(rollout.calls))
            rates = rates + _REVIVAL * (rates < _REVIVAL) * (raised - raised.detach())
        weighted, users = (
            rates if episode.fair else rates * episode.priority,
            episode.offered.any(0),
        )
        found = [
            self._objective(*(x[row, it] for x in (weighted, powers)))
            for row, it in enumerate(users)
            if it.any()
        ]
        return torch.stack(found) if found else rates.new_zeros(1)

    def _targets(self, step: int, moves: bool, pace: float) -> tuple[Call | None, float]:
        """Plays a fresh episode. Returns what the network should have said, and the objective."""
        rng = np.random.default_rng([self.task.settings.seed, step, rank(), moves])
        episode = self._drawn(_kind(self.task.training, moves), step, rng)
        moving = len(episode.h) > 1
        warm_up = int(rng.integers(2, ROUNDS - _MOVING_ROUNDS + 1)) * moving

        def values_of(rollout: Rollout) -> Tensor:
            with torch.no_grad():
                for _ in range(warm_up):
                    rollout.step()
            for _ in range((_MOVING_ROUNDS if moving else _SNAPSHOT_ROUNDS) - _COUNTED_ROUNDS):
                rollout.step()
            return self._played(rollout, episode, _COUNTED_ROUNDS)

        values = values_of(rollout := Rollout(episode, self.network))
        if not values.requires_grad:
            return None, 0.0
        # One percent is worth the same in every size of network.
        share = values.mean() / (size := values.detach().abs().mean() + 1e-2)
        with torch.no_grad():
            behind = (values_of(Rollout(episode, None)) - values).mean() / size if step % 2 else 0
        retreat = _RETREAT * min(max(float(behind) / _CLEAR_LOSS, 0), 1)
        outputs = [call.factors for call in rollout.calls]
        slope = torch.cat(torch.autograd.grad(share, outputs, materialize_grads=True)).nan_to_num()
        slope *= slope[..., 0].numel() / episode.h.shape[2]
        slope /= slope.square().mean().sqrt().clamp(min=_LEAST_SLOPE)
        said = Call._make(torch.cat(each).detach() for each in zip(*rollout.calls))
        change = _STRIDE * slope.clamp(-_LONGEST, _LONGEST) - retreat * said.factors
        found = said._replace(factors=said.factors + pace * change)
        if self._objective is sum_rate:  # for which the allocation already finds the best power
            found.factors[..., Factor.BACK_OFF] = 0
        usable = all(each.isfinite().all() for each in found)
        return found if usable else None, float(values.detach().mean())

    def _fit(self, targets: list[Call], count: int, learning_rate: float) -> None:
        """Takes `count` steps of least squares, at a rate that rises and falls."""
        rng = np.random.default_rng([self.task.settings.seed, self.progress.step, rank()])
        for done in range(count):
            self.network.zero_grad()
            for index in rng.integers(len(targets), size=_MIXED) if targets else []:
                stations, users = targets[index].features.shape[:2]
                some = rng.integers(stations, size=max(2, _SAMPLED_USERS // users))
                features, overlap, wanted = (each[some] for each in targets[index])
                (self.network(features, overlap) - wanted).square().mean().backward()
            gradients = [
                torch.zeros_like(it) if it.grad is None else it.grad for it in self.parameters
            ]
            self.descend(
                gradients, learning_rate * min(1, (done + 1) / 10, 1.5 * (1 - done / count))
            )

    def train_round(self) -> float:
        settings, first = self.task.settings, self.progress.step
        count = min(max(-(-settings.steps // _ROUNDS), _FEWEST_STEPS), _MOST_STEPS)
        steps = range(first, min(first + count, settings.steps))
        pace = min(1, 1.5 * (1 - first / settings.steps))
        played = [self._targets(step, moves, pace) for step in steps for moves in (False, True)]
        targets = [each for each, _ in played if each]
        self._fit(targets, _FITS * len(steps), settings.learning_rate * min(1, pace + 0.2))
        self.progress.step = steps.stop
        return -statistics.fmean(value for _, value in played)

    def _held_out_episodes(self) -> Iterator[Episode]:
        spans, settings, rng = self.task.held_out, self.task.settings, np.random.default_rng(0)
        if settings.vary:
            count = min(_VARIED_CHECKS, settings.steps)
            yield from (self._drawn(_kind(spans, n % 2), 0, rng) for n in range(count))
            return
        by_size: dict[tuple[int, ...], list[View]] = {}
        for span in spans:
            for variant in range(3 if len(span.slots) > 3 * ROUNDS else 1):
                if view := self._view(span, settings.conditions, variant):
                    by_size.setdefault(view.truth.shape, []).append(view)
        for views in by_size.values():
            yield episodes.episode_of(views, Variation(), self.task.device, rng)

    @torch.no_grad()
    def _settled(self, episode: Episode, network: nn.Module | None) -> float:
        rollout, counted = Rollout(episode, network), ROUNDS // 2 if len(episode.h) > 1 else 2
        for _ in range(ROUNDS - counted if len(episode.h) > 1 else SETTLING_SLOTS - 1):
            rollout.step()
        return float(self._played(rollout, episode, counted).mean())

    def gains(self) -> list[float]:
        """Returns what the network gains over pricing in each held-out episode, as a share."""
        if not self._checks:
            self._checks = [(it, self._settled(it, None)) for it in self._held_out_episodes()]
        return [
            (self._settled(it, self.network) - base) / (abs(base) + 1e-2)
            for it, base in self._checks
        ]

    def check(self) -> float | None:
        most = _MOST_COUNTED if self.task.settings.vary else math.inf
        gains = [min(most, each) for each in self.gains()]
        return 1 + statistics.fmean(gains) if gains else None
