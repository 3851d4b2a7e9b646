"""A sounding, which has measured channels of some users, and feedback on what beams achieved."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.protocol import byte_order, wire
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

_AXES = {4: "[users, ports, antennas, subbands]"}
_GAIN_DB, _SNR_DB = (-400.0, 200.0), (-100.0, 200.0)
EXACT_SNR_DB = 100.0  # a sounding that states this SNR or more has no error


class Shape(NamedTuple):
    """Of a user's whole channel."""

    ports: int
    antennas: int
    subbands: int


class Scaled(NamedTuple):
    """A sounding's channels are `values` times `amplitude`."""

    values: np.ndarray  # [user, port, antenna, subband], complex64
    amplitude: list[float]
    level: list[float]  # the mean power of a measured entry, its error included
    error: list[float | None]  # the variance of that error, if the radio has said


@dataclass(slots=True)
class Sounding:
    """It is checked on arrival, and converted only by whoever tracks it."""

    slot: int
    time: int  # the slot with its wraps undone; the station sets it
    users: list[int]
    sent: np.ndarray  # [user, port, antenna, subband]: complex, or int16 with an axis of I and Q
    shape: Shape
    first_port: int = 0
    first_subband: int = 0
    gain_db: list[float] | None = None
    snr_db: list[float | None] | None = None  # None: `error` holds for all
    error: float = 0.0
    gain_assumed: bool = False  # whether `gain_db` is a guess, which only `assess` allows for
    cqi_db: list[float | None] | None = None
    statistical: tuple[int, ...] = ()  # users that the last plan knew by their covariance alone

    @property
    def kind(self) -> tuple[object, ...]:
        """Rows of soundings that are of one kind can be `joined`."""
        return self.sent.shape[1:], self.sent.dtype, not self.gain_db, not self.snr_db, self.error

    @staticmethod
    def joined(rows: list[tuple["Sounding", int]]) -> "Sounding":
        """Returns a copy of these rows of soundings, with the time and the place of the first."""
        first = rows[0][0]
        return Sounding(
            first.slot,
            first.time,
            [each.users[row] for each, row in rows],
            np.array([each.sent[row] for each, row in rows]),
            first.shape,
            first.first_port,
            first.first_subband,
            [each.gain_db[row] for each, row in rows if each.gain_db] or None,
            [each.snr_db[row] for each, row in rows if each.snr_db] or None,
            first.error,
        )

    def gain(self, row: int) -> float:
        """Returns the mean power gain of an entry of a user's true channel."""
        if self.gain_db is not None:
            return float(10 ** (self.gain_db[row] / 10))
        _, _, (level,), (error,) = self.scaled([row])
        return max(level - (error or 0), 1e-3 * level)

    @property
    def heard(self) -> list[bool]:
        """A user that is all zeros is not."""
        return [bool(row.flat[0] or row.any()) for row in self.sent]

    def scaled(self, rows: list[int] | None = None) -> Scaled:
        """Converts the users in those ascending `rows`, or of all."""
        rows = list(range(len(self.users))) if rows is None else rows
        size = math.prod(self.sent.shape[1:4])
        if self.sent.dtype == np.int16:
            pairs = np.empty((len(rows), *self.sent.shape[1:]), np.float32)
            for place, row in enumerate(rows):
                pairs[place] = self.sent[row]
            values = pairs.view(np.complex64)[..., 0]
            peaks = [1.0] * len(rows)
        else:  # single precision would not hold every scale
            sent = self.sent if len(rows) == len(self.users) else self.sent[rows]
            peak = abs(sent).max((1, 2, 3), initial=1e-300 * (sent.itemsize > 8))
            peak = peak.astype(float) + (peak == 0)
            values = (sent / peak[:, None, None, None]).astype(np.complex64, order="C")
            peaks = peak.tolist()
        parts = values.reshape(len(rows), size).view(np.float32)
        found = Scaled(values, [], [], [])
        for row, amplitude, energy in zip(rows, peaks, np.vecdot(parts, parts).tolist()):
            snr_db = self.snr_db[row] if self.snr_db else None
            share = (
                0.0 if snr_db is None or snr_db >= EXACT_SNR_DB else 1 / (1 + 10 ** (snr_db / 10))
            )
            if self.gain_db is not None:
                gain = 10 ** (self.gain_db[row] / 10)
                amplitude = math.sqrt(gain / (1 - share) / (energy / size or 1))
            level = energy / size * amplitude * amplitude
            stated = None if snr_db is None else share * level
            found.amplitude.append(amplitude)
            found.level.append(level)
            found.error.append(stated if self.snr_db else self.error)
        return found

    @property
    def csi(self) -> np.ndarray:
        """[user, port, antenna, subband] at the true scale."""
        values, amplitude = self.scaled()[:2]
        return values * np.reshape(amplitude, (-1, 1, 1, 1))

    def place(self, part: np.ndarray, whole: np.ndarray) -> None:
        """Puts one user's row of `csi` in its `whole` channel [subband, port, antenna]."""
        ports, _, subbands = part.shape
        whole[self.first_subband :, self.first_port :][:subbands, :ports] = part.transpose(2, 0, 1)


