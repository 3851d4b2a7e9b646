"""Trains the predictor on the log of the prediction's error."""

import copy
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ddcbf_agent import Actor
from ddcbf_agent.csi.tracking.predictor import WORTH_CORRECTING
from ddcbf_agent.support.errors import note, require
from ddcbf_agent.support.units import decibels
from ddcbf_simulator.assessment.recordings import of_dataset
from ddcbf_simulator.assessment.replay import replayed
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.prediction.examples import Examples, collected
from ddcbf_trainer.prediction.network import PredictorNetwork, TorchPredictor
from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.checkpoint import (
    Checkpoint,
    Tensors,
    optimiser_tensors,
    prefixed,
    save_checkpoint,
)
from ddcbf_trainer.runs.held_out import served_rate
from ddcbf_trainer.runs.run import Settings, rank, report
from ddcbf_trainer.runs.windows import Span

_BATCH = 32
_STEPS_PER_ROUND = 250  # after which the examples are made again, with the network as it is then
_USES = 4  # of an example, on average
_HELD_OUT_EXAMPLES = 800
_RATE_FACTOR = 2  # this network takes larger steps than the graph actor
_ANCHOR = 0.05  # the weight of a squared change in the aliases' log odds
_SCORED_DROPS = 3


@dataclass
class Progress:
    """On held-out data, at the start and for the best network. Rates are in bit/s/Hz."""

    step: int = 0
    best_step: int = 0
    error_before_db: float | None = None  # None if the drops are too short to tell
    error_after_db: float | None = None
    before: float = 0.0
    after: float = 0.0


