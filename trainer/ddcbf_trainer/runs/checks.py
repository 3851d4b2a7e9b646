"""Refuses a fit that cannot work before torch is loaded, which takes seconds."""

import re
from contextlib import ExitStack
from typing import Any

from ddcbf_agent import Actor
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.importing.assumptions import require_plausible
from ddcbf_simulator.game.paper_game import design_for
from ddcbf_trainer.runs.run import Run, world_size
from ddcbf_trainer.runs.windows import split

_DEVICES = r"(cpu|cuda|xpu|hpu|xla|mps|mtia|meta)(:\d+)?"


def check_fit(run: Run, init: str | None, design: dict[str, Any] | None) -> None:
    """`design` holds DDPG's choices."""
    require(
        re.fullmatch(_DEVICES, run.device),
        f"device {run.device!r} is unknown; use --device cpu or cuda",
    )
    require(
        not init or Actor(init).method == "graph", f"{init} is a ddpg actor; give a graph actor"
    )
    with ExitStack() as stack:
        datasets = [stack.enter_context(Dataset(path)) for path in run.datasets]
        for dataset in [] if run.resuming else datasets:  # a fit that was begun is finished
            require_plausible(dataset)
        split(datasets)
        if design is not None:
            require(world_size() == 1, "DDPG learns slot by slot; run it without torchrun")
            design_for(datasets[0][0], **design)
