"""The paper's setting: every station learns slot by slot, as the channels play."""

import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_simulator.game.paper_game import PaperGame
from ddcbf_simulator.radio.playback import SETTLING_SLOTS
from ddcbf_trainer.ddpg.learners import LEARNERS, Batch, Played
from ddcbf_trainer.ddpg.settings import DdpgSettings
from ddcbf_trainer.runs.checkpoint import Checkpoint, optimiser_tensors, prefixed, save_checkpoint
from ddcbf_trainer.runs.run import report
from ddcbf_trainer.runs.windows import Span

_CHECKPOINT_EVERY_S = 60.0
_HELD_OUT_SLOTS = 500  # of a span
_SEEDING = threading.Lock()  # torch's seed is global, and a Dask worker may have several threads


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
        self._copies = design.copies
        self._items = design.stations if design.strategy == "shared" else 1  # stored in a slot
        with _SEEDING, device:
            torch.manual_seed(settings.seed)
            self.learner = LEARNERS[settings.recipe](design, settings)
        self._replay: Batch = {}
        self._stored = 0
        self._pending: Batch = {}  # the last slot's experience, which lacks the next state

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
                    report(f"slot {step + 1}/{steps}: {rate:.2f} bit/s/Hz")
                if time.monotonic() - saved_at > _CHECKPOINT_EVERY_S:
                    save_checkpoint(path, self.checkpoint(provenance))
                    saved_at = time.monotonic()

    def _play_slot(self, step: int, h: np.ndarray) -> None:
        settings, learner = self._settings, self.learner
        rng = np.random.default_rng([settings.seed, step])
        state = self._stacked(self.game.states(h))
        if self._pending:
            self._remember(self._pending | ({"next": state} if learner.looks_ahead else {}))
        with torch.no_grad():
            intended = self._by_station(learner.online["actors"](state))
        if step < settings.batch and settings.recipe == "paper":
            action = rng.random(intended.shape)
        else:
            action = np.clip(
                intended + rng.normal(0, settings.noise_at(step), intended.shape), 0, 1
            )
        reward = self.game.step(h, action)
        self.sum_rates.append(float(self.game.past.rates.sum()))
        experience = learner.experience(Played(h, intended, action, reward, self.game.past))
        self._pending = {"state": state} | {k: self._stacked(v) for k, v in experience.items()}
        if step >= settings.batch and self._stored:
            memory = {name: values[:, : self._stored] for name, values in self._replay.items()}
            learner.learn(self._batch(rng), memory, step)

    def _stacked(self, by_station: np.ndarray) -> torch.Tensor:
        shaped = by_station.reshape(self._copies, self._items, -1)
        return torch.as_tensor(shaped, dtype=torch.float32, device=self._device)

    def _by_station(self, stacked: torch.Tensor) -> np.ndarray:
        return stacked.reshape(self.game.design.stations, -1).cpu().numpy()

    def _room(self, name: str, size: int) -> torch.Tensor:
        if name not in self._replay:
            short = self._settings.bfloat16 and name in ("state", "next")
            self._replay[name] = torch.zeros(
                (self._copies, self._settings.memory * self._items, size),
                dtype=torch.bfloat16 if short else torch.float32,
                device=self._device,
            )
        return self._replay[name]

    def _remember(self, experience: Batch) -> None:
        """First in, first out."""
        place = self._stored % (self._settings.memory * self._items)
        for name, values in experience.items():
            self._room(name, values.shape[-1])[:, place : place + self._items] = values
        self._stored += self._items

    def _batch(self, rng: np.random.Generator) -> Batch:
        settings, capacity = self._settings, self._replay["state"].shape[1]
        # Shared parameters see all stations' slots; the paper keeps its batch even so.
        size = settings.batch * (1 if settings.recipe == "paper" else self._items)
        picks = rng.integers(min(self._stored, capacity), size=(self._copies, size))
        picks += capacity * np.arange(self._copies)[:, None]
        rows = torch.as_tensor(picks.ravel(), device=self._device)
        return {
            name: values.flatten(0, 1).index_select(0, rows).unflatten(0, picks.shape)
            for name, values in self._replay.items()
        }

    def play(
        self, spans: Sequence[Span], fixed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum rates [slot] and actions [slot, N, action]: the served actors', or `fixed`."""
        networks = self.learner.target if self._settings.serves_mean else self.learner.online
        game, actors, rates, actions = PaperGame(self.game.design), networks["actors"], [], []
        for span in spans:
            game.reset()
            settling = (
                [next(channels_of(span))] * SETTLING_SLOTS * span.dataset[span.drop].is_static()
            )
            for count, (_, h) in enumerate(itertools.chain(settling, channels_of(span))):
                with torch.no_grad():
                    action = (
                        self._by_station(actors(self._stacked(game.states(h))))
                        if fixed is None
                        else fixed
                    )
                game.step(h, action)
                if count >= len(settling):
                    rates.append(game.past.rates.sum())
                    actions.append(action)
        return np.array(rates), np.array(actions)

    def held_out_rate(self, spans: Sequence[Span], *, max_slnr: bool = False) -> float:
        """The mean sum rate without exploration or learning."""
        fixed = self.game.design.max_slnr_action() if max_slnr else None
        spans = [replace(span, slots=span.slots[:_HELD_OUT_SLOTS]) for span in spans]
        return float(self.play(spans, fixed)[0].mean())

    def checkpoint(self, provenance: dict[str, Any], **progress: float) -> Checkpoint:
        learner = self.learner
        tensors = prefixed("online", learner.online.state_dict())
        tensors |= prefixed("target", learner.target.state_dict())
        tensors |= optimiser_tensors("adam", learner.optimiser) | prefixed("pending", self._pending)
        tensors |= prefixed(
            "replay", {k: v[:, : self._stored].float() for k, v in self._replay.items()}
        )
        tensors |= prefixed("past", {k: torch.tensor(v) for k, v in asdict(self.game.past).items()})
        tensors["sum_rates"] = torch.tensor(self.sum_rates, dtype=torch.float64)
        progress |= {"step": len(self.sum_rates), "stored": self._stored}
        return Checkpoint(provenance, progress, tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        self.learner.online.load_state_dict(checkpoint.group("online"))
        self.learner.target.load_state_dict(checkpoint.group("target"))
        checkpoint.restore_optimiser("adam", self.learner.optimiser)
        self._pending = {k: v.to(self._device) for k, v in checkpoint.group("pending").items()}
        for name, values in checkpoint.group("replay").items():
            self._room(name, values.shape[-1])[:, : values.shape[1]] = values
        self.game.past = Past(**{k: v.numpy() for k, v in checkpoint.group("past").items()})
        self.sum_rates = checkpoint.tensors["sum_rates"].tolist()
        self._stored = checkpoint.progress["stored"]
