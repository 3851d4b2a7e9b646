"""A slot request, checked once for the daemon and for in-process callers alike."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.protocol import byte_order, wire
from ddcbf_agent.protocol.rate_models import SHANNON, RateModel
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_agent.support.units import DBM_RANGE, NOISE_DBM, POWER_DBM

_SHARED = ["power_dbm", "noise_dbm", "antenna_power_dbm", "weights"]
OPTIONS = frozenset([*_SHARED, "csi_age", "csi_error"])  # of a request with CSI
LAYER_OPTIONS = frozenset([*_SHARED, "max_layers", "layers", "band", "w_bits"])  # of one without


class Roster:
    """Who is heard and served. It seldom changes, so one object serves many slots."""

    def __init__(self, users: Any, serve: Any) -> None:
        self.users, self.serve = wire.ids(users, "users"), wire.ids(serve, "serve")
        row_of = {user: row for row, user in enumerate(self.users)}
        for user in self.serve:
            if user not in row_of:
                raise RequestError("serve", f"serve names user {user}; add it to users and csi")
        self.ids = np.array(self.users, np.int64)
        self.rows = np.array([row_of[user] for user in self.serve], np.intp)

    @functools.cached_property
    def select(self) -> np.ndarray:
        """[serve, user], with a one at each beam's user."""
        return np.eye(len(self.users), dtype=complex)[self.rows]

    def matches(self, users: Any, serve: Any) -> bool:
        # True equals 1 in Python, but is no id.
        return users == self.users and serve == self.serve and bool not in map(type, users + serve)


NOBODY = Roster([], [])


class Defaults(NamedTuple):
    """What holds for a request that does not say otherwise."""

    power_dbm: float = POWER_DBM
    noise_dbm: float = NOISE_DBM
    rate_model: RateModel = SHANNON


@dataclass(slots=True)
class Request:
    slot: int
    time: int  # the slot with its wraps undone; the station sets it
    serve: list[int]
    roster: Roster  # of its CSI; `NOBODY` without
    csi: np.ndarray | None  # [subband, user, antenna], complex128
    csi_norm: float
    dtype: np.dtype  # of the reply
    flat: bool  # whether the sender left out the subband axis
    power_dbm: float
    noise_dbm: float
    rate_model: RateModel
    antenna_limit: float | None = None  # as a share of the power
    weights: list[float] | None = None
    csi_age: int = 0
    csi_error: float = 0.0
    max_layers: int | None = None
    layers: list[int | None] | None = None  # for each of `serve`; None lets the agent choose
    band: range | None = None  # the subbands of this group of users
    w_bits: int | None = None

    @property
    def exact(self) -> bool:
        """Whether it brings the very channels that its beams will meet."""
        return self.csi is not None and not (self.csi_age or self.csi_error)

    @property
    def priorities(self) -> list[float]:
        """For each of `serve`. If all are zero, they are alike."""
        return self.weights if self.weights and any(self.weights) else [1.0] * len(self.serve)

    @property
    def fits_layers(self) -> bool:
        """Whether its CSI leaves room for a matrix over the antennas for each user and subband."""
        assert self.csi is not None
        subbands, users, antennas = self.csi.shape
        return (
            max(subbands, users) * antennas**2 <= limits.MAX_LAYERED_ENTRIES
            and subbands * users * len(self.serve) <= limits.MAX_COUPLINGS
            and antennas <= limits.MAX_LAYERED_ANTENNAS
        )


def check_options(options: dict[str, Any], with_csi: bool) -> None:
    """On the wire an unknown key is ignored, but in Python it is a mistake."""
    known = OPTIONS if with_csi else LAYER_OPTIONS
    for key in sorted(options.keys() - known):
        if key not in OPTIONS | LAYER_OPTIONS:
            raise RequestError(key, f"unknown option {key!r}; {suggestion(key, sorted(known))}")
        if options[key] is not None:
            raise RequestError(key, f"{key} is for a request with{'out' * with_csi} csi")


