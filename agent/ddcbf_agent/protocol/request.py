"""A slot request, checked once for the daemon and for in-process callers alike."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.protocol import wire
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.support.units import DBM_RANGE

_MAX_AMPLITUDE = 1e30
OPTIONS = frozenset(
    ["power_dbm", "noise_dbm", "antenna_power_dbm", "weights", "csi_age", "csi_error"]
)


class Roster:
    """Who is heard and served. It seldom changes, so one object serves many slots."""

    def __init__(self, users: Any, serve: Any) -> None:
        self.users, self.serve = _ids(users, "users"), _ids(serve, "serve")
        row_of = {user: row for row, user in enumerate(self.users)}
        for user in self.serve:
            if user not in row_of:
                raise RequestError("serve", f"serve names user {user}; add it to users and csi")
        self.ids = np.array(self.users, np.int64)
        self.rows = np.array([row_of[user] for user in self.serve], np.intp)
        self.select = np.zeros((len(self.serve), len(self.users)), complex)
        self.select[np.arange(len(self.serve)), self.rows] = 1

    def matches(self, users: Any, serve: Any) -> bool:
        # True equals 1 in Python, but is no id.
        return users == self.users and serve == self.serve and bool not in map(type, users + serve)


def _ids(value: Any, field: str) -> list[int]:
    items = wire.listed(value, field, limits.MAX_USERS)
    ids = [wire.integer(item, field, -limits.MAX_INTEGER) for item in items]
    if len(set(ids)) < len(ids):
        twice = next(user for user in ids if ids.count(user) > 1)
        raise RequestError(field, f"{field} names user {twice} twice; list each user once")
    return ids


@dataclass(slots=True)
class Request:
    slot: int
    time: int  # the slot with its wraps undone; the station sets it
    roster: Roster
    csi: np.ndarray  # [subband, user, antenna], complex128
    csi_norm: float
    dtype: np.dtype  # of the reply
    flat: bool  # whether the sender left out the subband axis
    power_dbm: float
    noise_dbm: float
    antenna_limit: float | None = None  # as a share of the power
    weights: list[float] | None = None
    csi_age: int = 0
    csi_error: float = 0.0

    @property
    def exact(self) -> bool:
        return not (self.csi_age or self.csi_error)


def slot_fields(
    slot: int, csi: ArrayLike, users: ArrayLike, serve: ArrayLike, **options: Any
) -> wire.Fields:
    """A slot request as it goes on the wire, from numpy arrays or lists."""
    array = np.asarray(csi)
    if array.dtype.kind not in "iufc":
        raise RequestError("csi", f"csi must be an array of numbers, not of {array.dtype}")
    single = array.dtype.char in "fF"
    packed = wire.pack_array(array.astype("<c8" if single else "<c16", copy=False))
    plain = {"slot": slot, "users": users, "serve": serve, **options}
    return {
        "v": wire.VERSION,
        "type": "slot",
        "csi": packed | {"shape": list(array.shape)},
        **{key: np.asarray(value).tolist() for key, value in plain.items() if value is not None},
    }


def parse_request(
    fields: wire.Fields, power_dbm: float, noise_dbm: float, usual: Request | None = None
) -> Request:
    """Raises `RequestError`. The powers are defaults. What `usual` passed is not checked again."""
    slot, users, serve = (
        wire.integer(fields.get("slot"), "slot"),
        fields.get("users"),
        fields.get("serve"),
    )
    if usual is None or not usual.roster.matches(users, serve):
        for key in ("users", "serve"):
            if key not in fields:
                raise RequestError(key, f"{key} is missing; send a list of user ids, even if empty")
        roster = Roster(users, serve)
    else:
        roster = usual.roster
    sent = wire.unpack_array(fields.get("csi"), "csi")
    csi = (sent[None] if (flat := sent.ndim == 2) else sent).astype(complex)
    if usual is None or roster is not usual.roster or csi.shape != usual.csi.shape:
        _check_shape(csi.shape, len(roster.users))
    norm = math.sqrt(abs(np.vdot(csi, csi)))
    if not norm <= _MAX_AMPLITUDE:
        row = int(np.argmax(np.nan_to_num(abs(csi), nan=np.inf).max((0, 2))))
        raise RequestError(
            "csi",
            f"csi of user {roster.users[row]} is NaN, infinite or beyond {_MAX_AMPLITUDE:g}; "
            "send linear amplitudes, and zeros for a link that is not heard",
        )
    request = Request(slot, slot, roster, csi, norm, sent.dtype, flat, power_dbm, noise_dbm)
    if not OPTIONS.isdisjoint(fields):
        _add_options(request, fields)
    return request


def _check_shape(shape: tuple[int, ...], users: int) -> None:
    subbands, rows, antennas = shape
    if rows != users:
        problem = f"has {rows} rows for {users} users; its last axes are [users, antennas]"
    elif not 0 < antennas <= limits.MAX_ANTENNAS:
        problem = f"has {antennas} antennas; send 1 to {limits.MAX_ANTENNAS}"
    elif not 0 < subbands <= limits.MAX_SUBBANDS:
        problem = f"has {subbands} subbands; send 1 to {limits.MAX_SUBBANDS}"
    elif subbands * rows * antennas > limits.MAX_CSI_ENTRIES:
        problem = f"has more than {limits.MAX_CSI_ENTRIES:,} entries; send fewer subbands or users"
    elif subbands * rows * rows > limits.MAX_COUPLINGS:
        problem = f"has subbands x users^2 above {limits.MAX_COUPLINGS:,}; send fewer of either"
    else:
        return
    raise RequestError("csi.shape", f"csi {problem}")


def _add_options(request: Request, fields: wire.Fields) -> None:
    if (value := fields.get("power_dbm")) is not None:
        request.power_dbm = wire.number(value, "power_dbm", *DBM_RANGE)
    if (value := fields.get("noise_dbm")) is not None:
        request.noise_dbm = wire.number(value, "noise_dbm", *DBM_RANGE)
    if (value := fields.get("antenna_power_dbm")) is not None:
        below_db = request.power_dbm - wire.number(value, "antenna_power_dbm", *DBM_RANGE)
        request.antenna_limit = 10 ** (-below_db / 10) if below_db > 0 else None
    if (value := fields.get("csi_age")) is not None:
        request.csi_age = wire.integer(value, "csi_age", 0, limits.MAX_CSI_AGE)
    if (value := fields.get("csi_error")) is not None:
        request.csi_error = wire.number(value, "csi_error", 0, _MAX_AMPLITUDE)
    if (value := fields.get("weights")) is not None:
        weights, served = wire.listed(value, "weights", limits.MAX_USERS), request.roster.serve
        if len(weights) != len(served):
            raise RequestError(
                "weights",
                f"weights has {len(weights)} items; send one for each of {len(served)} in serve",
            )
        request.weights = [wire.number(w, "weights", 0, limits.MAX_WEIGHT) for w in weights]
