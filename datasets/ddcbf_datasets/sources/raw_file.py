"""Bare samples with no header, as GNU Radio's file sink writes them."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.importing.axes import Axes
from ddcbf_datasets.sources.mapped import map_file, mapped
from ddcbf_datasets.sources.variable import Variables

TYPES = {"complex64": np.dtype("<c8"), "cint16": np.dtype([("re", "<i2"), ("im", "<i2")])}


def read_raw(path: Path, kind: str, axes: Axes, stack: ExitStack) -> Variables:
    """The first axis varies slowest."""
    count, spare = divmod(path.stat().st_size, TYPES[kind].itemsize)
    require(count and not spare, f"it is not a whole number of {kind} samples; check --raw")
    sizes = iter(axes.sizes_within(axes.names, count))
    shape = [math.prod(next(sizes) for _ in group) for group in axes.groups]
    mapping = map_file(path, stack)
    return {"samples": mapped("samples", np.ndarray(shape, TYPES[kind], mapping), mapping)}