class PredictorTraining:
    """`graph` are the weights of the actor's other network, which stay as they are."""

    def __init__(
        self,
        training: list[Span],
        held_out: list[Span],
        settings: Settings,
        device: torch.device,
        graph: Tensors,
        initial: Tensors,
    ) -> None:
        self._training, self._held_out, self._settings = training, held_out, settings
        self._device, self._graph = device, graph
        self._conditions = None if settings.vary else settings.conditions
        torch.manual_seed(settings.seed)
        self.network = PredictorNetwork().to(device)
        if initial:
            self.network.load_state_dict(initial)
        self.best = copy.deepcopy(self.network)
        self._first = copy.deepcopy(self.network)
        self.progress = Progress()
        self._optimiser = torch.optim.Adam(self.network.parameters(), betas=(0.9, 0.99))

    def run(self, path: Path, provenance: dict[str, Any]) -> None:
        """Trains up to the last step, keeping a checkpoint at `path`."""
        steps, progress, lead = self._settings.steps, self.progress, rank() == 0
        wanted = min(_HELD_OUT_EXAMPLES, _BATCH * steps)
        held_out = collected(
            self._held_out, self._conditions, None, wanted, np.random.default_rng(0)
        )
        if progress.step == 0 and held_out:
            progress.error_before_db = progress.error_after_db = self._error_db(held_out)
            if lead and progress.error_before_db < decibels(WORTH_CORRECTING):
                note(
                    "there is next to nothing to learn from this data, since the tracker already "
                    f"predicts it to {progress.error_before_db:.0f} dB; sound less often"
                )
        with tqdm(None, "fit", steps, initial=progress.step, disable=None if lead else True) as bar:
            while progress.step < steps:
                bar.update(self._train_round() if held_out else steps)
                if not held_out:
                    progress.step = steps
                elif (error_db := self._error_db(held_out)) < (progress.error_after_db or 0):
                    progress.error_after_db, progress.best_step = error_db, progress.step
                    self.best.load_state_dict(self.network.state_dict())
                if lead and held_out:
                    report(f"step {progress.step}/{steps}: held-out error {error_db:.2f} dB")
                if lead:
                    save_checkpoint(path, self.checkpoint(provenance))
        if lead:
            progress.before = self._throughput(self._first)
            progress.after = self._throughput(self.best) if progress.best_step else progress.before
            if progress.after < progress.before:  # a lower error need not be a higher rate
                self.best.load_state_dict(self._first.state_dict())
                progress.best_step, progress.after = 0, progress.before
                progress.error_after_db = progress.error_before_db
            save_checkpoint(path, self.checkpoint(provenance))

    def _train_round(self) -> int:
        """Returns its steps."""
        settings, progress = self._settings, self.progress
        count = min(_STEPS_PER_ROUND, settings.steps - progress.step)
        # Seeding by the step makes a resumed run repeat an unbroken one.
        rng = np.random.default_rng([settings.seed, progress.step, rank()])
        wanted = max(_BATCH, count * _BATCH // _USES)
        examples = collected(
            self._training, self._conditions, TorchPredictor(self.network), wanted, rng
        )
        require(examples, "no link of the training drops has 10 samples; record for longer")
        assert examples
        parameters = list(self.network.parameters())
        measured = all(span.dataset.header.is_measured for span in self._training)
        for _ in range(count):
            batch = examples.at(
                torch.from_numpy(rng.integers(len(examples.odds), size=_BATCH)), self._device
            )
            correction = self.network(batch.spectra, batch.facts)
            loss = batch.loss(correction)
            if measured:  # the next sounding cannot tell aliases apart, so they must not drift
                with torch.no_grad():
                    first = self._first(batch.spectra, batch.facts)
                loss = loss + _ANCHOR * (correction - first)[..., 1:, :].square().mean()
            gradients = [each.nan_to_num(0, 0, 0) for each in torch.autograd.grad(loss, parameters)]
            parallel.sum_over_processes(gradients)
            for parameter, gradient in zip(parameters, gradients):
                parameter.grad = gradient
            torch.nn.utils.clip_grad_norm_(parameters, 0.5)
            self._optimiser.param_groups[0]["lr"] = _RATE_FACTOR * settings.rate_at(progress.step)
            self._optimiser.step()
            progress.step += 1
        return count

    @torch.no_grad()
    def _error_db(self, examples: Examples) -> float:
        """The mean over the examples, in dB, of the share of a channel that is missed."""
        measured_nmse = []
        for first in range(0, len(examples.odds), 4 * _BATCH):
            batch = examples.at(slice(first, first + 4 * _BATCH), self._device)
            measured_nmse.append(batch.errors(self.network(batch.spectra, batch.facts))[0].mean(1))
        return float(10 * (torch.cat(measured_nmse) + 1e-6).log10().mean())

    def _throughput(self, network: PredictorNetwork) -> float:
        actor = Actor("none")
        actor.predictor = TorchPredictor(network)
        return self.rate_of(actor)

    def rate_of(self, actor: Actor) -> float:
        """Returns the rate of stations with that actor on some held-out drops."""
        rates = list[float]()
        for span in self._held_out[:_SCORED_DROPS]:
            if span.dataset.header.is_measured:
                scores = replayed(of_dataset(span.dataset, [span.drop]), actor)[0]
                rates.append(
                    statistics.mean(rate for each in scores["actor"] for rate in each.sum_rates)
                )
                continue
            rates.append(served_rate(span, self._conditions or Conditions(soundings=True), actor))
        return float(np.mean(rates))

    def checkpoint(self, provenance: dict[str, Any]) -> Checkpoint:
        tensors = prefixed("best", self._graph) | prefixed("predictor", self.best.state_dict())
        tensors |= prefixed("learner", self.network.state_dict()) | optimiser_tensors(
            "adam", self._optimiser
        )
        return Checkpoint(provenance, asdict(self.progress), tensors)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._graph = checkpoint.group("best")
        if not checkpoint.group("learner"):
            return  # before version 3 such a fit trained the graph actor, and that is kept
        self.network.load_state_dict(checkpoint.group("learner"))
        self.best.load_state_dict(checkpoint.group("predictor"))
        checkpoint.restore_optimiser("adam", self._optimiser)
        self.progress = Progress(**checkpoint.progress)
