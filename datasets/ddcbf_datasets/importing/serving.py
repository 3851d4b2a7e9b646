"""Works out which station serves each user of an imported array."""

import re

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_datasets.importing.axes import Arranged
from ddcbf_datasets.sources.variable import Variables, full_name

STRONGEST = "strongest"


def declared_serving(
    choice: str | None, array: Arranged, variables: Variables
) -> np.ndarray | None:
    """[drop, slot, user], or None where each user goes to its strongest station."""
    shape, stations = (array.drops, array.slots, array.users), array.stations
    if choice is None or choice.strip().lower() == "cells":
        require(
            array.users % stations == 0 and (array.cells in (None, stations) or stations == 1),
            f"{array.users} users do not make {stations} equal cells; "
            "check --axes, or give --serving strongest or --serving VARIABLE",
        )
        return np.broadcast_to(np.arange(array.users) // (array.users // stations), shape)
    if choice.strip().lower() == STRONGEST:
        return None
    name, first = re.split(r":(?=[01]$)|$", choice.strip(), maxsplit=1)
    if (name := full_name(name, variables)) not in variables:
        known = [STRONGEST, "cells", *list(variables)[:20]]
        raise UserError(f"--serving names no variable {name!r}; {suggestion(name, known)}")
    variable = variables[name]
    wanted = [size for size in variable.shape if size != 1]
    fitting = [
        candidate
        for candidate in [(1, 1, array.users), (array.drops, 1, array.users), shape]
        if [size for size in candidate if size != 1] == wanted
    ]
    require(
        fitting,
        f"--serving {variable} must be [user], [drop, user] or [drop, slot, user] "
        f"for {list(shape)}",
    )
    values = variable.whole().reshape(fitting[0])
    return np.broadcast_to(_from_zero(values, name, int(first) if first else None, stations), shape)


def _from_zero(values: np.ndarray, name: str, first: int | None, stations: int) -> np.ndarray:
    require(
        values.dtype.kind != "c" and (values == values.round()).all(),
        f"--serving {name} must hold whole station numbers",
    )
    low, high = values.min(), values.max()
    if first is None:
        require(
            (low <= 0) != (high >= stations),
            f"{name} runs from {low:g} to {high:g}, which leaves open how {stations} stations are "
            f"numbered; write --serving {name}:0 or --serving {name}:1 for the first one's number",
        )
        first = int(low > 0)
    require(
        low >= first - 1 and high < stations + first,
        f"{name} runs from {low:g} to {high:g}; stations are {first} to {stations + first - 1}, "
        f"and {first - 1} means not served",
    )
    return values.astype(np.int64) - first
