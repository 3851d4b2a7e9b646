"""Where a fit reads and writes. Nothing heavy is imported here, so that refusals are quick."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.outputs import claimed


def rank() -> int:
    return int(os.environ.get("RANK", "0"))


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


@dataclass(frozen=True)
class Run:
    datasets: Sequence[Path]
    out: Path
    device: str = "cpu"
    resume: bool = False
    force: bool = False

    @property
    def checkpoint(self) -> Path:
        return self.out.with_name(self.out.name.removesuffix(".onnx") + ".checkpoint.npz")

    @property
    def resuming(self) -> bool:
        return self.resume and self.checkpoint.exists()

    @contextmanager
    def claimed(self, init: str | None = None) -> Iterator[None]:
        """Holds both outputs, once it is clear that nothing would be lost."""
        if rank():
            yield  # under torchrun only the first process writes
            return
        inputs, may_replace = list(self.datasets), self.force or self.resuming
        if init:
            from ddcbf_agent.actors.actor import actor_path

            inputs.append(actor_path(init))
        with claimed(self.out, may_replace, inputs), claimed(self.checkpoint, True, inputs):
            require(
                may_replace or not self.checkpoint.exists(),
                f"{self.checkpoint} holds an earlier fit; add --resume to go on, or --force",
            )
            yield
