"""One user's history and model, which link.h describes, and the calls that work on them."""

import ctypes
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.native import (
    POINTER,
    REAL,
    SIZE,
    Threads,
    address,
    function,
    scratch,
    structure,
)
from ddcbf_agent.protocol.sounding import Sounding

DEPTH = 20  # samples kept
SPAN = 40  # usual gaps, beyond which a sample is dropped

_HEAD = ("ports", "subbands", "antennas", "depth", "count", "period", "newest", "coherent")
_RECORD = ("predicted", "claimed", "latest", "checks")
_Head = structure(**dict.fromkeys(_HEAD, SIZE), level=REAL, **dict.fromkeys(_RECORD, REAL))
_Fourier = structure(radix=SIZE, rest=SIZE, first=POINTER, second=POINTER)
_STRIDES = ("by_user", "by_port", "by_subband", "by_antenna")
_Sounding = structure(
    at=POINTER, **dict.fromkeys(_STRIDES, SIZE), time=SIZE, level=POINTER, error=POINTER
)
_Forecast = structure(
    links=POINTER,
    **dict.fromkeys(("users", "ports", "time"), SIZE),
    scale=REAL,
    **dict.fromkeys(("fresh", "h", "variance", "covariance"), POINTER),
)
_link_bytes, _link_scratch = (
    function(name, SIZE, POINTER) for name in ("link_bytes", "link_scratch")
)
_new_link = function("new_link", POINTER, POINTER, POINTER, POINTER, SIZE, POINTER, POINTER)
_add = function("add_samples", None, POINTER, POINTER, SIZE, SIZE, SIZE, ctypes.c_int, POINTER)
_forecast = function("forecast_links", None, POINTER, SIZE, SIZE, POINTER)
_await = function("await_samples", None, POINTER, SIZE, SIZE, SIZE)


def squarest_factors(count: int) -> tuple[int, int]:
    """The larger first."""
    small = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    return count // small, small


@functools.lru_cache(16)
def fourier_tables(points: int) -> tuple[ctypes.Structure, list[np.ndarray]]:
    rest, radix = squarest_factors(points)
    first = np.exp(-2j * np.pi * np.outer(range(radix), range(radix)) / radix)
    second = np.exp(-2j * np.pi * np.outer(range(points), range(rest)) / points) / points**0.5
    tables = [table.astype(np.complex64) for table in (first, second)]
    return _Fourier(radix, rest, *map(address, tables)), tables


class Link:
    """Has room for `depth` samples of `shape` (ports, subbands, antennas), and those of `old`."""

    def __init__(
        self, shape: tuple[int, ...], depth: int, turn: int, old: "Link | None" = None
    ) -> None:
        self.shape, self.entries, self.depth = shape, math.prod(shape), depth
        self.exact: Sounding | None = old.exact if old else None  # the newest, if it had no error
        sizes = (SIZE * 5)(*shape, depth, squarest_factors(shape[2])[0])
        self.scratch_bytes: int = _link_scratch(sizes)
        self._memory, self._tables = (
            np.empty(_link_bytes(sizes), np.uint8),
            fourier_tables(shape[1]),
        )
        self.address: int = _new_link(
            address(self._memory),
            sizes,
            ctypes.addressof(self._tables[0]),
            turn,
            old and old.address,
            scratch(self.scratch_bytes),
        )
        self.state = _Head.from_address(self.address)  # valid while this object lives


def _addresses(links: Sequence[Link | None]) -> tuple[ctypes.Array[ctypes.c_void_p], int]:
    """And the scratch bytes that they need."""
    table = (POINTER * len(links))(*[link.address if link else None for link in links])
    return table, max((link.scratch_bytes for link in links if link), default=0)


def _described(sounding: Sounding) -> ctypes.Structure:
    strides = (stride // 8 for stride in sounding.shape.strides)
    levels = map(address, (sounding.level, sounding.error))
    return _Sounding(address(sounding.shape), *strides, sounding.time, *levels)


def add_samples(
    links: Sequence[Link | None], sounding: Sounding, refit: bool, threads: Threads
) -> None:
    """A row of `sounding` for each link. Without `refit` a link keeps its model."""
    (table, size_bytes), described = _addresses(links), _described(sounding)
    at, count = ctypes.addressof(described), len(links)
    threads.run(
        lambda part, parts: _add(table, at, part, count, parts, refit, scratch(size_bytes)), count
    )


def await_samples(links: Sequence[Link | None], time: int, coming: int) -> None:
    """Does ahead what `forecast` needs for `time`, with fresh samples of time `coming`."""
    _await(_addresses(links)[0], len(links), time, coming)


@dataclass
class Uncertainty:
    """The error of each user's estimate. It is taken to be alike on all ports and subbands."""

    variance: np.ndarray  # [user, direction]: the eigenvalues of the next
    covariance: np.ndarray | None  # [user, antenna, antenna]: a beam w leaks conj(w) @ this @ w


def forecast(
    links: Sequence[Link | None],
    shape: tuple[int, int],
    time: int,
    scale: float,
    threads: Threads,
    fresh: Sounding | None = None,
    with_covariance: bool = True,
) -> tuple[np.ndarray, Uncertainty | None]:
    """The channels [subband, user, port, antenna] at `time`, times `scale`, and their error.

    The links have `shape` (subbands, antennas); None is a user that is not heard. `fresh` has a
    further sample for each, which is used and not stored.
    """
    (subbands, antennas), users = shape, len(links)
    ports = max((link.shape[0] for link in links if link), default=1)
    h, tracked = np.zeros((subbands, users, ports, antennas), np.complex64), list(links)
    for row, link in enumerate(links):
        if link and link.exact and link.exact.time == time and not fresh:
            h[:, row, : link.shape[0]], tracked[row] = (
                link.exact.csi[0].swapaxes(0, 1) * scale,
                None,
            )
    if not any(tracked):
        return h, None
    variance = np.zeros((users, antennas), np.float32)
    covariance = np.zeros((users, antennas, antennas), np.complex64) if with_covariance else None
    (table, size_bytes), described = _addresses(tracked), fresh and _described(fresh)
    arrays = (address(h), address(variance), None if covariance is None else address(covariance))
    sizes = (users, ports, time, scale)
    work = _Forecast(
        ctypes.addressof(table), *sizes, described and ctypes.addressof(described), *arrays
    )
    at = ctypes.addressof(work)
    threads.run(lambda part, parts: _forecast(at, part, parts, scratch(size_bytes)), users)
    return h, Uncertainty(variance, covariance)
