"""What each recipe remembers of a slot, and how it learns from a batch.

Tensors are [copy, item, ...]: a copy for each station, or one for a joint strategy.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_simulator.game import paper_game
from ddcbf_trainer.ddpg.networks import Actors, Critics
from ddcbf_trainer.ddpg.settings import DdpgSettings
from ddcbf_trainer.ddpg.user_networks import UserActors, UserNetwork

Batch = dict[str, Tensor]

_SLOWING_SLOTS = 4000  # after which the learning rates have halved
_AVERAGED_EVERY = 10  # updates


@dataclass(frozen=True)
class Played:
    """One slot. The arrays have a row for each station."""

    h: np.ndarray
    intended: np.ndarray  # the action before exploration
    action: np.ndarray
    reward: np.ndarray
    outcome: Past


class Learner:
    """`online` and `target` each have "actors", and perhaps "critics"."""

    looks_ahead = False  # whether an experience needs the next state
    weight_decay = 0.0

    def __init__(self, design: Design, settings: DdpgSettings, **networks: nn.Module) -> None:
        self.design, self.settings, self.online = design, settings, nn.ModuleDict(networks)
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        rates = settings.actor_learning_rate, settings.critic_learning_rate
        groups = [
            {"params": network.parameters(), "lr": rate}
            for network, rate in zip(networks.values(), rates)
        ]
        self.optimiser = torch.optim.AdamW(groups, weight_decay=self.weight_decay, fused=True)

    def experience(self, played: Played) -> dict[str, np.ndarray]:
        """What each station remembers beside its state."""
        raise NotImplementedError

    def learn(self, batch: Batch, memory: Batch, step: int) -> None:
        raise NotImplementedError

    def _descend(self, loss: Tensor) -> None:
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()

    @torch.no_grad()
    def _follow(self, share: float) -> None:
        for target, online in zip(self.target.parameters(), self.online.parameters()):
            target.lerp_(online, share)


def actors_for(design: Design) -> Actors | UserActors:
    return UserActors(design) if design.by_user else Actors(design)


class Paper(Learner):
    """The paper's Algorithm 2."""

    looks_ahead = True

    def __init__(self, design: Design, settings: DdpgSettings) -> None:
        self._actors, self._critics = Actors(design), Critics(design)
        super().__init__(design, settings, actors=self._actors, critics=self._critics)

    def experience(self, played: Played) -> dict[str, np.ndarray]:
        joint = self.design.strategy == "single"
        reward = np.array([played.outcome.rates.sum()]) if joint else played.reward
        return {"action": played.action, "reward": reward}

    def learn(self, batch: Batch, memory: Batch, step: int) -> None:
        # At the paper's learning rate a critic cannot reach values in the tens within the run.
        spread, usual = torch.std_mean(memory["reward"], 1, keepdim=True, correction=0)
        reward, later = (batch["reward"] - usual) / (spread + 1e-3), batch["next"]
        with torch.no_grad():
            critics: Any = self.target["critics"]
            ahead = critics(critics.first(later), self.target["actors"](later))
        seen, wanted = self._critics.first(batch["state"]), reward + self.settings.discount * ahead
        critic_loss = (self._critics(seen, batch["action"]) - wanted).square()
        actor_loss = -self._critics(seen.detach(), self._actors(batch["state"]), frozen=True)
        self._descend((critic_loss + actor_loss).mean(1).sum())
        self._follow(self.settings.soft_update)


class _Myopic(Learner):
    """What `tuned` and `exact` share. Actions do not change channels, so neither looks ahead."""

    weight_decay = 0.1

    def __init__(self, design: Design, settings: DdpgSettings, **others: nn.Module) -> None:
        super().__init__(design, settings, actors=actors_for(design), **others)
        self._rates = [group["lr"] for group in self.optimiser.param_groups]

    def learn(self, batch: Batch, memory: Batch, step: int) -> None:
        done = step - self.settings.batch
        for group, rate in zip(self.optimiser.param_groups, self._rates):
            group["lr"] = rate * min(1, (1 + done) / 200) / (1 + done / _SLOWING_SLOTS)
        self._descend(self._loss(batch["state"], batch))
        if step % _AVERAGED_EVERY == 0:
            self._follow(_AVERAGED_EVERY * self.settings.soft_update)

    def _loss(self, state: Tensor, batch: Batch) -> Tensor:
        raise NotImplementedError


