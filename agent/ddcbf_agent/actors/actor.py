"""Loads and checks actor files. See docs/formats.md."""

import base64
import hashlib
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.actors.compiled_graph import flat_weights, neutral_weights, stored_parameters
from ddcbf_agent.actors.corrector import Corrector
from ddcbf_agent.actors.ddpg_policy import DdpgPolicy
from ddcbf_agent.actors.graph_policy import GraphPolicy, suits_steering
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.actors.seal import is_intact
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, first_line, require
from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.onnx_runtime import has_external_data, open_session
from ddcbf_agent.support.outputs import FileKind

FORMAT = "ddcbf-actor"
VERSION = 4
SHIPPED = Path(__file__).with_name("default.onnx")

NONE = "none"
ACTOR_FILE = FileKind(
    "a ddcbf actor",
    lambda path: re.search(
        rb"\x06format\x12." + FORMAT.encode(), read_limited(path, "actor", limits.MAX_ACTOR_BYTES)
    ),
)


def actor_path(path: str | Path | None) -> Path:
    return SHIPPED if path is None or str(path) == "default" else Path(path)


class Actor:
    """A trained actor. Any number of stations in one process may share it.

    `path` is what `ddcbf-train fit` wrote; None or "default" is the actor in the package, and
    "none" has no trained part.
    """

    def __init__(self, path: str | Path | None = None) -> None:
        self.path = actor_path(path)
        self.checksum, self.method, self.compiled = NONE, "graph", True
        self.metadata: dict[str, str] = {}
        self.provenance: dict[str, Any] = {}
        self.design: Design | None = None
        self.predictor: Predictor | None = None
        self.corrector: Corrector | None = None
        self.can_steer, self._weights = False, neutral_weights()
        if str(path) != NONE:
            self._load(read_limited(self.path, "actor", limits.MAX_ACTOR_BYTES))

    def _load(self, content: bytes) -> None:
        self.checksum = hashlib.sha256(content).hexdigest()[:12]
        require(
            not has_external_data(content),
            f"{self.path} refers to external data; export it as one file with `ddcbf-train export`",
        )
        foreign = "give a file that `ddcbf-train fit` or `ddcbf-train export` wrote"
        try:
            self._session = open_session(content)
            self.metadata = self._session.get_modelmeta().custom_metadata_map
            require(
                self.metadata.get("format") == FORMAT,
                f"{self.path} is ONNX but not a ddcbf actor; {foreign}",
            )
            require(
                int(self.metadata["version"]) <= VERSION,
                f"{self.path} has actor version {self.metadata['version']}, and this release "
                f"reads up to {VERSION}; upgrade ddcbf",
            )
            self.provenance = dict(json.loads(self.metadata["provenance"]))
            self.method = self.metadata["method"]
            require(
                self.method in ("graph", "ddpg"),
                f"{self.path} has the unknown method {self.method!r}; upgrade ddcbf",
            )
            self.design = (
                Design(**json.loads(self.metadata["design"])) if self.method == "ddpg" else None
            )
            # Only actors of the first version were written without a seal.
            never_sealed = self.metadata["version"] == "1" and "seal" not in self.metadata
            require(
                never_sealed or is_intact(content),
                f"the seal of {self.path} is broken, so it was damaged or edited; copy it again, "
                f"or if you changed it on purpose, run: ddcbf-agent seal {self.path}",
            )
            # The stored weights describe the graph only while nobody has edited the file.
            unedited = not never_sealed and "edited" not in self.metadata
            self._load_deciders(content, unedited)
            if "predictor" in self.metadata:
                model = base64.b64decode(self.metadata["predictor"])
                require(
                    not has_external_data(model), f"{self.path} refers to external data; {foreign}"
                )
                self.predictor = Predictor(model)
        except UserError:
            raise
        except Exception as error:  # onnxruntime's errors share no narrower base class
            raise UserError(
                f"{self.path} is truncated or not an actor ({first_line(error)}); {foreign}"
            ) from None

    def _load_deciders(self, content: bytes, unedited: bool) -> None:
        """Before version 4, a graph actor's model is its steering network, and not a corrector."""
        if self.design or int(self.metadata["version"]) < 4:
            self.can_steer, self.compiled = True, unedited and not self.design
        else:
            self.can_steer = unedited and "weights" in self.metadata
            if "corrector_weights" in self.metadata or not unedited:
                self.corrector = Corrector(content, self._session)
        if self.can_steer and self.compiled:
            self.use_steering(stored_parameters(self.metadata["weights"]))

    def use_steering(self, parameters: dict[str, np.ndarray]) -> None:
        self.can_steer, self._weights = True, flat_weights(parameters)

    def steers(self, csi: np.ndarray, served: int) -> bool:
        """Says whether its steering network takes that exact CSI [B, U, M], in place of pricing."""
        return self.can_steer and (not self.corrector or suits_steering(csi, served))

    @property
    def trained(self) -> bool:
        return self.checksum != NONE

    def __str__(self) -> str:
        return f"{self.path} ({self.checksum})" if self.trained else NONE

    def policy(self, bs: int) -> Policy:
        if self.design:
            return DdpgPolicy(self._session, self.design, bs)
        return GraphPolicy(self._weights if self.compiled else self._session)

    def require_stations(self, ids: Collection[int]) -> None:
        """A DDPG actor fits only the stations that it was trained with."""
        if self.design:
            require(
                sorted(ids) == list(range(self.design.stations)),
                f"{self.path} was trained for stations 0 to {self.design.stations - 1}, and this "
                f"network has {len(ids)}; fit a DDPG actor on it, or use a graph actor",
            )


def unsaved_actor(path: Path, content: bytes) -> Actor:
    """Returns the actor that `path` would hold if it had this content."""
    actor = Actor(NONE)
    actor.path = path
    actor._load(content)
    return actor
