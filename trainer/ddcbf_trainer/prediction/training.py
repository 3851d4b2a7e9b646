"""Trains the predictor on the log of the prediction's error."""

import copy
import functools
import statistics

import numpy as np
import torch

from ddcbf_agent.csi.tracking.predictor import WORTH_CORRECTING
from ddcbf_agent.support.errors import note, require
from ddcbf_agent.support.units import decibels
from ddcbf_trainer.prediction.examples import Examples, collected
from ddcbf_trainer.prediction.network import PredictorNetwork, TorchPredictor
from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.run import rank
from ddcbf_trainer.runs.training import Task, Training

_BATCH = 32
_STEPS_PER_ROUND = 250  # after which the examples are made again, with the network as it is then
_USES = 4  # of an example, on average
_HELD_OUT_EXAMPLES = 800
_RATE_FACTOR = 2  # this network takes larger steps than the others
_ANCHOR = 0.05  # the weight of a squared change in the aliases' log odds


class PredictorTraining(Training):
    part, unit, lower_is_better = "predictor", "dB of prediction error", True
    network: PredictorNetwork

    def __init__(self, network: PredictorNetwork, task: Task) -> None:
        super().__init__(network, task)
        self._conditions = None if task.settings.vary else task.settings.conditions
        self._first = copy.deepcopy(self.network)

    def train_round(self) -> float:
        settings, progress, spans = self.task.settings, self.progress, self.task.training
        count, losses = min(_STEPS_PER_ROUND, settings.steps - progress.step), []
        rng = np.random.default_rng([settings.seed, progress.step, rank()])
        wanted = max(_BATCH, count * _BATCH // _USES)
        examples = collected(spans, self._conditions, TorchPredictor(self.network), wanted, rng)
        require(examples, "no link of the training drops has 10 samples; record for longer")
        assert examples
        parameters, optimiser = list(self.network.parameters()), self.optimisers["adam"]
        measured = all(span.dataset.header.is_measured for span in spans)
        for _ in range(count):
            batch = examples.at(
                torch.from_numpy(rng.integers(len(examples.odds), size=_BATCH)), self.task.device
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
            optimiser.param_groups[0]["lr"] = _RATE_FACTOR * settings.rate_at(progress.step)
            optimiser.step()
            progress.step += 1
            losses.append(float(loss.detach()))
        return statistics.fmean(losses)

    @functools.cached_property
    def _held_out(self) -> Examples | None:
        wanted = min(_HELD_OUT_EXAMPLES, _BATCH * self.task.settings.steps)
        rng = np.random.default_rng(0)
        return collected(self.task.held_out, self._conditions, None, wanted, rng)

    @torch.no_grad()
    def check(self) -> float | None:
        """Returns the mean over the examples, in dB, of the share of a channel that is missed."""
        if not (examples := self._held_out):
            return None
        measured_nmse = []
        for first in range(0, len(examples.odds), 4 * _BATCH):
            batch = examples.at(slice(first, first + 4 * _BATCH), self.task.device)
            measured_nmse.append(batch.errors(self.network(batch.spectra, batch.facts))[0].mean(1))
        error_db = float(10 * (torch.cat(measured_nmse) + 1e-6).log10().mean())
        if error_db < decibels(WORTH_CORRECTING) and not (self.progress.step or rank()):
            note(
                "the predictor has next to nothing to learn from this data, since the tracker "
                f"already predicts it to {error_db:.0f} dB"
            )
        return error_db
