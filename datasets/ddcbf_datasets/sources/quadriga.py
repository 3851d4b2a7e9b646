"""QuaDRiGa's `mat_save` and quadriga-lib's HDF5. Both keep each link apart, with its paths."""

import math

import h5py
import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.hdf5 import member
from ddcbf_datasets.sources.containers import gathered
from ddcbf_datasets.sources.variable import Index, Variable, Variables, joined, loaded

AXES = "slot,bs,user,port,antenna"
LIBRARY_LINKS = "links(storage axes, rx, tx, snapshot)"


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


def is_library_file(file: h5py.File) -> bool:
    return (
        {"ChannelDims", "Order", "Version"} <= file.keys()
        and "OCTAVE_NEW_FORMAT" not in file["Order"].attrs
        and "MATLAB_class" not in file["Order"].attrs
    )


def library_links(file: h5py.File) -> Variables:
    """The library leaves open what its storage axes mean, so the user names them."""
    links = [
        {LIBRARY_LINKS: _library_link(member(file, f"channel_{number}"))} if number else {}
        for number in member(file, "Order")[()].tolist()
    ]
    return gathered(member(file, "ChannelDims")[()].tolist(), links)


def _library_link(group: h5py.Group) -> Variable:
    """[rx, tx, snapshot], with the paths summed."""
    require(
        "NumRx" in group.attrs and group.attrs["NumRx"],
        "it holds quadriga-lib's paths without coefficients; write channels that have coeff",
    )
    shape = tuple(int(group.attrs[name]) for name in ("NumRx", "NumTx", "NumSnap"))

    def read(index: Index) -> np.ndarray:
        snapshots = range(shape[2])[index[2]]
        values = np.zeros((*shape[:2], len(snapshots)), complex)
        for place, number in enumerate(snapshots):
            if "coeff_re" in (snapshot := member(group, f"Snap_{number}")):
                parts = (member(snapshot, f"coeff_{part}")[()] for part in ("re", "im"))
                values[..., place] = joined(*parts).sum(0).T
        return values[index[:2]]

    return Variable(LIBRARY_LINKS, shape, read, lambda: True)