def sounding_fields(slot: int, csi: ArrayLike, users: ArrayLike, **options: Any) -> wire.Fields:
    """Returns a sounding as it goes on the wire.

    int16 `csi` has a last axis of two, and goes as cint16.
    """
    array = np.asarray(csi)
    if array.dtype == np.int16 and array.ndim == 5 and array.shape[-1] == 2:
        data = array.astype("<i2").tobytes()
        packed = {"dtype": "cint16", "shape": list(array.shape[:-1]), "data": data}
    else:
        packed = wire.pack_numbers(array, "csi")
    plain = wire.plain({"slot": slot, "users": users, **options})
    return {"v": wire.VERSION, "type": "sounding", "csi": packed} | plain


def _users(fields: wire.Fields) -> list[int]:
    if "users" not in fields:
        raise RequestError("users", "users is missing; send a list of user ids")
    return wire.ids(fields["users"], "users")


def parse_sounding(fields: wire.Fields) -> Sounding:
    """Raises `RequestError`."""
    slot, users = wire.integer(fields.get("slot"), "slot"), _users(fields)
    sent = wire.unpack_array(fields.get("csi"), "csi", _AXES, whole=True)
    whole = sent.dtype == np.int16
    if len(sent) != len(users):
        raise RequestError(
            "csi.shape", f"csi has {len(sent)} rows for {len(users)} users; it is {_AXES[4]}"
        )
    _check_size(len(users), Shape(*sent.shape[1:4]), "csi.shape")
    first_port, ports = _part(fields, "port", sent.shape[1])
    first_subband, subbands = _part(fields, "subband", sent.shape[3])
    shape = Shape(ports, sent.shape[2], subbands)
    _check_size(1, shape, "ports" if ports > limits.MAX_PORTS else "subbands")
    gain_db = wire.numbers(fields.get("gain_db"), "gain_db", len(users), "users", *_GAIN_DB)
    if gain_db is None and users and whole:
        raise RequestError("gain_db", "cint16 has no scale; send gain_db for each of users")
    snr_db, cqi_db = (
        wire.numbers_or_nil(fields.get(key), key, len(users), "users", *_SNR_DB)
        for key in ("snr_db", "cqi_db")
    )
    if whole:
        byte_order.check_counts(sent)
    else:
        _check_values(sent, users, limits.MAX_AMPLITUDE if gain_db is None else 1e150)
    sounding = Sounding(slot, slot, users, sent, shape, first_port, first_subband, gain_db, snr_db)
    sounding.gain_assumed, sounding.cqi_db = bool(fields.get("gain_assumed")), cqi_db
    return sounding


def _part(fields: wire.Fields, axis: str, count: int) -> tuple[int, int]:
    """Returns where the `count` that were sent start, and how many there are in all."""
    first_key, total_key = f"first_{axis}", f"{axis}s"
    first, total = (fields.get(key) for key in (first_key, total_key))
    first = 0 if first is None else wire.integer(first, first_key)
    if total is None and first:
        raise RequestError(total_key, f"{first_key} needs {total_key}, the user's count in all")
    total = count if total is None else wire.integer(total, total_key)
    if first + count > total:
        raise RequestError(
            first_key if first else total_key,
            f"csi has {count} {total_key} from {first} on, of {total} in all; count from 0",
        )
    return first, total


def _check_size(rows: int, shape: Shape, field: str) -> None:
    ports, antennas, subbands = shape
    for name, size, limit in [
        ("ports", ports, limits.MAX_PORTS),
        ("antennas", antennas, limits.MAX_LAYERED_ANTENNAS),
        ("subbands", subbands, limits.MAX_SUBBANDS),
        ("subbands x antennas^2", subbands * antennas**2, limits.MAX_LAYERED_ENTRIES),
        ("entries", max(1, rows) * ports * antennas * subbands, limits.MAX_SOUNDING_ENTRIES),
    ]:
        if not 0 < size <= limit:
            raise RequestError(
                field, f"csi has {size:,} {name}; send 1 to {limit:,}, as {_AXES[4]}"
            )


def _check_values(sent: np.ndarray, users: list[int], highest: float) -> None:
    for user, parts in zip(users, sent.view(sent.real.dtype)):
        least, most = float(parts.min()), float(parts.max())
        if not byte_order.FAINTEST < most - least < limits.MAX_AMPLITUDE:
            byte_order.check_floats(parts)
        if not -highest <= least <= most <= highest:
            raise RequestError(
                "csi",
                f"csi of user {user} is NaN, infinite or beyond {limits.MAX_AMPLITUDE:g}; "
                "send linear amplitudes",
            )


class Feedback(NamedTuple):
    slot: int
    users: list[int]
    sinr_db: list[float]


def feedback_fields(slot: int, users: ArrayLike, sinr_db: ArrayLike) -> wire.Fields:
    plain = wire.plain({"slot": slot, "users": users, "sinr_db": sinr_db})
    return {"v": wire.VERSION, "type": "feedback"} | plain


def parse_feedback(fields: wire.Fields) -> Feedback:
    """Raises `RequestError`."""
    slot, users = wire.integer(fields.get("slot"), "slot"), _users(fields)
    items = wire.one_for_each(fields.get("sinr_db"), "sinr_db", len(users), "users")
    return Feedback(slot, users, [wire.number(item, "sinr_db", -1e3, 1e3) for item in items])
