"""Cell arrays, struct arrays and lists, seen as one array whose first axes are the container's."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.variable import Index, Variable, Variables


def gathered(shape: Sequence[int], elements: Sequence[Variables]) -> Variables:
    """Joins the arrays of one name from all `elements`, which come in MATLAB's order.

    The container's axes of length one are left out. An empty element counts as zeros.
    """
    shape, found = tuple(size for size in shape if size != 1), {}
    if math.prod(shape) != len(elements):
        raise ValueError(f"a container of {list(shape)} has {len(elements)} elements")
    for name in dict.fromkeys(name for element in elements for name in element):
        parts = [element.get(name) for element in elements]
        parts = [part if part and math.prod(part.shape) else None for part in parts]
        if any(parts):
            found[name] = _joined(name, shape, parts)
    return found


def _joined(name: str, outer: tuple[int, ...], parts: list[Variable | None]) -> Variable:
    first = max(filter(None, parts), key=lambda part: (len(part.shape), math.prod(part.shape)))
    if not outer:
        return first
    places = np.arange(len(parts)).reshape(outer, order="F")
    parts = [part and part.padded(len(first.shape)) for part in parts]
    odd = next((part for part in parts if part and part.shape != first.shape), None)

    def is_complex() -> bool:
        return any(part.is_complex() for part in parts if part)

    def read(index: Index) -> np.ndarray:
        require(
            odd is None,
            f"the elements of {name} differ in size, {list(first.shape)} and "
            f"{odd and list(odd.shape)}; pad them with zeros to one size",
        )
        chosen, inner = places[index[: len(outer)]], index[len(outer) :]
        sizes = [len(range(size)[part]) for size, part in zip(first.shape, inner)]
        values = np.zeros((*chosen.shape, *sizes), complex if is_complex() else float)
        for place, number in np.ndenumerate(chosen):
            if part := parts[number]:
                values[place] = part.read(inner)
        return values

    return replace(
        first, shape=outer + first.shape, read=read, is_complex=is_complex, dimensions=(), chunks=()
    )
