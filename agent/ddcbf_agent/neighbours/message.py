"""What a station tells its neighbours after each slot. See docs/protocol.md."""

from dataclasses import dataclass, field

import msgpack
import numpy as np

from ddcbf_agent.native.library import kernels, lent
from ddcbf_agent.neighbours.context import HOLD_REQUESTS, Entry
from ddcbf_agent.protocol import wire
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

MAX_POWER = 1e18  # relative to the noise; sums of such values still fit single precision

_HIGHEST = [MAX_POWER, MAX_POWER, limits.MAX_WEIGHT, 1, HOLD_REQUESTS]  # of each `Entry`
_ENTRY_BOUNDS = np.array([(0, highest) for highest in _HIGHEST], np.float32)
_SIGNED_BOUNDS = np.array([-MAX_POWER, MAX_POWER], np.float32)
_NO_EXTRA, _NO_RETRY = np.zeros(0, np.float32), np.zeros(0, np.int64)


@dataclass(frozen=True, slots=True)
class Message:
    bs: int
    slot: int
    users: np.ndarray  # [user], int64, ascending
    entries: np.ndarray  # [subband, user, Entry], float32
    extra: np.ndarray = field(default_factory=lambda: _NO_EXTRA)  # for DDPG actors
    retry: np.ndarray = field(default_factory=lambda: _NO_RETRY)  # see retrials.py
    # [user, 2, port, port], complex64: the interference delivered, and the user's price if served
    matrices: np.ndarray | None = None

    @property
    def served(self) -> list[int]:
        return self.users[self.entries[0, :, Entry.SERVED] > 0].tolist()

    def matrices_for(self, ports: int) -> np.ndarray:
        """`matrices`, cut or padded with zeros."""
        fitted = np.zeros((len(self.users), 2, ports, ports), np.complex64)
        if self.matrices is not None:
            common = min(ports, self.matrices.shape[-1])
            fitted[..., :common, :common] = self.matrices[..., :common, :common]
        return fitted

    def to_bytes(self) -> bytes:
        fields = {"v": wire.VERSION, "type": "report", "bs": self.bs, "slot": self.slot}
        fields |= {"subbands": len(self.entries), "users": self.users.astype("<i8").tobytes()}
        fields["entries"] = self.entries.astype("<f4").tobytes()
        if self.matrices is not None:
            fields |= {
                "ports": self.matrices.shape[-1],
                "matrices": self.matrices.astype("<c8").tobytes(),
            }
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
        entries = _values(fields.get("entries"), "entries", "<f4")
        if len(entries) != subbands * len(users) * len(Entry):
            raise RequestError("entries", f"entries must be [subbands, users, {len(Entry)}]")
        entries = entries.reshape(subbands, len(users), len(Entry))
        if not _is_within(entries, _ENTRY_BOUNDS):
            raise RequestError("entries", "entries has a value that is NaN or out of range")
        extra = _values(fields["extra"], "extra", "<f4") if "extra" in fields else _NO_EXTRA
        if extra.size and not _is_within(extra, _SIGNED_BOUNDS):
            raise RequestError("extra", "extra has a value that is NaN or out of range")
        retry = _values(fields["retry"], "retry", "<i8") if "retry" in fields else _NO_RETRY
        if len(retry) > len(users):
            raise RequestError("retry", "retry must name some of users")
        return cls(bs, slot, users, entries, extra, retry, _matrices(fields, len(users)))


def _matrices(fields: wire.Fields, users: int) -> np.ndarray | None:
    if "matrices" not in fields:
        return None
    ports = wire.integer(fields.get("ports"), "ports", 1, limits.MAX_PORTS)
    parts = _values(fields["matrices"], "matrices", "<f4")
    if len(parts) != 4 * users * ports**2 or not _is_within(parts, _SIGNED_BOUNDS):
        raise RequestError("matrices", "matrices must be finite, and [users, 2, ports, ports]")
    return parts.view("<c8").reshape(users, 2, ports, ports)


def _is_within(values: np.ndarray, bounds: np.ndarray) -> bool:
    return bool(kernels.is_within(lent(values), lent(bounds)))


def _values(data: object, name: str, dtype: str) -> np.ndarray:
    if type(data) is not bytes or len(data) % int(dtype[-1]):
        raise RequestError(name, f"{name} must be a bin of {dtype[-1]}-byte values")
    return np.frombuffer(data, dtype)
