"""From datasets to an exported actor: which networks are trained, in turn, and what they gain."""

import statistics
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ddcbf_agent.actors.actor import NONE, Actor
from ddcbf_agent.actors.graph_policy import suits_steering
from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_agent.support.errors import note, require
from ddcbf_simulator.evaluation.plan import LEAST_SOUNDINGS
from ddcbf_simulator.game.paper_game import design_for
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.correction.objectives import objective_named, sum_rate
from ddcbf_trainer.correction.training import CorrectorTraining
from ddcbf_trainer.ddpg.settings import DdpgSettings
from ddcbf_trainer.ddpg.training import DdpgTraining
from ddcbf_trainer.export import corrector_model, export_actor
from ddcbf_trainer.graph.training import SteeringTraining
from ddcbf_trainer.networks import Networks, Weights, weights_of
from ddcbf_trainer.prediction.training import PredictorTraining
from ddcbf_trainer.preparing import earlier_checkpoint, opened, provenance_of
from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.checkpoint import (
    PARTS,
    Checkpoint,
    optimiser_tensors,
    prefixed,
    save_checkpoint,
)
from ddcbf_trainer.runs.curve import write_curve
from ddcbf_trainer.runs.held_out import held_out_figure
from ddcbf_trainer.runs.run import Run, Settings, rank, report, world_size
from ddcbf_trainer.runs.training import Progress, Task, Training
from ddcbf_trainer.runs.windows import Span, split

_CHECKPOINT_EVERY_S = 20.0
_CORRECTOR_SHARE = 0.3  # of the usual steps, since each of its own plays whole episodes
_CORRECTOR_RATE = 3  # times the learning rate, for so few steps
_LEAST_HEADROOM = 1.015  # of WMMSE over no training; the drops of one scenario differ by more


@dataclass(frozen=True)
class Choices:
    """Holds what `ddcbf-train fit --help` describes under the same names."""

    init: str
    steps: int | None = None
    objective: str = "sum-rate"
    model: str | None = None
    only: str | None = None  # one network to train, whatever the data


def _is_steered(span: Span, conditions: Conditions) -> bool:
    """Says whether the steering network would serve most of its stations."""
    drop, header = span.dataset[span.drop], span.dataset.header
    model = rate_model_named(conditions.rate_model or header.rate_model)
    plain = conditions.exact_csi and not (conditions.max_layers or header.is_measured)
    if not plain or model is not SHANNON or drop.ports > 1 or conditions.own_only:
        return False
    served = max(1, int(np.bincount(drop.serving(slice(0, 1))[0] + 1, minlength=2)[1:].max()))
    found = []
    for csi in drop.read("channels", slice(0, 1))[0].swapaxes(0, 1):
        strongest = np.argsort(-np.linalg.norm(csi, axis=(0, 2)))[: conditions.heard]
        found.append(suits_steering(csi[:, strongest], served))
    return statistics.median_high(found)


def _as_meant(conditions: Conditions, spans: list[Span]) -> Conditions:
    """A 5G network whose users move has soundings, even if no option says so."""

    def is_sounded(span: Span) -> bool:
        header = span.dataset.header
        period = Conditions(soundings=True).measuring(conditions.slot_ms or header.slot_ms).period
        timed = conditions.slot_ms or "slot_ms" not in header.assumed
        lasts = timed and span.dataset[span.drop].slots > LEAST_SOUNDINGS * period
        return bool(header.is_measured or (header.rate_model != SHANNON.name and lasts))

    if not (conditions.exact_csi and all(map(is_sounded, spans))):
        return conditions
    return replace(conditions, soundings=True)


