"""Opens a fit's datasets, describes the fit, and finds the checkpoint that it goes on from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

import torch

from ddcbf_agent.actors.actor import NONE, Actor
from ddcbf_agent.support.command import version
from ddcbf_agent.support.errors import require, warn
from ddcbf_agent.support.files import sha256_of
from ddcbf_agent.support.system import keep_freed_memory
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.radio.playback import say_if_static
from ddcbf_trainer.runs.checkpoint import Checkpoint, load_checkpoint
from ddcbf_trainer.runs.run import Run, rank


def usual_start(run: Run) -> str:
    """Returns the start of a fit without --init: the shipped actor, unless it goes on from none."""
    from_nothing = run.resuming and not load_checkpoint(run.checkpoint).provenance.get("init")
    return NONE if from_nothing else "default"


def earlier_checkpoint(run: Run, provenance: dict[str, Any]) -> Checkpoint | None:
    """Returns the checkpoint to go on from, if there is one."""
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
def opened(run: Run) -> Iterator[list[Dataset]]:
    torch.set_flush_denormal(True)  # decayed optimiser moments would slow every step
    keep_freed_memory()
    with ExitStack() as stack:
        stack.callback(torch.set_flush_denormal, False)
        datasets = [stack.enter_context(Dataset(path)) for path in run.datasets]
        if rank() == 0:
            say_if_static(*datasets)
        yield datasets


def provenance_of(method: str, datasets: Sequence[Dataset], settings: Any) -> dict[str, Any]:
    described = [
        {"name": dataset.path.name, "drops": len(dataset), **asdict(dataset.header)}
        | {"sha256": sha256_of(dataset.path)}
        for dataset in datasets
    ]
    return {"method": method, "ddcbf": version(), "datasets": described, **asdict(settings)}
