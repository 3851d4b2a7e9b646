"""The paper's Algorithm 2: DDPG at every station, learning slot by slot as the channels play."""

import copy
import itertools
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_simulator.game.paper_game import PaperGame
from ddcbf_trainer.ddpg.networks import Actors, Critics
from ddcbf_trainer.runs.checkpoint import Checkpoint, optimiser_tensors, prefixed, save_checkpoint
from ddcbf_trainer.runs.windows import Span

_CHECKPOINT_EVERY_S = 60.0
_SEEDING = threading.Lock()  # torch's seed is global, and a Dask worker may have several threads


@dataclass(frozen=True)
class DdpgSettings:
    """The defaults are the paper's."""

    steps: int = 10_000  # slots
    seed: int = 0
    memory: int = 2000
    batch: int = 256
    actor_learning_rate: float = 5e-6
    critic_learning_rate: float = 5e-5
    soft_update: float = 0.01
    discount: float = 0.5
    noise: float = 0.6
    noise_decay: float = 0.001
    least_noise: float = 0.01
    bfloat16: bool = False  # hidden layers' products; twice as fast where the CPU has it

    def noise_at(self, step: int) -> float:
        return max(self.least_noise, self.noise * (1 + self.noise_decay) ** (self.batch - step))


def channels_of(span: Span, skip: int = 0) -> Iterator[tuple[bool, np.ndarray]]:
    """Each slot's channels [N, N K, M] on the first subband, and whether it starts the span."""
    drop = span.dataset[span.drop]
    for block in drop.blocks():
        slots = range(max(block.start, span.slots.start + skip), min(block.stop, span.slots.stop))
        if slots:
            h = drop.channels(slice(slots.start, slots.stop))[:, 0].astype(complex)
            yield from zip((t == span.slots.start for t in slots), h * span.dataset.scale)


def _endless(spans: Sequence[Span], skip: int) -> Iterator[tuple[bool, np.ndarray]]:
    for span in itertools.cycle(spans):
        if skip < len(span.slots):
            yield from channels_of(span, skip)
        skip = max(0, skip - len(span.slots))


