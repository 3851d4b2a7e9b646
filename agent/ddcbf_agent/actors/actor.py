"""Loads and checks actor files. See docs/formats.md."""

import base64
import hashlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ddcbf_agent.actors.compiled_graph import flat_weights, neutral_weights, stored_parameters
from ddcbf_agent.actors.ddpg_policy import DdpgPolicy
from ddcbf_agent.actors.graph_policy import GraphPolicy
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, first_line, require, warn
from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.onnx_runtime import has_external_data, open_session
from ddcbf_agent.tracking.predictor import Predictor

FORMAT = "ddcbf-actor"
VERSION = 3
SHIPPED = Path(__file__).with_name("default.onnx")

# The protobuf of a last metadata entry "seal", up to its value of 64 hexadecimal digits.
_SEAL_START = b"\x72\x48\x0a\x04seal\x12\x40"
_SEAL_BYTES = len(_SEAL_START) + 64

NONE = "none"


def actor_path(path: str | Path | None) -> Path:
    return SHIPPED if path is None or str(path) == "default" else Path(path)


class Actor:
    """A trained actor. Any number of stations in one process may share it.

    `path` is what `ddcbf-train fit` wrote; None or "default" is the actor in the package, and
    "none" has no trained part.
    """

    def __init__(self, path: str | Path | None = None) -> None:
        self.path = actor_path(path)
        self.checksum, self.method, self.intact, self.compiled = NONE, "graph", True, True
        self.metadata: dict[str, str] = {}
        self.provenance: dict[str, Any] = {}
        self.design: Design | None = None
        self.predictor: Predictor | None = None
        self._weights = neutral_weights()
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
            # Only the first release's DDPG actors were written without a seal.
            never_sealed = self.design and not {"seal", "sealed"} & self.metadata.keys()
            self.intact = bool(never_sealed) or sealed(content[:-_SEAL_BYTES]) == content
            # The stored weights describe the graph only while nobody has edited the file.
            self.compiled = self.method == "graph" and self.intact
            if self.compiled:
                self._weights = flat_weights(stored_parameters(self.metadata["weights"]))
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

    @property
    def warning(self) -> str:
        """What every command that loads this actor must say, if anything."""
        if self.intact:
            return ""
        return (
            f"the seal of {self.path} is broken: it was edited or damaged after it was written; "
            "unless you edited it, copy or export it again"
        )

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


def announced_actor(path: str | Path | None) -> Actor:
    """An actor for a command, which tells its user of a broken seal."""
    actor = Actor(path)
    if actor.warning:
        warn(actor.warning)
    return actor


def sealed(model: bytes) -> bytes:
    """A serialised ONNX model, with its SHA-256 appended as metadata."""
    return model + _SEAL_START + hashlib.sha256(model).hexdigest().encode()
