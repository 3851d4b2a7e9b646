"""Writes a checkpoint's actor as one ONNX file, checked against torch."""

import base64
import json
from pathlib import Path

import onnx
import torch

from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.csi.tracking.model import BINS, GROUPS
from ddcbf_agent.csi.tracking.predictor import FACTS, SPECTRA
from ddcbf_simulator.actor_files import Tensors, exported, require_same, write_actor
from ddcbf_trainer.ddpg.export import ddpg_model
from ddcbf_trainer.ddpg.learners import actors_for
from ddcbf_trainer.ddpg.settings import settings_for
from ddcbf_trainer.networks import KEYS, Networks, corrector_inputs
from ddcbf_trainer.runs.checkpoint import Checkpoint, pack


def export_actor(checkpoint: Checkpoint, out: Path, networks: Networks | None = None) -> None:
    if checkpoint.provenance["method"] == "ddpg":
        model, metadata = _ddpg_model(checkpoint)
    else:
        model, metadata = _graph_model(checkpoint, networks or Networks())
    result = {key: value for key, value in checkpoint.progress.items() if key != "curve"}
    write_actor(out, model, checkpoint.provenance | {"result": result}, metadata)


def corrector_model(network: torch.nn.Module) -> onnx.ModelProto:
    station, user = torch.export.Dim("station"), torch.export.Dim("user")
    varying = [{0: station, 1: user}, {0: station, 1: user, 2: user}]
    model = exported(network.eval(), corrector_inputs(2, 6), "factors", varying)
    for given in (corrector_inputs(1, 1), corrector_inputs(1, 28), corrector_inputs(3, 5)):
        require_same(model, given, network(*given.values()), tolerance=1e-3)
    return model


def _predictor_model(network: torch.nn.Module) -> onnx.ModelProto:
    random = torch.Generator().manual_seed(0)

    def inputs(links: int) -> Tensors:
        spectra = torch.randn(links, GROUPS, SPECTRA, BINS, generator=random)
        return {"spectra": spectra, "facts": torch.rand(links, GROUPS, FACTS, generator=random)}

    model = exported(network.eval(), inputs(3), "correction", [{0: torch.export.Dim("link")}] * 2)
    for given in (inputs(1), inputs(5)):
        require_same(model, given, network(**given), tolerance=1e-3)
    return model


def _graph_model(
    checkpoint: Checkpoint, networks: Networks
) -> tuple[onnx.ModelProto, dict[str, str]]:
    """The model is the corrector. Without trained weights it is neutral, and the agent skips it."""
    weights = checkpoint.best_weights()
    model = corrector_model(
        (networks if "corrector" in weights else Networks()).built("corrector", weights)
    )
    # The exporter renames and folds parameters, so fine-tuning and the agent get their own copy.
    parts = {KEYS[part]: pack(networks.built(part, weights).state_dict()) for part in weights}
    if "predictor" in weights:
        parts["predictor"] = _predictor_model(
            networks.built("predictor", weights)
        ).SerializeToString()
    return model, {key: base64.b64encode(data).decode() for key, data in parts.items()}


def _ddpg_model(checkpoint: Checkpoint) -> tuple[onnx.ModelProto, dict[str, str]]:
    design = Design(**checkpoint.provenance["design"])
    settings = settings_for(checkpoint.provenance.get("recipe", "paper"))
    actors = actors_for(design).requires_grad_(False)
    actors.load_state_dict(
        checkpoint.group("target/actors" if settings.serves_mean else "online/actors", ".")
    )
    model, shape = ddpg_model(actors), (design.copies, 3, design.joined * design.state_size)
    states = torch.rand(shape, generator=torch.Generator().manual_seed(0)) / 30
    for copy, (state, action) in enumerate(zip(states, actors(states))):
        require_same(model, {"state": state, "station": torch.tensor([copy])}, action)
    return model, {"design": json.dumps(checkpoint.provenance["design"])}
