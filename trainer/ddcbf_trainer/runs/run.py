"""Where a fit reads and writes. Nothing heavy is imported here, so that refusals are quick."""

import os
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ddcbf_agent.support.errors import require, tell
from ddcbf_agent.support.outputs import FileKind, claimed
from ddcbf_trainer.runs.curve import CURVE_FILE

if TYPE_CHECKING:
    from ddcbf_simulator.radio.conditions import Conditions


def _is_checkpoint(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "about.npy" in archive.namelist()


_CHECKPOINT_FILE = FileKind("a ddcbf checkpoint", _is_checkpoint)


def _ideal() -> "Conditions":
    from ddcbf_simulator.radio.conditions import Conditions

    return Conditions()


@dataclass(frozen=True)
class Settings:
    """Says how a graph actor's networks are trained."""

    steps: int = 1000  # of each network
    seed: int = 0
    learning_rate: float = 2e-3
    vary: bool = False  # draw random sizes, powers and conditions, for an actor that goes anywhere
    conditions: "Conditions" = field(default_factory=_ideal)

    def rate_at(self, step: int) -> float:
        """It rises over 20 steps, and falls to zero over the last 70%."""
        return self.learning_rate * min(
            1, (step + 1) / 20, (self.steps - step) / (0.7 * self.steps)
        )


def rank() -> int:
    return int(os.environ.get("RANK", "0"))


def report(progress: str) -> None:
    """Prints a line above the progress bar."""
    from tqdm import tqdm

    with tqdm.external_write_mode(sys.stderr):
        tell(progress, sys.stderr)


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
    def curve(self) -> Path:
        return self.out.with_name(self.out.name.removesuffix(".onnx") + ".curve.csv")

    @property
    def resuming(self) -> bool:
        return self.resume and self.checkpoint.exists()

    @contextmanager
    def claimed(self, init: str | None = None, code: Sequence[Path | None] = ()) -> Iterator[None]:
        """Holds all outputs, once it is clear that nothing would be lost."""
        if rank():
            yield  # under torchrun only the first process writes
            return
        from ddcbf_agent.actors.actor import ACTOR_FILE, actor_path

        inputs, may_replace = [*self.datasets, actor_path(init), *code], self.force or self.resuming
        with (
            claimed(self.out, ACTOR_FILE, may_replace, inputs),
            claimed(self.checkpoint, _CHECKPOINT_FILE, True, inputs),
            claimed(self.curve, CURVE_FILE, True, inputs),
        ):
            require(
                may_replace or not self.checkpoint.exists(),
                f"{self.checkpoint} holds an earlier fit; add --resume to go on with it, or choose "
                "another --out, or discard it with --force",
            )
            yield