class _Fit:
    """Trains a graph actor's networks one after the other, and keeps each only if it gains."""

    def __init__(self, run: Run, task: Task, choices: Choices, provenance: dict[str, Any]) -> None:
        self._run, self._task, self._choices, self._provenance = run, task, choices, provenance
        self.networks, self._objective = Networks(choices.model), objective_named(choices.objective)
        self._is_usual = self._objective is sum_rate and not choices.model
        self.weights = self._first_weights()
        needed = {part for span in task.training for part in self._parts_for(span)}
        self._parts = [choices.only] if choices.only else [it for it in PARTS if it in needed]
        self.figures: dict[str, Any] = {}
        self._curve: list[list[Any]] = []

    def _first_weights(self) -> Weights:
        init = self._choices.init
        weights = {} if init == NONE else weights_of(Actor(init))
        if self._choices.model and init == "default":
            del weights["corrector"]
        if not self._is_usual:  # it knows only the sum rate, and would take requests from the rest
            weights.pop("steering", None)
        for part in weights:
            self.networks.built(part, weights, init)
        return weights

    def _parts_for(self, span: Span) -> list[str]:
        settings = self._task.settings
        if self._is_usual and _is_steered(span, settings.conditions):
            return ["steering"]
        static = settings.conditions.exact_csi or span.dataset[span.drop].is_static()
        return ["corrector"] if static else ["predictor", "corrector"]

    def _figure(self, actor: Actor | None) -> float:
        spans, conditions = self._task.held_out, self._task.settings.conditions
        objective = None if self._objective is sum_rate else self._objective
        if self._choices.only:
            spans = list({span.dataset.path: span for span in spans}.values())
            by_radio = [(it, _as_meant(conditions, [it])) for it in spans]
            return float(np.mean([held_out_figure([it], radio, actor) for it, radio in by_radio]))
        return held_out_figure(spans, conditions, actor, objective)

    def _figure_of(self, weights: Weights) -> float:
        return self._figure(self.networks.actor(weights, self._task.device))

    def _take_first_figures(self) -> None:
        figures, choices = self.figures, self._choices
        figures |= {"untrained": self._figure(Actor(NONE)), "shipped": self._figure(Actor())}
        is_shipped = choices.init == "default" and self._is_usual and not self._run.resuming
        figures["before"] = figures["shipped"] if is_shipped else self._figure_of(self.weights)
        figures["after"], conditions = figures["before"], self._task.settings.conditions
        measured = any(span.dataset.header.is_measured for span in self._task.held_out)
        if conditions.exact_csi and not (measured or choices.only):
            figures["wmmse"] = self._figure(None)
            gain = figures["wmmse"] / (figures["untrained"] + 1e-9)
            if (
                gain < _LEAST_HEADROOM
                and self._is_usual
                and not (conditions.antenna_budget or rank())
            ):
                note(
                    "there is next to nothing to learn from this data, since even WMMSE gains "
                    f"only {gain - 1:.1%} over no training; use more cells or fewer antennas"
                )

    def _training(self, part: str, weights: Weights) -> Training:
        task, settings = self._task, self._task.settings
        if part == "corrector" and not self._choices.only:
            steps = self._choices.steps or round(_CORRECTOR_SHARE * settings.steps)
            rate = settings.learning_rate * (_CORRECTOR_RATE if part in self.weights else 1)
            settings = replace(settings, steps=steps, learning_rate=rate)

        def suited(spans: list[Span]) -> list[Span]:
            found = [span for span in spans if part in self._parts_for(span)]
            return spans if self._choices.only else found or spans

        task = Task(suited(task.training), suited(task.held_out), settings, task.device)
        torch.manual_seed(settings.seed)
        network: Any = self.networks.built(part, weights)
        if part == "corrector":
            predictor = self.networks.actor(self.weights, task.device).predictor
            return CorrectorTraining(network, task, self._objective, predictor)
        return (SteeringTraining if part == "steering" else PredictorTraining)(network, task)

    def _restored(self, checkpoint: Checkpoint) -> Training:
        state = checkpoint.progress
        self._parts, self.figures, self._curve = state["parts"], state["figures"], state["curve"]
        part, best = self._parts[0], checkpoint.best_weights()
        # What was there before this network's training stays, if that training gains nothing.
        start = {part: checkpoint.group("start")} if self.figures else {part: best.get(part, {})}
        self.weights = {name: each for name, each in (best | start).items() if each}
        training = self._training(part, best)
        learner = self.networks.built(part, {part: checkpoint.group("learner")})
        training.network.load_state_dict(learner.state_dict())
        for name, optimiser in training.optimisers.items():
            checkpoint.restore_optimiser(name, optimiser)
        training.progress = Progress(
            state["step"], state["best_step"], state.get("first"), state.get("best")
        )
        require(
            training.progress.step <= training.task.settings.steps,
            f"{self._run.checkpoint} is already at step {training.progress.step}; raise --steps",
        )
        return training

    def _with(self, training: Training) -> Weights:
        if not training.progress.best_step:
            return self.weights
        return self.weights | {training.part: training.best.state_dict()}

    def _saved(self, training: Training) -> Checkpoint:
        tensors = prefixed("learner", training.network.state_dict())
        tensors |= prefixed("start", self.weights.get(training.part, {}))
        for part, weights in self._with(training).items():
            tensors |= prefixed(f"best/{part}", weights)
        for name, optimiser in training.optimisers.items():
            tensors |= optimiser_tensors(name, optimiser)
        state = {"parts": self._parts, "figures": self.figures, "curve": self._curve}
        checkpoint = Checkpoint(self._provenance, asdict(training.progress) | state, tensors)
        if rank() == 0:
            save_checkpoint(self._run.checkpoint, checkpoint)
            write_curve(self._run.curve, self._curve)
        return checkpoint

    def _train(self, training: Training) -> None:
        part, progress, steps, saved_s = (
            training.part,
            training.progress,
            training.task.settings.steps,
            -np.inf,
        )
        with tqdm(
            None, part, steps, initial=progress.step, disable=True if rank() else None
        ) as bar:
            for loss, found in training.rounds():
                self._curve.append([part, progress.step, loss, found])
                bar.update(progress.step - bar.n)
                if found is not None and rank() == 0:
                    report(f"{part}, step {progress.step}/{steps}: {found:.4g} {training.unit}")
                if progress.step and time.monotonic() - saved_s > _CHECKPOINT_EVERY_S:
                    self._saved(training)
                    saved_s = time.monotonic()
        # The checks are no stations, and a lower error need not be a higher rate.
        start = self.figures.setdefault(f"before_{part}", self.figures["after"])
        self.figures["after"] = (
            self._figure_of(self._with(training)) if progress.best_step else start
        )
        if self.figures["after"] < start and not self._choices.only:
            self.figures["after"], progress.best_step, progress.best = start, 0, progress.first
        if part == "predictor":
            self.figures |= {"error_before_db": progress.first, "error_after_db": progress.best}

    def run(self, earlier: Checkpoint | None) -> Checkpoint:
        """Returns the last checkpoint."""
        training = (
            self._restored(earlier) if earlier else self._training(self._parts[0], self.weights)
        )
        if self._choices.model:  # a module that cannot be exported should not be trained first
            corrector_model(self.networks.built("corrector", {}))
        if not self.figures:
            self._take_first_figures()
        while True:
            with self.networks.blaming():
                self._train(training)
            checkpoint = self._saved(training)
            if len(self._parts) == 1:
                return checkpoint
            self.weights, self._parts = self._with(training), self._parts[1:]
            training = self._training(self._parts[0], self.weights)


