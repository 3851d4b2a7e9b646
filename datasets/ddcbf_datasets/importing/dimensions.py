"""What the names that a file gives its axes or columns stand for."""

import re
from collections.abc import Sequence

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.variable import Variable

_SPELLINGS = {
    "drop": "drop realisation realization",
    "slot": "slot time snapshot",
    "subband": "subband subcarrier sc frequency freq rb prb prg",
    "bs": "bs basestation station",
    "cell": "cell",
    "user": "user ue",
    "port": "port",
    "antenna": "antenna ant element",
    "path": "path",
    "reim": "reim ri iq complex",
}
_AXES = {word: axis for axis, words in _SPELLINGS.items() for word in words.split()}


def plain(name: str) -> str:
    """Returns a name in lower case, without separators or an ending such as _index."""
    letters = re.sub(r"[^a-z]", "", name.lower())
    return re.sub(r"(?<=..)(index|idx|id|number|num|no|s)$", "", letters)


def axes_named(names: Sequence[str]) -> list[str | None]:
    """Returns the axis of `--axes` that each name stands for, or None."""
    found = [_AXES.get(plain(name)) for name in names]
    # Without an axis of stations, a cell may be either the station or its users.
    return [None if it == "cell" and "bs" not in found else it for it in found]


def stated_axes(variable: Variable) -> str | None:
    """Returns `--axes` as a variable's file has it, if that names every axis that counts."""
    found = [
        it or ("_" if size == 1 else "")
        for it, size in zip(axes_named(variable.dimensions), variable.shape)
    ]
    return ",".join(found) if found and all(found) else None


def require_agreement(variable: Variable, groups: list[list[str]]) -> None:
    """Raises `UserError` if the user's axes contradict the file's."""
    for name, axis, group, size in zip(
        variable.dimensions, axes_named(variable.dimensions), groups, variable.shape
    ):
        independent = axis == "slot" and plain(name) != "slot" and "drop" in group
        require(
            axis in (None, *group) or size == 1 or independent,
            f"the axes of {variable} are named {','.join(variable.dimensions)}, and --axes calls "
            f"{name} {'*'.join(group)}; "
            + ("leave out --axes" if stated_axes(variable) else "follow the file"),
        )
