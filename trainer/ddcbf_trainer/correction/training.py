"""Trains the corrector by backpropagating an objective through the solves, prices and messages."""

import statistics
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.support.errors import require
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import SETTLING_SLOTS
from ddcbf_trainer.correction import episodes
from ddcbf_trainer.correction.episodes import Episode, Variation
from ddcbf_trainer.correction.objectives import Objective, sum_rate
from ddcbf_trainer.correction.rollout import Rollout
from ddcbf_trainer.correction.views import ROUNDS, View, view_of
from ddcbf_trainer.runs.run import rank
from ddcbf_trainer.runs.training import Task, Training
from ddcbf_trainer.runs.windows import Span

# Gradients flow back through this many rounds, and the objective counts in the last of them. On a
# snapshot the first rounds decide who stays on, so a short view would only hurry the prices.
_SNAPSHOT_ROUNDS, _MOVING_ROUNDS, _COUNTED_ROUNDS = 12, 6, 4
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
    Conditions(): 0.65,
    Conditions(churn=0.3): 0.1,
    Conditions(csi_age=1, csi_error_db=14): 0.25,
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
        view = self._view(first, conditions, variant)
        require(view, f"the drops of {first.dataset.path} end before their first CSI comes")
        assert view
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

    def train_round(self) -> float:
        """Takes one step, on two fresh episodes."""
        step, spans, values = self.progress.step, self.task.training, []
        for moves in (False, True):
            rng = np.random.default_rng([self.task.settings.seed, step, rank(), moves])
            rollout = Rollout(episode := self._drawn(_kind(spans, moves), step, rng), self.network)
            rounds = _MOVING_ROUNDS if len(episode.h) > 1 else _SNAPSHOT_ROUNDS
            with torch.no_grad():
                for _ in range(rng.integers(2, ROUNDS // 2) if len(episode.h) > 1 else 0):
                    rollout.step()
            for _ in range(rounds - _COUNTED_ROUNDS):
                rollout.step()
            values.append(self._played(rollout, episode, _COUNTED_ROUNDS))
        # One percent is worth the same in every size of network.
        self.step_on([-it.mean() / (it.detach().abs().mean() + 1e-2) for it in values])
        return -statistics.fmean(float(each.detach().mean()) for each in values)

    def _held_out_episodes(self) -> Iterator[Episode]:
        spans, settings, rng = self.task.held_out, self.task.settings, np.random.default_rng(0)
        if settings.vary:
            yield from (self._drawn(_kind(spans, n % 2), 0, rng) for n in range(_VARIED_CHECKS))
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
        return 1 + statistics.fmean(gains) if (gains := self.gains()) else None
