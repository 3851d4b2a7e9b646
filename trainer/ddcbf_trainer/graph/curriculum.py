"""Which episodes a fit plays, and in which of the two ways."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.graph import variation
from ddcbf_trainer.graph.episodes import draw_episode, held_out_episode
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.graph.rollout import Rollout
from ddcbf_trainer.graph.tracked import (
    SETTLING_SLOTS,
    TrackedEpisode,
    TrackedRollout,
    tracked_episode,
)
from ddcbf_trainer.runs.windows import Span

_MOST_TRACKED = 96  # episodes, each of which is costly to make and so is played many times
_STOCK_BYTES = 1 << 30  # those beyond it are made again each time
_TRACKED_SHARE, _INCIDENTAL_SHARE = 0.33, 0.06  # with --vary, and on an ideal radio
_LONGEST_DRAWN_AGE = 4


class Curriculum:
    def __init__(
        self,
        spans: Sequence[Span],
        conditions: Conditions,
        vary: bool,
        seed: int,
        device: torch.device,
    ) -> None:
        self._conditions, self._vary, self._seed, self._device = conditions, vary, seed, device
        self._plain = [span for span in spans if _is_plain(span, conditions)]
        self._layered = [span for span in spans if not _is_plain(span, conditions)]
        self._long = [span for span in self._plain if len(span.slots) > _LONGEST_DRAWN_AGE]
        # An actor that had only seen an ideal radio would ignore the protocol's optional keys.
        self._ideal = conditions == Conditions()
        self._stock: dict[int, TrackedEpisode] = {}
        self._held_out: dict[int, TrackedEpisode] = {}

    def draw(
        self, actor: GraphActor, step: int, rng: np.random.Generator
    ) -> Rollout | TrackedRollout:
        share = len(self._layered) / (len(self._layered) + len(self._plain))
        if self._long and self._ideal:
            share = max(share, _TRACKED_SHARE if self._vary else _INCIDENTAL_SHARE)
        if rng.random() >= share:
            varied = self._vary or (self._ideal and rng.random() < 0.5)
            conditions = variation.draw_requests(rng) if varied else self._conditions
            return Rollout(
                draw_episode(self._plain, conditions, self._vary, rng), actor, self._device
            )
        # The stock of episodes grows with the step alone, so a resumed run repeats an unbroken one.
        episode = self._tracked(int(rng.integers(min(_MOST_TRACKED, 3 + int(step * share / 4)))))
        settling = int(rng.integers(SETTLING_SLOTS + 1)) if rng.random() < 0.25 else SETTLING_SLOTS
        return TrackedRollout(episode, actor, self._device, settling, rng)

    def held_out(
        self, span: Span, index: int, actor: GraphActor | None
    ) -> Rollout | TrackedRollout:
        """The recorded network itself, under the fit's conditions."""
        rng = np.random.default_rng(index)
        if _is_plain(span, self._conditions):
            return Rollout(held_out_episode(span, self._conditions, rng), actor, self._device)
        if index not in self._held_out:
            conditions = self._conditions if not self._vary else Conditions(soundings=True)
            self._held_out[index] = tracked_episode(span, conditions, rng)
        rng = np.random.default_rng(index)
        return TrackedRollout(self._held_out[index], actor, self._device, SETTLING_SLOTS, rng)

    def _tracked(self, number: int) -> TrackedEpisode:
        episode = self._stock.get(number) or self._make_tracked(number)
        if sum(each.size_bytes for each in self._stock.values()) < _STOCK_BYTES:
            self._stock[number] = episode
        return episode

    def _make_tracked(self, number: int) -> TrackedEpisode:
        rng, conditions = np.random.default_rng([self._seed, number]), self._conditions
        plain = self._ideal and self._long and (not self._layered or rng.random() < 0.2)
        spans = self._long if plain else self._layered
        span = spans[int(rng.integers(len(spans)))]
        if plain or self._vary:
            conditions = variation.draw_requests(rng)
            if len(span.slots) > _LONGEST_DRAWN_AGE:
                conditions = variation.draw_measuring(
                    conditions, not plain or rng.random() < 0.3, rng
                )
        elif self._ideal and rng.random() < 0.5:
            conditions = variation.draw_requests(rng)
        if plain:  # the strongest links are enough to learn from, and much quicker to track
            conditions = replace(conditions, heard=16)
        return tracked_episode(span, conditions, rng)


def _is_plain(span: Span, conditions: Conditions) -> bool:
    """Whether it is the paper's problem: exact CSI, one port, Shannon's rate."""
    model = rate_model_named(conditions.rate_model or span.dataset.header.rate_model)
    simple = conditions.exact_csi and not conditions.max_layers and model is SHANNON
    return simple and span.dataset[span.drop].ports == 1
