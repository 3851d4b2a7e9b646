"""The text that Octave's `save` writes by default."""

import functools
import math
import re
from pathlib import Path

import numpy as np

from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.toml_file import text_encoding
from ddcbf_datasets.sources.variable import Variables, loaded

_MAX_BYTES = 1 << 30
_START = re.compile(r"^[#%] name: (.*?)\s*\n[#%] type: (.*?)\s*\n", re.MULTILINE)
_SIZE = re.compile(
    r"[#%] rows: (\d+)\s+[#%] columns: (\d+)\s|[#%] ndims: \d+\s*\n([\d ]+)\r?\n|(?![#%])"
)
_NUMERIC = re.compile(r"(global )?(float )?(complex |u?int\d+ )?(matrix|scalar)")
_PUNCTUATION = str.maketrans("(,)", "   ")


def read_octave_text(path: Path) -> Variables:
    """Fields of structs appear under their own names."""
    raw = read_limited(path, "Octave text file", _MAX_BYTES)
    _, *parts = _START.split(raw.decode(text_encoding(raw), errors="replace"))
    variables: Variables = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3]):
        if not (_NUMERIC.fullmatch(kind) and (size := _SIZE.match(body))):
            continue
        shape = tuple(map(int, size[3].split() if size[3] else (size[1] or 1, size[2] or 1)))
        while name in variables:
            name += "'"
        load = functools.partial(
            _values, body[size.end() :], shape, "complex" in kind, bool(size[3])
        )
        variables[name] = loaded(name, shape, load, "complex" in kind, from_matlab=True)
    return variables


def _values(text: str, shape: tuple[int, ...], is_complex: bool, by_columns: bool) -> np.ndarray:
    if not text.rstrip(" \t").endswith(("\n", ")")):
        raise ValueError("the last value is cut off")
    values = np.fromstring(re.sub(r"\bNA\b", "nan", text.translate(_PUNCTUATION)), sep=" ")
    if len(values) != math.prod(shape) * (1 + is_complex):
        raise ValueError(f"{len(values)} numbers for a shape of {list(shape)}")
    return (values.view(complex) if is_complex else values).reshape(
        shape, order="F" if by_columns else "C"
    )
