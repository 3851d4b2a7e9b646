"""Public names that are imported on first use.

A command must set its thread limits before numpy loads, and must show help without its extras.
"""

import importlib
import sys
from collections.abc import Callable
from typing import Any

from ddcbf_agent.support.errors import UserError

_TRAIN = "h5py hdf5plugin matplotlib onnx onnxscript scipy sionna threadpoolctl torch tqdm"
_EXTRAS = {"train": _TRAIN, "cluster": "dask distributed", "env": "pettingzoo gymnasium"}


class MissingExtraError(UserError, ModuleNotFoundError):
    """A public name needs packages that are not installed."""


def missing_extra(error: ModuleNotFoundError) -> str:
    """Says what to install, if an extra has the module."""
    for extra, modules in _EXTRAS.items():
        if (error.name or "").split(".")[0] in modules.split():
            return (
                f'needs the [{extra}] extra; in the ddcbf checkout, run: pip install ".[{extra}]"'
            )
    return ""


def _without_traceback(*error: Any) -> None:
    if isinstance(error[1], MissingExtraError):
        print(f"error: {error[1]}", file=sys.stderr)
    else:
        sys.__excepthook__(*error)


def exports(package: str, names_by_module: dict[str, list[str]]) -> Callable[[str], Any]:
    """Returns a package's `__getattr__`."""

    def find(name: str) -> Any:
        for module, names in names_by_module.items():
            if name in names:
                try:
                    return getattr(importlib.import_module(f"{package}.{module}"), name)
                except ModuleNotFoundError as error:
                    if not (advice := missing_extra(error)):
                        raise
                    if sys.excepthook is sys.__excepthook__:  # a script that does not catch it
                        sys.excepthook = _without_traceback
                    raise MissingExtraError(f"{name} {advice}", name=error.name) from None
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