def fit_graph(run: Run, settings: Settings, choices: Choices) -> dict[str, Any]:
    """Trains the networks that serve this data, writes the actor, and returns held-out figures."""
    device = parallel.usable_device(run.device)
    # The matrices are too small to share among threads; torchrun shares out the episodes.
    torch.set_num_threads(1)
    settings = replace(settings, steps=choices.steps or settings.steps)
    with opened(run) as datasets:
        provenance = provenance_of("graph", datasets, settings)
        provenance["init"] = None if choices.init == NONE else Actor(choices.init).checksum
        provenance |= {"processes": world_size(), "objective": PurePath(choices.objective).name}
        provenance["model"] = choices.model and PurePath(choices.model).name
        earlier, (spans, held_out) = earlier_checkpoint(run, provenance), split(datasets)
        if not choices.only:
            meant = _as_meant(settings.conditions, spans)
            if meant != settings.conditions and not (rank() or datasets[0].header.is_measured):
                note("users move in a 5G network, so the fit is for --radio ideal, with soundings")
            settings = replace(settings, conditions=meant)
        for dataset in datasets:
            if not (run.resuming or dataset.header.is_measured):
                settings.conditions.check(dataset)
        fit = _Fit(run, Task(spans, held_out, settings, device), choices, provenance)
        with parallel.process_group(device):
            checkpoint = fit.run(earlier)
    if rank() == 0:
        export_actor(checkpoint, run.out, fit.networks)
    return fit.figures


def fit_ddpg(run: Run, settings: DdpgSettings, **design_choices: Any) -> dict[str, Any]:
    """Trains the paper's agents. Returns the held-out results."""
    device = parallel.usable_device(run.device)
    with opened(run) as datasets:
        designs = {
            design_for(drop, **settings.design | design_choices)
            for dataset in datasets
            for drop in dataset
        }
        require(
            len(designs) == 1, "the drops differ in size, and a DDPG actor fits one; split them"
        )
        design, (spans, held_out) = designs.pop(), split(datasets)
        provenance = provenance_of("ddpg", datasets, settings) | {"design": asdict(design)}
        earlier = earlier_checkpoint(run, provenance)
        training = DdpgTraining(spans, design, settings, device)
        before = training.held_out_rate(held_out)
        if earlier:
            training.restore(earlier)
        training.run(run.checkpoint, provenance)
        checkpoint = training.checkpoint(
            provenance,
            mslnr=training.held_out_rate(held_out, max_slnr=True),
            before=before,
            after=training.held_out_rate(held_out),
            shipped=held_out_figure(held_out, Conditions(), Actor()),
        )
    save_checkpoint(run.checkpoint, checkpoint)
    write_curve(run.curve, _ddpg_curve(training.sum_rates, checkpoint.progress))
    export_actor(checkpoint, run.out)
    return checkpoint.progress


def _ddpg_curve(sum_rates: Sequence[float], figures: dict[str, Any]) -> list[list[Any]]:
    """Its loss is the sum rate while it explores, negated as a loss is."""
    rows = [["ddpg", step, -rate, None] for step, rate in enumerate(sum_rates, 1)]
    rows[-1][-1] = figures["after"]
    return [["ddpg", 0, None, figures["before"]], *rows]