def slot_fields(
    slot: int,
    csi: ArrayLike | None = None,
    users: ArrayLike | None = None,
    serve: ArrayLike | None = None,
    **options: Any,
) -> wire.Fields:
    """Returns a slot request as it goes on the wire, from numpy arrays or lists."""
    fields = {"v": wire.VERSION, "type": "slot"}
    fields |= wire.plain({"slot": slot, "users": users, "serve": serve, **options})
    return fields if csi is None else fields | {"csi": wire.pack_numbers(np.asarray(csi), "csi")}


def parse_request(fields: wire.Fields, settings: Defaults, usual: Request | None = None) -> Request:
    """Raises `RequestError`. What `usual` passed is not checked again."""
    slot = wire.integer(fields.get("slot"), "slot")
    users = fields.get("users")
    serve = fields.get("serve")
    if users is None and fields.get("csi") is None:
        return _without_csi(fields, slot, settings)
    if usual is None or usual.csi is None or not usual.roster.matches(users, serve):
        for key in ("users", "serve"):
            if key not in fields:
                raise RequestError(key, f"{key} is missing; send a list of user ids, even if empty")
        roster = Roster(users, serve)
    else:
        roster = usual.roster
    sent = wire.unpack_array(fields.get("csi"), "csi")
    csi = (sent[None] if (flat := sent.ndim == 2) else sent).astype(complex)
    if (
        usual is None
        or roster is not usual.roster
        or usual.csi is None
        or csi.shape != usual.csi.shape
    ):
        _check_shape(csi.shape, len(roster.users))
    norm = math.sqrt(abs(np.vdot(csi, csi)))
    if not byte_order.FAINTEST < norm <= limits.MAX_AMPLITUDE:
        byte_order.check_floats(sent)
    if not norm <= limits.MAX_AMPLITUDE:
        row = int(np.argmax(np.nan_to_num(abs(csi), nan=np.inf).max((0, 2))))
        raise RequestError(
            "csi",
            f"csi of user {roster.users[row]} is NaN, infinite or beyond {limits.MAX_AMPLITUDE:g}; "
            "send linear amplitudes, and zeros for a link that is not heard",
        )
    request = Request(slot, slot, roster.serve, roster, csi, norm, sent.dtype, flat, *settings)
    if not OPTIONS.isdisjoint(fields):
        _add_options(request, fields)
    return request


def _without_csi(fields: wire.Fields, slot: int, settings: Defaults) -> Request:
    if "serve" not in fields:
        raise RequestError("serve", "serve is missing; send a list of user ids, even if empty")
    serve = wire.ids(fields["serve"], "serve", limits.MAX_LAYERED_USERS)
    request = Request(slot, slot, serve, NOBODY, None, 0.0, np.dtype("<c8"), False, *settings)
    _add_options(request, fields)
    if (value := fields.get("max_layers")) is not None:
        request.max_layers = wire.integer(value, "max_layers")
    if (value := fields.get("w_bits")) is not None:
        request.w_bits = wire.integer(value, "w_bits", 2, 16)
    if (value := fields.get("layers")) is not None:
        items = wire.one_for_each(value, "layers", len(serve), "serve")
        request.layers = [
            None if item is None else wire.integer(item, "layers", 0, limits.MAX_PORTS)
            for item in items
        ]
        if request.max_layers is not None:
            check_layers(request.layers, request.max_layers)
    if (value := fields.get("band")) is not None:
        if type(value) is not list or len(value) != 2:
            raise RequestError("band", "band must be two numbers: the first subband, and the count")
        first = wire.integer(value[0], "band", 0, limits.MAX_SUBBANDS - 1)
        request.band = range(first, first + wire.integer(value[1], "band", 1, limits.MAX_SUBBANDS))
    return request


def check_layers(layers: list[int | None], most: int) -> None:
    if sum(filter(None, layers)) > most:
        raise RequestError(
            "layers",
            f"layers adds up to more than {most}, max_layers, which by default is the antennas",
        )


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
        request.csi_error = wire.number(value, "csi_error", 0, limits.MAX_AMPLITUDE)
    served = len(request.serve)
    request.weights = wire.numbers(
        fields.get("weights"), "weights", served, "serve", 0, limits.MAX_WEIGHT
    )
