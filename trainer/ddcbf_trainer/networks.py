"""An actor's networks in torch: from its file or a checkpoint, and back into stations."""

import contextlib
from collections.abc import Callable

import torch
from torch import nn

from ddcbf_agent.actors.actor import NONE, Actor
from ddcbf_agent.actors.compiled_graph import stored_parameters
from ddcbf_agent.actors.corrector import FEATURES, Factor
from ddcbf_agent.support import user_code
from ddcbf_agent.support.errors import UserError, require
from ddcbf_datasets.hdf5 import reading
from ddcbf_trainer.correction.network import CorrectorNetwork, TorchCorrector
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.prediction.network import PredictorNetwork, TorchPredictor
from ddcbf_trainer.runs.checkpoint import Tensors

Weights = dict[str, Tensors]  # by the network's name; an actor may lack any
# Each network's key in an actor's metadata.
KEYS = {"steering": "weights", "predictor": "predictor_weights", "corrector": "corrector_weights"}


def weights_of(actor: Actor) -> Weights:
    """Returns the parameters that an actor file stores, for a fit to go on from."""
    require(actor.method == "graph", f"{actor.path} is a {actor.method} actor; give a graph actor")
    require(
        "edited" not in actor.metadata,
        f"{actor.path} was edited, so the parameters that it stores are no longer its network's; "
        "start from the file that fit wrote",
    )
    with reading(actor.path):
        stored = {
            part: stored_parameters(actor.metadata[key])
            for part, key in KEYS.items()
            if key in actor.metadata
        }
    return {
        part: {name: torch.from_numpy(it) for name, it in each.items()}
        for part, each in stored.items()
    }


def corrector_inputs(stations: int, users: int) -> Tensors:
    """Returns random inputs of a usual size."""
    random = torch.Generator().manual_seed(users)
    features = torch.rand(stations, users, len(FEATURES), generator=random)
    return {
        "features": features,
        "overlap": torch.rand(stations, users, users, generator=random) / users,
    }


class Networks:
    """Builds them. A user's `model`, as FILE.py:CLASS, takes the place of the corrector."""

    def __init__(self, model: str | None = None) -> None:
        self.model = model
        self._classes: dict[str, Callable[[], nn.Module]] = {
            "steering": GraphActor,
            "predictor": PredictorNetwork,
            "corrector": CorrectorNetwork,
        }
        if model:
            kind = user_code.load(model, "--model")
            self._classes["corrector"] = lambda: kind(len(FEATURES), len(Factor))
            self._check_model()

    def _check_model(self) -> None:
        with self.blaming():
            network = self._classes["corrector"]()
            require(isinstance(network, nn.Module), f"{self.model} must be a torch.nn.Module")
            require(list(network.parameters()), f"{self.model} has no parameters to train")
            for size in [(2, 1), (3, 7)]:
                found, wanted = network(*corrector_inputs(*size).values()), [*size, len(Factor)]
                shape = list(found.shape) if torch.is_tensor(found) else type(found).__name__
                require(
                    shape == wanted,
                    f"{self.model} returned {shape}; it must return [station, user, outputs], "
                    f"which here is {wanted}",
                )
                require(
                    found.isfinite().all(),
                    f"{self.model} returned NaN or infinity; it must be finite",
                )

    def blaming(self) -> contextlib.AbstractContextManager[None]:
        """Returns a context in which a user's module fails with its file and line."""
        return user_code.blamed(self.model) if self.model else contextlib.nullcontext()

    def built(self, part: str, weights: Weights, source: object = "the checkpoint") -> nn.Module:
        """Returns a network with its weights, or a new one if there are none."""
        network = self._classes[part]()
        # Version 2 of the steering network had further outputs, which nothing uses.
        stored = {
            k: v
            for k, v in weights.get(part, {}).items()
            if part != "steering" or not k.startswith("advice.")
        }
        try:
            if stored:
                network.load_state_dict(stored)
        except RuntimeError:
            raise UserError(
                f"{source} has a {part} of another shape than {self.model or 'the usual one'}; "
                "give "
                "the --model that it was trained with, or start from another actor"
            ) from None
        return network

    def actor(self, weights: Weights, device: torch.device) -> Actor:
        """Returns an actor that stations can serve, without exporting it."""
        actor = Actor(NONE)
        if "steering" in weights:
            actor.use_steering({name: it.cpu().numpy() for name, it in weights["steering"].items()})
        if "predictor" in weights:
            actor.predictor = TorchPredictor(self.built("predictor", weights).to(device))  # type: ignore[arg-type]
        if "corrector" in weights:
            actor.corrector = TorchCorrector(
                self.built("corrector", weights).to(device).eval(), device
            )
        return actor
