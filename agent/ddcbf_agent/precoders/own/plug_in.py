"""Calls a user's own precoder, and checks what it returns. docs/own-method.md has the contract."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ddcbf_agent.support import limits, user_code
from ddcbf_agent.support.errors import UserError, first_line, require
from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.onnx_runtime import has_external_data, open_session
from ddcbf_agent.support.toml_file import suggestion

INPUTS = ("channel", "latest", "error", "priority", "price", "max_layers")
_TYPES = {"float": "f4", "double": "f8", "int64": "i8", "int32": "i4", "float16": "f2"}

Arrays = dict[str, Any]


class Shapes(NamedTuple):
    """Holds what each output must have."""

    w: tuple[int, ...]
    leakage: tuple[int, ...]
    power: tuple[int, ...]


_AXES = {"w": "[subband, K, port, antenna]", "leakage": "[user]", "power": "[K, port]"}


class Caller(Protocol):
    name: str  # as in a reply's `decided_by`
    inputs: list[str]  # those of `INPUTS` that it takes

    def __call__(self, given: Arrays, shapes: Shapes) -> Arrays:
        """Returns `w`, or `leakage` and `power`. They are finite, and have their shapes."""


def name_of(spec: str) -> str:
    """Returns the function's name, or the model's file name without its suffix."""
    is_model = spec.lower().endswith(".onnx")
    return Path(spec).stem if is_model else user_code.parts_of(spec, "--precoder")[1]


def _model_function(path: Path) -> tuple[Callable[..., Arrays], list[str]]:
    """Returns a function that runs an ONNX model, and the names of its inputs."""
    content = read_limited(path, "precoder", limits.MAX_ACTOR_BYTES)
    require(
        not has_external_data(content), f"{path} refers to external data; export it as one file"
    )
    try:
        session = open_session(content)
    except Exception as error:  # onnxruntime's errors share no narrower base class
        raise UserError(
            f"{path} is truncated or not ONNX ({first_line(error)}); export it again"
        ) from None
    is_actor = session.get_modelmeta().custom_metadata_map.get("format") == "ddcbf-actor"
    require(not is_actor, f"{path} is an actor; give it with --actor")
    inputs, outputs = session.get_inputs(), [each.name for each in session.get_outputs()]

    def run(**given: Any) -> Arrays:
        feed = {}
        for each in inputs:
            values = np.asarray(given[each.name])
            if np.iscomplexobj(values):
                values = np.stack([values.real, values.imag], -1)
            values = values.astype(_TYPES.get(each.type[len("tensor(") : -1], "f4"))
            feed[each.name] = values if values.ndim else values.reshape([1] * len(each.shape))
        found = dict(zip(outputs, session.run(None, feed)))
        if "w" in found:
            shape = list(found["w"].shape)
            require(
                shape[-1:] == [2],
                f"{path} gave w the shape {shape}; it needs a last axis of real and imaginary "
                "parts",
            )
            found["w"] = found["w"] @ [1, 1j]
        return found

    return run, [each.name for each in inputs]


def _named_inputs(function: Callable[..., Any]) -> list[str]:
    """Further parameters may have defaults. One that takes any keywords gets all inputs."""
    parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    named = [it for it in parameters if it.kind not in (it.VAR_KEYWORD, it.VAR_POSITIONAL)]
    names = [it.name for it in named if it.name in INPUTS or it.default is it.empty]
    return list(
        dict.fromkeys([*names, *INPUTS * any(it.kind is it.VAR_KEYWORD for it in parameters)])
    )


class PlugIn:
    """Runs a function, or what a `--precoder` names, in this process. Faults are `UserError`s."""

    def __init__(self, source: str | Callable[..., Any]) -> None:
        if isinstance(source, str) and source.lower().endswith(".onnx"):
            self._function, self.inputs = _model_function(Path(source))
        else:
            self._function = (
                user_code.load(source, "--precoder") if isinstance(source, str) else source
            )
            require(callable(self._function), f"the precoder is {source!r}; give a function")
            self.inputs = _named_inputs(self._function)
        plain = getattr(source, "__name__", type(source).__name__)
        self.name = name_of(source) if isinstance(source, str) else plain
        self._label = f"the precoder {self.name}"
        if code := getattr(self._function, "__code__", None):
            defined = f" ({code.co_filename}, line {code.co_firstlineno})"
            self._label += defined * (code.co_filename != __file__)
        for name in self.inputs:
            require(
                name in INPUTS,
                f"{self._label} asks for {name!r}, and the inputs are {', '.join(INPUTS)}; "
                + suggestion(name, INPUTS),
            )

    def __call__(self, given: Arrays, shapes: Shapes) -> Arrays:
        with user_code.blamed(f"the precoder {self.name}"):
            result = self._function(**given)
            found = result if isinstance(result, Mapping) else {"w": result}
            names = ["w"] if "w" in found else ["leakage", "power"]
            require(
                all(name in found for name in names),
                f"{self._label} returned the keys {list(found)}; it must return w, or a map of "
                "leakage and power",
            )
            return {it: self._checked(it, found[it], getattr(shapes, it)) for it in names}

    def _checked(self, name: str, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        values = np.asarray(returned.detach() if hasattr(returned, "detach") else returned)
        numeric = values.dtype.kind in ("biufc" if name == "w" else "biuf")
        what = (
            f"the shape {list(values.shape)}"
            if numeric
            else f"{type(returned).__name__} of {values.dtype}"
        )
        require(
            numeric and values.shape == shape,
            f"{self._label} returned {what} for {name}; it must be {'real ' * (name != 'w')}"
            f"numbers {_AXES[name]}, which here is {list(shape)}",
        )
        values = np.ascontiguousarray(values, complex if name == "w" else float)
        require(
            np.isfinite(np.vdot(values, values)),
            f"{self._label} returned NaN or infinity in {name}; it must be finite and under 1e150, "
            "with zeros for unused layers",
        )
        require(
            name == "w" or (values >= 0).all(),
            f"{self._label} returned a negative {name}; it must be 0 or more",
        )
        return values
