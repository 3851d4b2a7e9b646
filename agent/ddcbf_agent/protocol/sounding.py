"""A sounding: measured channels of some users, checked and brought to their true scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.protocol import wire
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

_AXES = {4: "[users, ports, antennas, subbands]"}
_GAIN_DB, _SNR_DB = (-400.0, 200.0), (-100.0, 200.0)


@dataclass(slots=True)
class Sounding:
    slot: int
    time: int  # the slot with its wraps undone; the station sets it
    users: list[int]
    shape: np.ndarray  # [user, port, subband, antenna], complex64, of mean power one or zero
    level: np.ndarray  # [user]: the mean power of a measured entry, its error included
    error: np.ndarray  # [user]: the variance of that error

    @classmethod
    def of(cls, slot: int, time: int, users: list[int], csi: np.ndarray, error: Any) -> "Sounding":
        """From `csi` [user, port, antenna, subband] at its true scale."""
        csi, size = np.ascontiguousarray(csi), csi[:1].size
        parts = csi.reshape(len(csi), size).view(csi.real.dtype)
        level = np.vecdot(parts, parts).astype(float)
        if not 1e-25 < level.min(initial=1) <= level.max(initial=1) < 1e30:
            # Single precision would not hold the sum, or the factor.
            csi, level = csi.astype(complex), np.einsum("ij,ij->i", parts, parts, dtype=float)
        level = level / max(1, size) * (level > 1e-200)
        factor = ((level + (level == 0)) ** -0.5 * (level > 0)).astype(csi.real.dtype)
        shape = (csi * factor[:, None, None, None]).astype(np.complex64, copy=False)
        return cls(slot, time, users, shape.mT, level, np.full(len(csi), error, float))

    def part(self, rows: slice | list[int]) -> "Sounding":
        """A view of a slice of the users, or a copy of a list of them."""
        users = self.users[rows] if isinstance(rows, slice) else [self.users[row] for row in rows]
        return Sounding(
            self.slot, self.time, users, self.shape[rows], self.level[rows], self.error[rows]
        )

    @property
    def csi(self) -> np.ndarray:
        return self.shape * np.sqrt(self.level)[:, None, None, None]


def sounding_fields(
    slot: int, csi: ArrayLike, users: ArrayLike, gain_db: Any = None, snr_db: Any = None
) -> wire.Fields:
    """A sounding as it goes on the wire. int16 `csi` has a last axis of two, and goes as cint16."""
    array = np.asarray(csi)
    if array.dtype == np.int16 and array.ndim == 5 and array.shape[-1] == 2:
        data = array.astype("<i2").tobytes()
        packed = {"dtype": "cint16", "shape": list(array.shape[:-1]), "data": data}
    else:
        packed = wire.pack_numbers(array, "csi")
    plain = {"slot": slot, "users": users, "gain_db": gain_db, "snr_db": snr_db}
    return {"v": wire.VERSION, "type": "sounding", "csi": packed} | wire.plain(plain)


def parse_sounding(fields: wire.Fields) -> Sounding:
    """Raises `RequestError`."""
    slot = wire.integer(fields.get("slot"), "slot")
    if "users" not in fields:
        raise RequestError("users", "users is missing; send the id of each sounded user")
    users = wire.ids(fields["users"], "users")
    sent = wire.unpack_array(fields.get("csi"), "csi", _AXES, whole=True)
    _check_shape(sent.shape, len(users))
    gain_db, snr_db = (
        wire.numbers(fields.get(key), key, len(users), "users", *limit)
        for key, limit in [("gain_db", _GAIN_DB), ("snr_db", _SNR_DB)]
    )
    if gain_db is None and users and fields["csi"]["dtype"] == "cint16":
        raise RequestError("gain_db", "cint16 has no scale; send gain_db for each of users")
    with np.errstate(all="ignore"):
        sounding = Sounding.of(slot, slot, users, sent, 0.0)
    if not (
        usable := sounding.level <= (limits.MAX_AMPLITUDE**2 if gain_db is None else 1e300)
    ).all():
        raise RequestError(
            "csi",
            f"csi of user {users[usable.argmin()]} is NaN, infinite or beyond "
            f"{limits.MAX_AMPLITUDE:g}; send linear amplitudes",
        )
    noise_share = np.zeros(len(users)) if snr_db is None else 10 ** (-np.array(snr_db) / 10)
    if gain_db is not None:
        heard = sounding.level > 0
        sounding.level = heard * 10 ** (np.array(gain_db) / 10) * (1 + noise_share)
    sounding.error = sounding.level * noise_share / (1 + noise_share)
    return sounding


def _check_shape(shape: tuple[int, ...], users: int) -> None:
    rows, ports, antennas, subbands = shape
    sizes = [
        ("ports", ports, limits.MAX_PORTS),
        ("antennas", antennas, limits.MAX_LAYERED_ANTENNAS),
        ("subbands", subbands, limits.MAX_SUBBANDS),
        ("subbands x antennas^2", subbands * antennas**2, limits.MAX_LAYERED_ENTRIES),
        ("entries", max(1, rows) * ports * antennas * subbands, limits.MAX_SOUNDING_ENTRIES),
    ]
    if rows != users:
        raise RequestError("csi.shape", f"csi has {rows} rows for {users} users; it is {_AXES[4]}")
    for name, size, limit in sizes:
        if not 0 < size <= limit:
            raise RequestError(
                "csi.shape", f"csi has {size:,} {name}; send 1 to {limit:,}, as {_AXES[4]}"
            )
