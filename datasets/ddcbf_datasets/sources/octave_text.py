"""The text that Octave's `save` writes by default."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.toml_file import text_encoding
from ddcbf_datasets.sources.containers import gathered
from ddcbf_datasets.sources.variable import Variables, loaded, octave_range

_MAX_BYTES = 1 << 30
_START = re.compile(r"^[#%] name: (.*?)\s*\n[#%] type: (.*?)\s*\n", re.MULTILINE)
_SIZE = re.compile(
    r"[#%] rows: (\d+)\s+[#%] columns: (\d+)\s|[#%] ndims: \d+\s*\n([\d ]+)\r?\n|(?![#%])"
)
_NUMERIC = re.compile(r"(float )?(complex |u?int\d+ )?(matrix|scalar)")
_PUNCTUATION = str.maketrans("(,)", "   ")


def read_octave_text(path: Path) -> Variables:
    raw = read_limited(path, "Octave text file", _MAX_BYTES)
    _, *parts = _START.split(
        re.sub(r"\r\n?", "\n", raw.decode(text_encoding(raw), errors="replace"))
    )
    entries, variables = zip(parts[::3], parts[1::3], parts[2::3]), Variables()
    for name, kind, body in entries:
        variables |= _within(name, kind.removeprefix("global "), body, entries)
    return variables


def _within(
    name: str, kind: str, body: str, following: Iterator[tuple[str, str, str]]
) -> Variables:
    """A container's elements or fields are the entries that follow it."""
    if "struct" in kind or kind in ("class", "function handle"):
        found: Variables = {}
        count = re.search(r"^[#%] length: (\d+)", body, re.MULTILINE)
        for field, *entry in itertools.islice(following, int(count[1]) if count else 0):
            found |= _within(f"{name}.{field}", entry[0], entry[1], following)
        return found
    if "range" in kind:
        return {name: octave_range(name, *map(float, body.split("\n")[1].split()[:3]))}
    if not ((_NUMERIC.fullmatch(kind) or kind == "cell") and (size := _SIZE.match(body))):
        return {}
    shape = tuple(map(int, size[3].split() if size[3] else (size[1] or 1, size[2] or 1)))
    if kind == "cell":
        entries = itertools.islice(following, math.prod(shape))
        return gathered(shape, [_within(name, kind, body, following) for _, kind, body in entries])
    load = functools.partial(_values, body[size.end() :], shape, "complex" in kind, bool(size[3]))
    return {name: loaded(name, shape, load, "complex" in kind, from_matlab=True)}


def _values(text: str, shape: tuple[int, ...], is_complex: bool, by_columns: bool) -> np.ndarray:
    if not text.rstrip(" \t").endswith(("\n", ")")):
        raise ValueError("the last value is cut off")
    values = np.fromstring(re.sub(r"\bNA\b", "nan", text.translate(_PUNCTUATION)), sep=" ")
    if len(values) != math.prod(shape) * (1 + is_complex):
        raise ValueError(f"{len(values)} numbers for a shape of {list(shape)}")
    return (values.view(complex) if is_complex else values).reshape(
        shape, order="F" if by_columns else "C"
    )
