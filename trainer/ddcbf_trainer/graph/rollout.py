"""Plays an episode of exact CSI in closed loop with torch, to differentiate the sum rate.

It mirrors what `Station` objects do with messages; a test holds the two equal.
"""

from collections import deque

import torch
from torch import Tensor

from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import HOLD_ROUNDS, MAX_MESSAGE_AGE, Entry, antenna_budget
from ddcbf_trainer.graph.episodes import Episode
from ddcbf_trainer.graph.network import GraphActor, actor_inputs


class Rollout:
    """Call `step` once a slot. Without an actor the stations use max-SLNR."""

    def __init__(self, episode: Episode, actor: GraphActor | None, device: torch.device) -> None:
        self._episode, self._actor, self._device, self._slot = episode, actor, device, 0
        self._heard = self._tensor(episode.heard)
        # Past messages, newest first, each [network, bs, user, column]: `Entry`, then a one.
        self._sent: deque[Tensor] = deque(maxlen=MAX_MESSAGE_AGE)

    def _tensor(self, array: object, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(array, dtype=dtype, device=self._device)

    def detach(self) -> None:
        """Ends backpropagation at this slot."""
        self._sent = deque((sent.detach() for sent in self._sent), maxlen=MAX_MESSAGE_AGE)

    def step(self) -> Tensor:
        """The next slot's weighted sum rate, [network], in bit/s/Hz."""
        episode, slot = self._episode, self._slot
        csi = self._tensor(episode.csi[slot], torch.complex128)
        select = self._tensor(episode.select[slot], torch.complex128)
        serve = select.real.sum(-2)
        user_weight = self._tensor(episode.weights, torch.float32)
        weight = user_weight[:, self._heard] * serve.float()
        if self._actor is None:
            w = algebra.max_slnr(csi, select)
            if episode.antenna_limit is not None:
                w = algebra.scale_to_antenna_limit(w, episode.antenna_limit)
        else:
            action = self._act(self._actor, csi, select, weight)
            w = algebra.structured_beams(csi, select, *action, episode.antenna_limit)

        signal, interference = algebra.delivered(csi, select, w)
        spent = algebra.power(w).sum((-2, -1))[..., None]
        self._publish(signal, interference, weight, serve)
        if episode.truth is not None:
            truth = self._tensor(episode.truth[slot], torch.complex128)
            signal, interference = algebra.delivered(truth, select, w)
        signal, interference = (
            self._by_user(torch.stack([signal, interference], -1)).sum(1).unbind(-1)
        )
        interference = interference + (spent * self._tensor(episode.unheard_gain)).sum(1)
        self._slot += 1
        return (user_weight * torch.log2(1 + signal / (1 + interference))).sum(-1)

    def _act(
        self, actor: GraphActor, csi: Tensor, select: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        serve, antennas = select.real.sum(-2).float(), csi.shape[-1]
        beams = serve.sum(-1).clamp(min=1)
        ones = torch.ones_like(serve)
        now = [serve, weight, ones * beams[..., None], ones * antennas]
        now.append(ones * antenna_budget(self._episode.antenna_limit, antennas))
        context = torch.cat([self._pooled(), torch.stack(now, -1)], -1)
        inputs = actor_inputs(*(x.flatten(0, 1) for x in (csi, 0 * serve, context)))
        leakage_weight, share = (x.reshape(serve.shape).double() for x in actor(inputs))
        return leakage_weight, (select.real * share[..., None, :]).sum(-1)

    def _by_user(self, by_row: Tensor) -> Tensor:
        """[network, bs, user, column] from [network, bs, row, column]."""
        if by_row.shape[2] == self._episode.users:
            return by_row
        blank = by_row.new_zeros(*by_row.shape[:2], self._episode.users, by_row.shape[-1])
        return blank.scatter(2, self._heard[None, ..., None].expand_as(by_row), by_row)

    def _pooled(self) -> Tensor:
        """The first eight `Context` columns, [network, bs, row, 8]."""
        age = self._tensor(self._episode.message_age[self._slot])
        networks, stations, _ = age.shape
        shape = (networks, stations, self._episode.users, len(Entry) + 1)
        others = own = torch.zeros(shape, device=self._device)
        for late, sent in enumerate(self._sent):
            used = age == late + 1
            if late and not used.any():
                continue
            column = list(sent.unbind(-1))
            column[Entry.AGE] = (column[Entry.AGE] + late) * column[Entry.SERVED]
            entries = torch.stack(column, -1)
            others = others + (used.float() @ entries.flatten(2)).reshape(shape)
            own = own if late else entries
        shared = own.new_tensor([1, 0, 1, 1, 1, 0])
        pooled = torch.cat([others + own * shared, own[..., [Entry.INTERFERENCE, -1]]], -1)
        return pooled[:, torch.arange(stations, device=self._device)[:, None], self._heard]

    def _publish(self, signal: Tensor, interference: Tensor, weight: Tensor, serve: Tensor) -> None:
        present = self._tensor(self._episode.present[self._slot], torch.float32)
        columns = [signal, interference, weight, serve, torch.zeros_like(serve), present]
        fresh = self._by_user(torch.stack([x.float() for x in columns], -1) * present[..., None])
        if self._sent:
            past = self._sent[0]
            paused = (fresh[..., -1] == 0) | (past[..., Entry.SERVED] > fresh[..., Entry.SERVED])
            held = paused & (past[..., -1] > 0) & (past[..., Entry.AGE] < HOLD_ROUNDS)
            older = past + past.new_tensor([0, 0, 0, 0, 1, 0])
            fresh = torch.where(held[..., None], older, fresh)
        self._sent.appendleft(fresh)
