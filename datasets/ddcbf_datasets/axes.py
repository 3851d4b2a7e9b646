"""Brings an array with named axes into the dataset's order."""

import re

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_datasets import layout
from ddcbf_datasets.sources.variable import Variable, joined

NAMES = ["drop", "slot", "subband", "bs", "cell", "user", "port", "antenna", "path", "reim"]

_EXAMPLE_ORDER = ["antenna", "user", "bs", "slot", "drop", "subband", "path", "cell"]


def parse_axes(text: str) -> list[str]:
    names = re.findall(r"[^\s,;\[\]()'\"]+", text.lower())
    for name in names:
        if name not in (*NAMES, "_"):
            raise UserError(
                f"--axes has the unknown axis {name!r}; {suggestion(name, [*NAMES, '_'])}"
            )
        require(name == "_" or names.count(name) == 1, f"--axes names {name} twice; name it once")
    return names


def example_axes(dimensions: int) -> str:
    chosen = sorted(_EXAMPLE_ORDER[:dimensions], key=NAMES.index)
    return ",".join(chosen + ["_"] * (dimensions - len(chosen)))


class Arranged:
    """A variable seen as drops of [slot, subband, bs, user, port, antenna]."""

    def __init__(self, variable: Variable, axes: list[str]) -> None:
        self._variable, shape = variable, variable.shape
        # MATLAB keeps two axes at least, and drops any later ones of length one.
        if variable.from_matlab and shape[len(axes) :] in ((), (1,)):
            shape = (*shape, *[1] * len(axes))[: len(axes)]
        require(
            len(shape) == len(axes),
            f"{variable} has {len(variable.shape)} axes and --axes names {len(axes)}; "
            "name each one, with _ for an axis of length one",
        )
        for place, (name, length) in enumerate(zip(axes, shape), 1):
            wanted = {"_": 1, "reim": 2}.get(name, length)
            require(
                length == wanted,
                f"axis {place} of {variable} has length {length}, and {name} must have {wanted}; "
                "name it, or keep one of its entries",
            )
        self._axes = axes
        size = dict.fromkeys(NAMES, 1) | dict(zip(axes, shape))
        self.drops, self.slots, self.subbands, self.stations = (size[name] for name in NAMES[:4])
        self.cells = size["cell"] if "cell" in axes else None
        self.users, self.antennas = size["cell"] * size["user"], size["antenna"]
        self.ports = size["port"]
        layout.check_size(
            self.slots, self.subbands, self.stations, self.users, self.antennas, self.ports
        )
        self.slot_shape = (self.subbands, self.stations, self.users, self.ports, self.antennas)
        self._stored_slot = (*self.slot_shape, size["path"])
        require(
            1 <= self.drops <= layout.MAX_DROPS
            and 1 <= np.prod(self._stored_slot, dtype=float) <= 8 * layout.MAX_SLOT_ENTRIES,
            f"{variable} has no drops or paths, or more than the limits allow; check --axes",
        )

    def blocks(self) -> list[slice]:
        return layout.blocks(self.slots, self._stored_slot)

    def read(self, drop: int, slots: slice) -> np.ndarray:
        """[slot, subband, bs, user, port, antenna], complex128, with the paths summed."""
        wanted, dimensions = (
            {"drop": slice(drop, drop + 1), "slot": slots},
            len(self._variable.shape),
        )
        index = [wanted.get(name, slice(None)) for name in self._axes] + [slice(None)] * dimensions
        values = self._variable.read(tuple(index[:dimensions]))
        values = values.reshape((*values.shape, *[1] * len(self._axes))[: len(self._axes)])
        size = dict(zip(self._axes, values.shape))
        order = sorted(range(len(self._axes)), key=lambda i: [*NAMES, "_"].index(self._axes[i]))
        values = values.transpose(order).reshape([size.get(name, 1) for name in NAMES])
        values = joined(values[..., 0], values[..., 1]) if "reim" in size else values[..., 0]
        with np.errstate(invalid="ignore", over="ignore"):
            summed = values.sum(-1, dtype=complex)
        return summed.reshape(-1, *self.slot_shape)
