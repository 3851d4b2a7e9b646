"""What a station tells its neighbours. docs/protocol.md has the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import msgpack
import numpy as np

from ddcbf_agent.native.library import kernels, lent
from ddcbf_agent.neighbours.context import HOLD_ROUNDS, Entry
from ddcbf_agent.protocol import wire
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

MAX_POWER = 1e18  # relative to the noise; sums of such values still fit single precision

_HIGHEST = np.array([MAX_POWER, MAX_POWER, limits.MAX_WEIGHT, 1, HOLD_ROUNDS], np.float32)
_ENTRY_BOUNDS = np.stack([0 * _HIGHEST, _HIGHEST], 1)
_POWER_BOUNDS = _ENTRY_BOUNDS[Entry.SIGNAL]
_NO_EXTRA, _NO_RETRY = np.zeros(0, np.float32), np.zeros(0, np.int64)


@dataclass(frozen=True, slots=True)
class Message:
    bs: int
    slot: int
    users: np.ndarray  # [user], int64, ascending
    entries: np.ndarray  # [subband, user, Entry], float32
    extra: np.ndarray = field(default_factory=lambda: _NO_EXTRA)  # for DDPG actors
    retry: np.ndarray = field(default_factory=lambda: _NO_RETRY)  # see retrials.py
    # [user, 2, port], float32: the interference delivered, and the price of an own user. Each
    # station has its own phase for each port, so whole matrices would mean nothing to another.
    by_port: np.ndarray | None = None

    @property
    def served(self) -> list[int]:
        return self.users[self.entries[0, :, Entry.SERVED] > 0].tolist()

    def to_bytes(self) -> bytes:
        fields = {"v": wire.VERSION, "type": "report", "bs": self.bs, "slot": self.slot}
        fields |= {"subbands": len(self.entries), "users": self.users.astype("<i8").tobytes()}
        fields["entries"] = self.entries.astype("<f4").tobytes()
        if self.by_port is not None:
            fields["ports"] = self.by_port.shape[-1]
            fields["by_port"] = self.by_port.astype("<f4").tobytes()
        if self.retry.size:
            fields["retry"] = self.retry.astype("<i8").tobytes()
        if self.extra.size:
            fields["extra"] = self.extra.astype("<f4").tobytes()
        return bytes(msgpack.packb(fields))

    @classmethod
    def from_bytes(cls, payload: bytes) -> "Message":
        """Raises `RequestError` unless `payload` is a valid message."""
        fields = wire.unpack_map(payload, limits.MAX_MESSAGE_BYTES)
        wire.check_version(fields)
        if fields.get("type") != "report":
            raise RequestError("type", "type must be 'report'")
        bs, slot = (wire.integer(fields.get(key), key) for key in ("bs", "slot"))
        subbands = wire.integer(fields.get("subbands"), "subbands", 1, limits.MAX_SUBBANDS)
        users = _values(fields.get("users"), "users", "<i8")
        if len(users) > limits.MAX_MESSAGE_USERS or not kernels.is_ascending(lent(users)):
            raise RequestError(
                "users", f"users must be up to {limits.MAX_MESSAGE_USERS} ascending ids"
            )
        entries = _table(fields, "entries", (subbands, len(users), len(Entry)), _ENTRY_BOUNDS)
        extra, by_port = _NO_EXTRA, None
        if "extra" in fields:
            extra = _values(fields["extra"], "extra", "<f4")
            if not (abs(extra) <= MAX_POWER).all():
                raise RequestError("extra", "extra has a value that is NaN or out of range")
        retry = _values(fields["retry"], "retry", "<i8") if "retry" in fields else _NO_RETRY
        if len(retry) > len(users):
            raise RequestError("retry", "retry must name some of users")
        if "by_port" in fields:
            ports = wire.integer(fields.get("ports"), "ports", 1, limits.MAX_PORTS)
            by_port = _table(fields, "by_port", (len(users), 2, ports), _POWER_BOUNDS)
        return cls(bs, slot, users, entries, extra, retry, by_port)


def combined(parts: Sequence[Message]) -> Message:
    """Returns the last of `parts`, with the values of all of them added up for each user.

    All must have the same number of subbands.
    """
    if len(parts) == 1:
        return parts[0]
    users, places = np.unique(np.concatenate([each.users for each in parts]), return_inverse=True)
    ports = max(0 if each.by_port is None else each.by_port.shape[2] for each in parts)
    entries = np.zeros((len(parts[0].entries), len(users), len(Entry)), np.float32)
    by_port, start = np.zeros((len(users), 2, ports), np.float32), 0
    for each in parts:
        rows, start = places[start : start + len(each.users)], start + len(each.users)
        entries[:, rows] += each.entries
        if each.by_port is not None:
            by_port[rows, :, : each.by_port.shape[2]] += each.by_port
    sums = np.minimum(by_port, MAX_POWER) if ports else None
    return replace(parts[-1], users=users, entries=np.minimum(entries, _HIGHEST), by_port=sums)


def _table(
    fields: wire.Fields, name: str, shape: tuple[int, int, int], bounds: np.ndarray
) -> np.ndarray:
    """Returns a checked array. In numpy, the check would take as long as all else for a message."""
    values = _values(fields.get(name), name, "<f4")
    if values.size != shape[0] * shape[1] * shape[2]:
        raise RequestError(name, f"{name} must have the shape {list(shape)}")
    values = values.reshape(shape)
    if not kernels.is_within(lent(values), lent(bounds)):
        raise RequestError(name, f"{name} has a value that is NaN or out of range")
    return values


def _values(data: object, name: str, dtype: str) -> np.ndarray:
    if type(data) is not bytes or len(data) % int(dtype[-1]):
        raise RequestError(name, f"{name} must be a bin of {dtype[-1]}-byte values")
    return np.frombuffer(data, dtype)
