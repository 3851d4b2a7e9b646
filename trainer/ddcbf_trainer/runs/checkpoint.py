"""Checkpoints: named arrays and a JSON description in one .npz file, with nothing pickled."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import require_file, write_whole
from ddcbf_datasets.hdf5 import reading
from ddcbf_simulator.radio.conditions import Conditions

FORMAT = "ddcbf-checkpoint"
VERSION = 4
MAX_BYTES = 4 << 30
PARTS = ("steering", "predictor", "corrector")  # an actor's networks, in the order of training
Tensors = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Checkpoint:
    """`provenance` says how the run was set up, and `progress` how far it has come."""

    provenance: dict[str, Any]
    progress: dict[str, Any]
    tensors: Tensors

    def group(self, prefix: str, separator: str = "/") -> Tensors:
        start = prefix + separator
        return {k.removeprefix(start): v for k, v in self.tensors.items() if k.startswith(start)}

    def best_weights(self) -> dict[str, Tensors]:
        """Returns those of each network that a graph actor has, by its name."""
        found = {part: self.group(f"best/{part}") for part in PARTS}
        return {part: weights for part, weights in found.items() if weights}

    def restore_optimiser(self, prefix: str, optimiser: torch.optim.Optimizer) -> None:
        state: dict[int, Tensors] = {}
        for name, tensor in self.group(prefix).items():
            index, key = name.split("/")
            if int(index) < sum(
                len(group["params"]) for group in optimiser.param_groups
            ):  # version 2 had more
                state.setdefault(int(index), {})[key] = tensor
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})

    def require_same_run(self, path: Path, provenance: Mapping[str, Any]) -> None:
        """Only the number of steps and the release may change. The caller checks the data."""
        then, now = _settings(self.provenance), _settings(json.loads(json.dumps(provenance)))
        for key, value in now.items():
            require(
                key in ("steps", "ddcbf", "datasets") or then.get(key) == value,
                f"{path} was made with {key} = {then.get(key)}, not {value}; repeat its command, "
                "or choose another --out for a new fit",
            )


def _settings(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a run's settings as one flat map. Those that its release lacked have defaults."""
    flat = dict(provenance)
    if flat["method"] == "ddpg":
        design = asdict(Design(**flat.pop("design")))
        return {"method": "ddpg", "recipe": "paper"} | flat | design
    conditions = flat.pop("conditions", {})
    flat = {"objective": "sum-rate", "model": None} | flat
    return flat | {key: conditions.get(key, usual) for key, usual in asdict(Conditions()).items()}


def prefixed(prefix: str, tensors: Mapping[str, torch.Tensor]) -> Tensors:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def optimiser_tensors(prefix: str, optimiser: torch.optim.Optimizer) -> Tensors:
    state = optimiser.state_dict()["state"]
    return {f"{prefix}/{i}/{key}": t for i, entry in state.items() for key, t in entry.items()}


def pack(tensors: Mapping[str, torch.Tensor], **extra: Any) -> bytes:
    arrays: dict[str, Any] = {name: t.detach().cpu().numpy() for name, t in tensors.items()}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, **extra)
    return buffer.getvalue()


def _unpack(source: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(source) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        require(size <= MAX_BYTES, f"{source} unpacks to more than 4 GiB; is it the right file?")
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
            for name in archive.namelist()
        }


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    about = {"format": FORMAT, "version": VERSION}
    about |= {"provenance": checkpoint.provenance, "progress": checkpoint.progress}
    write_whole(path, pack(checkpoint.tensors, about=json.dumps(about)))


def load_checkpoint(path: Path) -> Checkpoint:
    require_file(path, "checkpoint")
    foreign = f"{path} is not a ddcbf checkpoint; give the .checkpoint.npz file that fit wrote"
    with reading(path):
        with path.open("rb") as file:
            require(file.read(2) == b"PK", foreign)
        with zipfile.ZipFile(path) as archive:
            require("about.npy" in archive.namelist(), foreign)
        arrays = _unpack(path)
        about = json.loads(str(arrays.pop("about")))
        require(about.get("format") == FORMAT, foreign)
        require(
            about["version"] <= VERSION,
            f"{path} has checkpoint version {about['version']}, and this release reads up to "
            f"{VERSION}; upgrade ddcbf",
        )
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        checkpoint = Checkpoint(about["provenance"], about["progress"], tensors)
        is_old = about["version"] < 4 and checkpoint.provenance["method"] == "graph"
        return _migrated(checkpoint) if is_old else checkpoint


def _migrated(old: Checkpoint) -> Checkpoint:
    """Before version 4 a fit trained one network, and there was no corrector."""
    part = "predictor" if old.group("learner") else "steering"
    tensors = {k: v for k, v in old.tensors.items() if k.startswith(("adam/", "muon/", "learner/"))}
    tensors |= prefixed("learner", old.group("actor")) | prefixed(
        "best/steering", old.group("best")
    )
    if (predictor := old.group("predictor")) and predictor["head.weight"].any():
        tensors |= prefixed("best/predictor", predictor)
    steps = {key: old.progress.get(key, 0) for key in ("step", "best_step")}
    return Checkpoint(
        old.provenance, steps | {"parts": [part], "figures": {}, "curve": []}, tensors
    )
