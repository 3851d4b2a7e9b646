"""QuaDRiGa's `mat_save`: one variable for each link, [rx, tx, path, snapshot]."""

import math

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.variable import Variable, Variables, loaded

AXES = "slot,bs,user,port,antenna"


def is_quadriga(variables: Variables) -> bool:
    return "ChannelDims" in variables and "channel_00001_Coeffs" in variables


def joined_links(variables: Variables) -> Variable:
    """[slot, bs, user, port, antenna], with the paths summed."""
    users, stations, *more = (int(n) for n in variables["ChannelDims"].whole().ravel())
    require(
        math.prod(more) == 1,
        "it has channels at several frequencies; save one with c(:, :, 1).mat_save",
    )
    require(
        users > 1 or stations == 1,
        "it has its links in one row, which hides who sends to whom; "
        "save qf.reshapeo(c, [receivers, transmitters])",
    )
    order = variables["Order"].whole().ravel()[: users * stations].astype(int)
    links = {place: variables[f"channel_{n:05d}_Coeffs"] for place, n in enumerate(order) if n}
    shapes = {(*link.shape, 1, 1, 1)[:4] for link in links.values()}
    ports = max(shape[0] for shape in shapes)
    sizes = {(antennas, slots) for _, antennas, _, slots in shapes}
    require(
        len(sizes) == 1,
        f"it has links of different (antennas, snapshots), {sorted(sizes)[:3]}; "
        "give every station one array and every track one length",
    )
    antennas, slots = sizes.pop()

    def load() -> np.ndarray:
        h = np.zeros((slots, stations, users, ports, antennas), np.complex64)
        for place, link in links.items():
            paths = link.whole().reshape(link.shape[0], antennas, -1, slots)
            h[:, place // users, place % users, : len(paths)] = np.moveaxis(
                paths.sum(2, dtype=complex), -1, 0
            )
        return h

    return loaded("links", (slots, stations, users, ports, antennas), load, True)
