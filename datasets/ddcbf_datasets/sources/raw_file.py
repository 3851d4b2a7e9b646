"""Bare samples, as GNU Radio's file sink writes them, or with SigMF's meta file beside them."""

import json
import math
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import read_limited, require_file
from ddcbf_datasets.importing.axes import Axes
from ddcbf_datasets.sources.mapped import map_file, mapped
from ddcbf_datasets.sources.variable import Variables

TYPES = {"complex64": "cf32_le", "complex128": "cf64_le", "cint16": "ci16_le"}  # in SigMF's words
_MAX_META_BYTES = 64 << 20


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (".sigmf-data", ".sigmf-meta")


def _dtype(name: object) -> np.dtype:
    if not (found := re.fullmatch(r"c(f32|f64|i32|i16|i8)(?:_([lb])e)?", str(name))):
        raise UserError(f"its samples are {name!r}; save them as complex floats or signed integers")
    part = f"{'>' if found[2] == 'b' else '<'}{found[1][0]}{int(found[1][1:]) // 8}"
    return np.dtype([("re", part), ("im", part)])


def _described(path: Path, kind: str | None) -> tuple[str, int, int]:
    """Returns SigMF's type of the samples, and the bytes before and after them."""
    meta = json.loads(read_limited(path.with_suffix(".sigmf-meta"), "meta file", _MAX_META_BYTES))
    stated = meta["global"]["core:datatype"]
    require(
        not kind or TYPES[kind] == stated,
        f"its meta file says that the samples are {stated}, and not {kind}; leave out --raw",
    )
    first, *later = [each.get("core:header_bytes", 0) for each in meta.get("captures") or [{}]]
    require(not any(later), "it has headers between its captures; save the samples alone")
    return stated, first, meta["global"].get("core:trailing_bytes", 0)


def read_raw(path: Path, kind: str | None, axes: Axes, stack: ExitStack) -> Variables:
    """The first axis varies slowest. SigMF's channels are the fastest."""
    require(axes.groups, "bare samples need --axes, the slowest first, and --size")
    name, before, after = TYPES.get(kind or "", ""), 0, 0
    if is_sigmf(path) and (not kind or path.with_suffix(".sigmf-meta").exists()):
        (name, before, after), path = _described(path, kind), path.with_suffix(".sigmf-data")
        require_file(path, "source")
    count, spare = divmod(path.stat().st_size - before - after, (dtype := _dtype(name)).itemsize)
    require(
        count > 0 and not spare,
        f"it is not a whole number of {kind or name} samples; check --raw, or copy it again",
    )
    sizes = iter(axes.sizes_within(axes.names, count))
    shape = [math.prod(next(sizes) for _ in group) for group in axes.groups]
    mapping = map_file(path, stack)
    return {"samples": mapped("samples", np.ndarray(shape, dtype, mapping, before), mapping)}