class Exact(_Myopic):
    """Follows the gradient of each station's own reward, through its own solve."""

    def experience(self, played: Played) -> dict[str, np.ndarray]:
        # Only the users' inner products matter, so more antennas than users can be dropped.
        h = np.ascontiguousarray(np.asarray(np.linalg.qr(played.h.mT, "r")).mT)
        return {
            "station": np.arange(len(h)),
            "h": h.view(float),
            "signal": np.tile(played.outcome.signal, (len(h), 1)),
            "rest": paper_game.rest_without(played.outcome),
        }

    def _loss(self, state: Tensor, batch: Batch) -> Tensor:
        design, stations = self.design, batch["station"].ravel().long().cpu().numpy()
        signal, rest = (
            batch[name].reshape(len(stations), -1).double() for name in ("signal", "rest")
        )
        h = torch.view_as_complex(batch["h"].double().reshape(*signal.shape, -1, 2))
        actions = self.online["actors"](state).reshape(len(stations), -1)
        return -paper_game.replayed_terms(design, stations, h, signal, rest, actions).sum()


class Tuned(_Myopic):
    """A critic learns what exploration changed in each term of the reward.

    Fading would swamp that, so a station remembers each term less what it would have been without
    the noise. From the state, the critic gives the coefficients of a few features of the action.
    """

    # An actor follows any slope at full speed, so slopes within the critic's noise must not count.
    _DEAD_BAND = 0.01

    def __init__(self, design: Design, settings: DdpgSettings) -> None:
        self._critics = UserNetwork(design, 7)
        super().__init__(design, settings, critics=self._critics)

    def experience(self, played: Played) -> dict[str, np.ndarray]:
        design, outcome, stations = self.design, played.outcome, np.arange(len(played.h))
        own, rest = paper_game.own_users(design), paper_game.rest_without(outcome)
        terms = paper_game.reward_terms(design, own, outcome.signal, outcome.leakage, rest)
        baseline = paper_game.replayed_terms(
            design, stations, played.h, outcome.signal, rest, played.intended
        )
        return {
            "intended": played.intended,
            "action": played.action,
            "own": own,
            "gain": terms - baseline,
        }

    def _values(self, coefficients: Tensor, action: Tensor, own: Tensor) -> Tensor:
        """[n, 1 + N K], up to a constant: the own users' rates, then each other user's term."""
        k, users = self.design.users, own.shape[1]
        weight, power = (k * x.float() for x in self.design.decode(action.reshape(len(own), -1)))
        decades, level = weight.log10(), torch.log(power + 0.03)
        slope, bend, harm = coefficients[:, : 3 * users].unflatten(1, (3, users)).unbind(1)
        by_power = coefficients[:, 3 * users :].unflatten(1, (2, 2 * k))
        rate, spread = (by_power @ torch.cat([power, level], 1)[..., None]).unbind(1)
        # An untrained critic takes a rate to rise with the log of its power.
        rate = rate + 1.4 * level.sum(1, keepdim=True)
        rate = rate + (decades * (slope - 0.3 * decades * bend.abs())).sum(1, keepdim=True)
        return torch.cat([rate, (1 - own) * (harm * decades + spread / users)], 1)

    def _loss(self, state: Tensor, batch: Batch) -> Tensor:
        users = self.design.stations * self.design.users
        actors: Any = self.online["actors"]
        own, gain = (batch[name].reshape(-1, users) for name in ("own", "gain"))
        everyone, served = self._critics.outputs(state)
        coefficients = torch.cat(
            [x.mT.reshape(len(own), -1) for x in (everyone[..., :3], served[..., 3:])], 1
        )
        tried, usual = (
            self._values(coefficients, batch[name], own) for name in ("action", "intended")
        )
        wanted = torch.cat([(gain * own).sum(1, keepdim=True), gain * (1 - own)], 1)
        moves = actors.moves(state)
        return (
            (tried - usual - wanted).square().sum()
            - self._values(coefficients.detach(), actors.action(moves), own).sum()
            + self._DEAD_BAND * moves.abs().sum()
        )


LEARNERS = {"paper": Paper, "tuned": Tuned, "exact": Exact}
