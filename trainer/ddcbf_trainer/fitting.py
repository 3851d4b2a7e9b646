"""From datasets to an exported actor, for either method."""

import statistics
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from typing import Any

import torch

from ddcbf_agent.actors.actor import NONE, Actor
from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_agent.support.command import version
from ddcbf_agent.support.errors import require, warn
from ddcbf_agent.support.files import sha256_of
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.game.paper_game import design_for
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import say_if_static
from ddcbf_trainer.ddpg.settings import DdpgSettings
from ddcbf_trainer.ddpg.training import DdpgTraining
from ddcbf_trainer.export import export_actor, graph_weights, predictor_weights
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.graph.training import GraphTraining
from ddcbf_trainer.prediction.training import PredictorTraining
from ddcbf_trainer.runs import parallel
from ddcbf_trainer.runs.checkpoint import (
    Checkpoint,
    load_checkpoint,
    save_checkpoint,
)
from ddcbf_trainer.runs.held_out import served_rate
from ddcbf_trainer.runs.run import Run, Settings, rank, world_size
from ddcbf_trainer.runs.windows import Span, split


def usual_start(run: Run) -> str:
    """Returns the start of a fit without --init: the shipped actor, unless it goes on from none."""
    from_nothing = run.resuming and not load_checkpoint(run.checkpoint).provenance.get("init")
    return NONE if from_nothing else "default"


def _earlier(run: Run, provenance: dict[str, Any]) -> Checkpoint | None:
    """The checkpoint to go on from."""
    if not run.resuming:
        return None
    checkpoint = load_checkpoint(run.checkpoint)
    _require_same_data(run, checkpoint.provenance["datasets"], provenance["datasets"])
    if provenance.get("init") == Actor().checksum and checkpoint.provenance.get("init"):
        # Each release ships another actor, and the checkpoint has all that it needs of its own.
        provenance["init"] = checkpoint.provenance["init"]
    checkpoint.require_same_run(run.checkpoint, provenance)
    require(
        checkpoint.progress["step"] <= provenance["steps"],
        f"{run.checkpoint} is already at step {checkpoint.progress['step']}; raise --steps",
    )
    return checkpoint


def _require_same_data(run: Run, then: list[dict[str, Any]], now: list[dict[str, Any]]) -> None:
    remedy = "restore it, or choose another --out for a new fit"
    names = ", ".join(each["name"] for each in then)
    require(len(then) == len(now), f"{run.checkpoint} was made from {names}; repeat its command")
    for path, old, new in zip(run.datasets, then, now):
        if "sha256" in old:
            same = old["sha256"] == new["sha256"]
        elif same := all(old[key] == new[key] for key in old):
            warn(f"{run.checkpoint} is too old to hold a checksum, so {path} is taken on trust")
        require(same, f"{path} is not the dataset that {run.checkpoint} was made from; {remedy}")


@contextmanager
def _opened(run: Run) -> Iterator[list[Dataset]]:
    torch.set_flush_denormal(True)  # decayed optimiser moments would slow every step
    with ExitStack() as stack:
        stack.callback(torch.set_flush_denormal, False)
        datasets = [stack.enter_context(Dataset(path)) for path in run.datasets]
        if rank() == 0:
            say_if_static(*datasets)
        yield datasets


def _provenance(method: str, datasets: Sequence[Dataset], settings: Any) -> dict[str, Any]:
    described = [
        {"name": dataset.path.name, "drops": len(dataset), **asdict(dataset.header)}
        | {"sha256": sha256_of(dataset.path)}
        for dataset in datasets
    ]
    return {"method": method, "ddcbf": version(), "datasets": described, **asdict(settings)}


def _is_steered(span: Span, conditions: Conditions) -> bool:
    """Whether the graph actor would serve it: exact CSI, one port and Shannon's rate."""
    model = rate_model_named(conditions.rate_model or span.dataset.header.rate_model)
    simple = conditions.exact_csi and not conditions.max_layers and model is SHANNON
    return simple and span.dataset[span.drop].ports == 1 and not span.dataset.header.is_measured


def _training(
    datasets: Sequence[Dataset],
    settings: Settings,
    device: torch.device,
    start: Actor | None,
    new_predictor: bool,
    resuming: bool,
) -> GraphTraining | PredictorTraining:
    graph = graph_weights(start) if start else {}
    predictor = predictor_weights(start) if start and not new_predictor else {}
    spans = split(datasets)
    if all(_is_steered(span, settings.conditions) for span in spans[0]):
        return GraphTraining(*spans, settings, device, graph, predictor)
    if (
        settings.conditions.exact_csi
    ):  # no network has a part in that, so a stack's soundings are meant
        settings = replace(settings, conditions=replace(settings.conditions, soundings=True))
    for dataset in datasets:
        if not (resuming or dataset.header.is_measured):
            settings.conditions.check(dataset)
    torch.manual_seed(settings.seed)
    return PredictorTraining(
        *spans, settings, device, graph or GraphActor().state_dict(), predictor
    )


def fit_graph(
    run: Run, settings: Settings, init: str, new_predictor: bool = False
) -> dict[str, Any]:
    """Trains the part of the default actor that serves this data. Returns the held-out results."""
    device, start = parallel.usable_device(run.device), None if init == NONE else Actor(init)
    # The matrices are too small to share among threads; torchrun shares out the episodes.
    torch.set_num_threads(1)
    with _opened(run) as datasets:
        provenance = _provenance("graph", datasets, settings)
        provenance |= {"init": start and start.checksum, "processes": world_size()}
        earlier = _earlier(run, provenance)
        training = _training(datasets, settings, device, start, new_predictor, run.resuming)
        if earlier:
            training.restore(earlier)
        with parallel.process_group(device):
            training.run(run.checkpoint, provenance)
            shipped = training.progress.before
            if provenance["init"] != Actor().checksum:
                shipped = training.rate_of(Actor())
    if rank() == 0:
        export_actor(training.checkpoint(provenance), run.out)
    return asdict(training.progress) | {"shipped": shipped}


def fit_ddpg(run: Run, settings: DdpgSettings, **design_choices: Any) -> dict[str, Any]:
    """Trains the paper's agents. Returns the held-out results."""
    device = parallel.usable_device(run.device)
    with _opened(run) as datasets:
        designs = {
            design_for(drop, **settings.design | design_choices)
            for dataset in datasets
            for drop in dataset
        }
        require(
            len(designs) == 1, "the drops differ in size, and a DDPG actor fits one; split them"
        )
        design, (spans, held_out) = designs.pop(), split(datasets)
        provenance = _provenance("ddpg", datasets, settings) | {"design": asdict(design)}
        earlier = _earlier(run, provenance)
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
            shipped=statistics.fmean(served_rate(span, Conditions(), Actor()) for span in held_out),
        )
    save_checkpoint(run.checkpoint, checkpoint)
    export_actor(checkpoint, run.out)
    return checkpoint.progress