class DdpgTraining:
    """Tensors are [copy, item, ...]: a copy for each station, or one for a joint strategy."""

    def __init__(
        self, spans: Sequence[Span], design: Design, settings: DdpgSettings, device: torch.device
    ) -> None:
        self._spans, self._settings, self._device = spans, settings, device
        self.game, self.sum_rates = PaperGame(design), list[float]()
        self._copies = copies = design.stations if design.strategy == "separate" else 1
        self._items = design.stations if design.strategy == "shared" else 1  # stored in a slot
        joined = design.stations if design.strategy == "single" else 1
        state_size, action_size = joined * design.state_size, joined * design.action_size
        with _SEEDING:
            torch.manual_seed(settings.seed)
            self.actors = Actors(copies, state_size, action_size).to(device)
            self._critics = Critics(copies, state_size, action_size).to(device)
        self._online = torch.nn.ModuleDict({"actors": self.actors, "critics": self._critics})
        self._target = copy.deepcopy(self._online).requires_grad_(False)
        self._optimiser = torch.optim.Adam(
            [
                {"params": self.actors.parameters(), "lr": settings.actor_learning_rate},
                {"params": self._critics.parameters(), "lr": settings.critic_learning_rate},
            ],
            fused=True,
        )
        precision = torch.bfloat16 if settings.bfloat16 else torch.float32
        sizes = {"state": state_size, "action": action_size, "reward": 1, "next": state_size}
        self._replay = {
            name: torch.zeros(
                (copies, settings.memory * self._items, size),
                dtype=precision if name in ("state", "next") else torch.float32,
                device=device,
            )
            for name, size in sizes.items()
        }
        self._stored = 0
        self._pending: dict[str, torch.Tensor] = {}  # the last slot's state, action and reward

    def run(self, path: Path, provenance: dict[str, Any], label: str | None = "fit") -> None:
        """Plays up to the last step, keeping a checkpoint at `path`."""
        done, steps, saved_at = len(self.sum_rates), self._settings.steps, time.monotonic()
        with tqdm(None, label, steps, initial=done, disable=None if label else True) as bar:
            for step, (first, h) in zip(range(done, steps), _endless(self._spans, done)):
                if first:
                    self.game.reset()
                    self._pending = {}
                self._play_slot(step, h)
                bar.update()
                if label and step % 500 == 499:
                    rate = np.mean(self.sum_rates[-500:])
                    bar.write(f"slot {step + 1}/{steps}: {rate:.2f} bit/s/Hz", sys.stderr)
                if time.monotonic() - saved_at > _CHECKPOINT_EVERY_S:
                    save_checkpoint(path, self.checkpoint(provenance))
                    saved_at = time.monotonic()

    def _play_slot(self, step: int, h: np.ndarray) -> None:
        settings, design = self._settings, self.game.design
        rng = np.random.default_rng([settings.seed, step])
        state = self._stacked(self.game.states(h))
        if self._pending:
            self._remember(self._pending | {"next": state})
        if step < settings.batch:
            action = rng.random((design.stations, design.action_size))
        else:
            action = self.decide(state)
            action = np.clip(action + rng.normal(0, settings.noise_at(step), action.shape), 0, 1)
        reward = self.game.step(h, action)
        self.sum_rates.append(float(self.game.past.rates.sum()))
        if design.strategy == "single":
            reward = np.array(self.sum_rates[-1:])
        self._pending = {
            "state": state,
            "action": self._stacked(action),
            "reward": self._stacked(reward),
        }
        if step >= settings.batch and self._stored:
            self._learn(rng)

    def _stacked(self, by_station: np.ndarray) -> torch.Tensor:
        shaped = by_station.reshape(self._copies, self._items, -1)
        return torch.as_tensor(shaped, dtype=torch.float32, device=self._device)

    @torch.no_grad()
    def decide(self, state: torch.Tensor) -> np.ndarray:
        """[N, action], without exploration."""
        return self.actors(state).reshape(self.game.design.stations, -1).cpu().numpy()

    def _remember(self, experience: dict[str, torch.Tensor]) -> None:
        """First in, first out."""
        place = self._stored % (self._settings.memory * self._items)
        for name, values in experience.items():
            self._replay[name][:, place : place + self._items] = values
        self._stored += self._items

    def _learn(self, rng: np.random.Generator) -> None:
        settings, capacity = self._settings, self._replay["state"].shape[1]
        filled = min(self._stored, capacity)
        picks = rng.integers(filled, size=(self._copies, settings.batch))
        rows = torch.as_tensor(
            picks + capacity * np.arange(self._copies)[:, None], device=self._device
        )
        state, action, reward, following = (
            values.flatten(0, 1).index_select(0, rows.ravel()).unflatten(0, rows.shape)
            for values in self._replay.values()
        )
        # At the paper's learning rate a critic cannot reach values in the tens within the run.
        recent = self._replay["reward"][:, :filled]
        reward = (reward - recent.mean(1, keepdim=True)) / (
            recent.std(1, keepdim=True, correction=0) + 1e-3
        )
        with torch.no_grad():
            target_critics: Any = self._target["critics"]
            ahead = target_critics(
                target_critics.first(following), self._target["actors"](following)
            )
        seen = self._critics.first(state)
        critic_loss = (self._critics(seen, action) - (reward + settings.discount * ahead)).square()
        actor_loss = -self._critics(seen.detach(), self.actors(state), frozen=True)
        self._optimiser.zero_grad()
        (critic_loss + actor_loss).mean(1).sum().backward()
        self._optimiser.step()
        with torch.no_grad():
            for target, online in zip(self._target.parameters(), self._online.parameters()):
                target.lerp_(online, settings.soft_update)

    def held_out_rate(self, spans: Sequence[Span], *, max_slnr: bool = False) -> float:
        """The mean sum rate without exploration or learning."""
        design, rates = self.game.design, []
        game, plain = PaperGame(design), design.max_slnr_action()
        for span in spans:
            game.reset()
            for _, h in itertools.islice(channels_of(span), 500):
                game.step(h, plain if max_slnr else self.decide(self._stacked(game.states(h))))
                rates.append(game.past.rates.sum())
        return float(np.mean(rates))

    def checkpoint(self, provenance: dict[str, Any], **progress: float) -> Checkpoint:
        tensors = prefixed("online", self._online.state_dict())
        tensors |= prefixed("target", self._target.state_dict())
        tensors |= optimiser_tensors("adam", self._optimiser) | prefixed("pending", self._pending)
        tensors |= prefixed(
            "replay", {k: v[:, : self._stored].float() for k, v in self._replay.items()}
        )
        tensors |= prefixed("past", {k: torch.tensor(v) for k, v in asdict(self.game.past).items()})
        tensors["sum_rates"] = torch.tensor(self.sum_rates, dtype=torch.float64)
        progress |= {"step": len(self.sum_rates), "stored": self._stored}
        return Checkpoint(provenance, progress, tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._online.load_state_dict(checkpoint.group("online"))
        self._target.load_state_dict(checkpoint.group("target"))
        checkpoint.restore_optimiser("adam", self._optimiser)
        self._pending = {k: v.to(self._device) for k, v in checkpoint.group("pending").items()}
        for name, values in checkpoint.group("replay").items():
            self._replay[name][:, : values.shape[1]] = values
        self.game.past = Past(**{k: v.numpy() for k, v in checkpoint.group("past").items()})
        self.sum_rates = checkpoint.tensors["sum_rates"].tolist()
        self._stored = checkpoint.progress["stored"]
