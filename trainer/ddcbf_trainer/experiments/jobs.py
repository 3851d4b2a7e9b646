"""Computes one run and keeps its result, so that an interrupted reproduction resumes."""

import json
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ddcbf_agent import Actor
from ddcbf_agent.support.files import write_whole
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.baselines.wmmse import wmmse_random_runs
from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.evaluation.methods import SolverEffort, solve
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.runner import score_methods
from ddcbf_simulator.game.paper_game import design_for
from ddcbf_simulator.radio.rates import selection, serves_of, user_rates
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers
from ddcbf_trainer.ddpg.settings import DdpgSettings, settings_for
from ddcbf_trainer.ddpg.training import DdpgTraining, channels_of
from ddcbf_trainer.experiments.plan import COSTLY, LEARNERS, Case, ExperimentRun, Size, solver_of
from ddcbf_trainer.export import export_actor
from ddcbf_trainer.runs.checkpoint import load_checkpoint
from ddcbf_trainer.runs.windows import Span

# A random start needs more iterations than a start from max-SLNR.
ITERATIONS = {
    "zg": 50,
    "wmmse": 200,
    "fp": 200,
    "direct-fp": 20,
    "gradient": 300,
    "wmmse-random": 500,
}

_PERCEPTRON_LEARNING_RATE = 1e-4  # of `exact`; its own is too high for so many weights

HELD = ".held.json"  # the rates with every action held at its mean

Series = dict[int, float]  # sum rate by slot


def _spans(dataset: Dataset, slots: range) -> list[Span]:
    """The `slots` of a dataset whose drops are counted one after another."""
    size = dataset[0].slots
    return [
        Span(dataset, drop, range(max(0, slots.start - first), min(size, slots.stop - first)))
        for drop, first in enumerate(range(0, slots.stop, size))
        if first + size > slots.start
    ]


@dataclass(frozen=True)
class Workshop:
    """The folder of datasets, checkpoints and results."""

    folder: Path
    size: Size
    bfloat16: bool

    def dataset(self, case: Case) -> Path:
        return self.folder / f"{case}.h5"

    def path(self, run: ExperimentRun, suffix: str = ".json") -> Path:
        """The name holds all that the result depends on."""
        name = run.label.replace(" ", "-")
        if run.method == "actor":
            name += "-" + Actor().checksum
        elif run.learns:
            name += f"-seed{run.seed}" + "-bfloat16" * (self.bfloat16 and run.method == "ddpg")
        return self.folder / f"{run.case}-{name}{suffix}"

    def series(self, run: ExperimentRun, suffix: str = ".json") -> Series:
        stored = json.loads(self.path(run, suffix).read_text())
        return {int(slot): rate for slot, rate in stored.items()}

    def record(self, case: Case) -> None:
        drops = math.ceil(ExperimentRun(case, "").settled.stop / case.drop_slots)
        scenario = Scenario(
            users=case.users, antennas=str(case.antennas), drops=drops, slots=case.drop_slots
        )
        if not self.dataset(case).exists():
            record(self.dataset(case), scenario, workers=Workers(1))

    def compute(self, run: ExperimentRun) -> None:
        if self.path(run).exists():
            return
        with Dataset(self.dataset(run.case)) as dataset:
            if run.learns:
                series = self._train(run, dataset)
            elif run.method in ("mslnr", "actor"):
                scores = score_methods(dataset.path, [run.method], EvaluationPlan(), Workers(1))
                series = dict(enumerate(x for drop in scores[run.method] for x in drop.sum_rates))
            else:
                series = self._sample(run, dataset)
        write_whole(self.path(run), json.dumps(series))
        self.path(run, ".checkpoint.npz").unlink(missing_ok=True)

    def _settings(self, run: ExperimentRun) -> DdpgSettings:
        settings = settings_for(LEARNERS[run.method], steps=run.slots, seed=run.seed)
        settings = replace(settings, batch=min(settings.batch, self.size.batch))
        if ("by_user", False) in run.choices:
            return replace(settings, actor_learning_rate=_PERCEPTRON_LEARNING_RATE)
        if settings.recipe != "paper":
            return settings
        haste = max(1, Size.slots / run.slots)  # a quick run goes through as much, faster
        return replace(
            settings,
            noise_decay=haste * settings.noise_decay,
            actor_learning_rate=haste * settings.actor_learning_rate,
            critic_learning_rate=haste * settings.critic_learning_rate,
            bfloat16=self.bfloat16,
        )

    def _train(self, run: ExperimentRun, dataset: Dataset) -> Series:
        """The rates while learning, then those of the served actors."""
        torch.set_flush_denormal(True)
        path, settings = self.path(run, ".checkpoint.npz"), self._settings(run)
        design = design_for(dataset[0], **settings.design | dict(run.choices))
        provenance = {"method": "ddpg", "design": asdict(design), **asdict(settings)}
        training = DdpgTraining(
            _spans(dataset, range(run.slots)), design, settings, torch.device("cpu")
        )
        if path.exists():
            training.restore(load_checkpoint(path))
        training.run(path, provenance, label=None)
        if not run.choices and not run.seed:
            export_actor(training.checkpoint(provenance), self.path(run, ".onnx"))
        scored = _spans(dataset, run.settled)
        rates, actions = training.play(scored)
        held = training.play(scored, actions.mean(0))[0]
        write_whole(self.path(run, HELD), json.dumps(dict(zip(run.settled, held))))
        torch.set_flush_denormal(False)
        return dict(enumerate([*training.sum_rates, *rates]))

    def _sample(self, run: ExperimentRun, dataset: Dataset) -> Series:
        """An iterative baseline, on evenly spaced slots of the settled part."""
        drop, settled, method = dataset[0], run.settled, run.method
        count = self.size.costly_slots if method in COSTLY else self.size.sampled_slots
        slots = settled[:: max(1, len(settled) // count)][:count]
        spans = [span for slot in slots for span in _spans(dataset, range(slot, slot + 1))]
        h = np.array([channels for span in spans for _, channels in channels_of(span)])
        serving = drop.serving(slice(0, 1)).repeat(len(h), 0)
        select = selection(serves_of(serving, drop.stations))
        weights, rng = np.ones(drop.users), np.random.default_rng(run.seed)
        if not method.endswith("ri"):
            w = solve(
                solver_of(method), h, select, weights, SolverEffort(self.iterations(method)), rng
            )
            return dict(zip(slots, user_rates(h, select, w).sum(-1).tolist()))
        starts = int(method.removeprefix("wmmse-").removesuffix("ri"))
        _, best = wmmse_random_runs(
            h, select, weights, starts, rng, self.iterations("wmmse-random")
        )
        return dict(zip(slots, best[-1].tolist()))

    def iterations(self, method: str) -> int:
        return max(1, round(ITERATIONS[method] * self.size.effort))
