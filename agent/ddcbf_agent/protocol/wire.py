"""msgpack framing for the radio and peer protocols. See docs/protocol.md."""

import math
from typing import Any

import msgpack
import numpy as np

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

VERSION = 1

Fields = dict[str, Any]

_DTYPES: dict[str, np.dtype] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}
_WITH_WHOLE = _DTYPES | {"cint16": np.dtype(("<i2", 2))}
_BEAM_AXES = {2: "[users, antennas]", 3: "[subbands, users, antennas]"}
_MAX_ITEMS = 1 << 16

# Of every message that a radio may send.
RADIO_KEYS = frozenset(
    {"v", "type", "slot", "users", "serve", "csi", "csi_age", "csi_error", "weights"}
    | {"power_dbm", "noise_dbm", "antenna_power_dbm", "max_layers", "layers", "w_bits"}
    | {"gain_db", "gain_assumed", "snr_db", "first_port", "ports", "first_subband", "subbands"}
    | {"sinr_db", "cqi_db", "band"}
)


def shown(value: object) -> str:
    """Returns a sender's value, short enough to quote back."""
    if isinstance(value, list | dict | tuple):
        return f"a {'map' if isinstance(value, dict) else 'list'} of {len(value)}"
    return repr(value[:40] if isinstance(value, str | bytes) else value)[:60]


def unpack_map(payload: bytes, limit_bytes: int = limits.MAX_REQUEST_BYTES) -> Fields:
    if len(payload) > limit_bytes:
        raise RequestError(
            "", f"the message has {len(payload):,} bytes; the limit is {limit_bytes:,}"
        )
    try:
        if len(payload) <= _MAX_ITEMS:
            fields = msgpack.unpackb(payload, strict_map_key=False, unicode_errors="replace")
        else:
            fields = _unpack_large(payload)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        fields = None
    if type(fields) is not dict:
        raise RequestError(
            "", f"the last frame must be one whole msgpack map, of {_MAX_ITEMS:,} items at most"
        )
    return fields


def _unpack_large(payload: bytes) -> Any:
    """One byte can declare a list, so a large payload could unpack to far more memory."""
    room = _MAX_ITEMS

    def counted(container: Any) -> Any:
        nonlocal room
        room -= 1 + len(container)
        if room < 0:
            raise ValueError
        return container

    return msgpack.unpackb(
        payload,
        strict_map_key=False,
        unicode_errors="replace",
        list_hook=counted,
        object_hook=counted,
        max_array_len=_MAX_ITEMS,
        max_map_len=_MAX_ITEMS,
    )


def integer(value: Any, field: str, low: int = 0, high: int = limits.MAX_INTEGER) -> int:
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not low <= value <= high:
        raise RequestError(
            field, f"{field} must be a whole number from {low} to {high}, not {shown(value)}"
        )
    return value


def number(value: Any, field: str, low: float, high: float) -> float:
    if type(value) not in (int, float) or not low <= value <= high:
        raise RequestError(
            field, f"{field} must be a number from {low:g} to {high:g}, not {shown(value)}"
        )
    return float(value)


def listed(value: Any, field: str, longest: int) -> list[Any]:
    """Returns a list, which MATLAB sends as nil when empty and as a lone number when it has one
    item.
    """
    items = value if type(value) is list else [] if value is None else [value]
    if len(items) > longest:
        raise RequestError(field, f"{field} has {len(items)} items; the limit is {longest}")
    return items


def ids(value: Any, field: str, longest: int = limits.MAX_USERS) -> list[int]:
    found = [integer(item, field, -limits.MAX_INTEGER) for item in listed(value, field, longest)]
    if len(set(found)) < len(found):
        twice = next(user for user in found if found.count(user) > 1)
        raise RequestError(field, f"{field} names user {twice} twice; list each user once")
    return found


def one_for_each(value: Any, field: str, count: int, of: str) -> list[Any]:
    if len(items := listed(value, field, limits.MAX_USERS)) != count:
        raise RequestError(
            field, f"{field} has {len(items)} items; send one for each of {count} in {of}"
        )
    return items


def numbers(
    value: Any, field: str, count: int, of: str, low: float, high: float
) -> list[float] | None:
    """Returns an optional list with a number for each of the `count` items of the key `of`."""
    if value is None:
        return None
    return [number(item, field, low, high) for item in one_for_each(value, field, count, of)]


def numbers_or_nil(
    value: Any, field: str, count: int, of: str, low: float, high: float
) -> list[float | None]:
    """Returns an item for each of the `count` items of the key `of`, or None where left out."""
    items = [None] * count if value is None else one_for_each(value, field, count, of)
    return [None if item is None else number(item, field, low, high) for item in items]


def plain(values: dict[str, Any]) -> Fields:
    """Numbers, lists and numpy arrays as msgpack takes them. None is left out."""
    return {key: _plain(value) for key, value in values.items() if value is not None}


def _plain(value: Any) -> Any:
    """A list with None in it is an array of objects, whose items numpy leaves as they are."""
    array = np.asarray(value)
    if array.dtype == object and array.ndim == 1:
        return [item.item() if isinstance(item, np.generic) else item for item in array]
    return array.tolist()


def check_version(fields: Fields) -> None:
    if type(version := fields.get("v")) is bool or version != VERSION:
        raise RequestError(
            "v", f"v must be {VERSION}, the protocol spoken here, not {shown(version)}"
        )


def check_case(fields: Fields) -> None:
    """An unknown key is ignored, unless it can only be a known one in another letter case."""
    for key in fields.keys() - RADIO_KEYS:
        if type(key) is str and key.lower() in RADIO_KEYS:
            raise RequestError(key, f"keys are in lower case; write {key.lower()}, not {key}")


def pack_array(array: np.ndarray) -> Fields:
    """Its data is a view, which msgpack takes as it does bytes."""
    name = "complex64" if array.itemsize == 8 else "complex128"
    return {"dtype": name, "shape": array.shape, "data": array.ravel().view(np.uint8).data}


def pack_numbers(array: np.ndarray, field: str) -> Fields:
    """Returns a caller's array of any kind of number, in single precision if it has that."""
    if array.dtype.kind not in "iufc":
        raise RequestError(field, f"{field} must be an array of numbers, not of {array.dtype}")
    packed = pack_array(array.astype("<c8" if array.dtype.char in "fF" else "<c16", copy=False))
    return packed | {"shape": list(array.shape), "data": bytes(packed["data"])}


def unpack_array(
    value: Any, field: str, axes: dict[int, str] = _BEAM_AXES, *, whole: bool = False
) -> np.ndarray:
    """Returns a read-only wire array.

    `axes` names them for each allowed count; `whole` allows cint16.

    That comes as int16, with a last axis of I and Q.
    """
    if type(value) is not dict:
        raise RequestError(
            field, f"{field} must be a map of dtype, shape and data, not {shown(value)}"
        )
    name, shape, data = value.get("dtype"), value.get("shape"), value.get("data")
    dtypes = _WITH_WHOLE if whole else _DTYPES
    if type(name) is not str or name not in dtypes:
        raise RequestError(
            f"{field}.dtype", f"{field}.dtype must be {' or '.join(dtypes)}, not {shown(name)}"
        )
    if type(shape) is not list or len(shape) not in axes:
        raise RequestError(f"{field}.shape", f"{field}.shape must be {' or '.join(axes.values())}")
    for size in shape:
        if type(size) is not int or not 0 <= size <= limits.MAX_CSI_ENTRIES:
            shape = [integer(size, f"{field}.shape", 0, limits.MAX_CSI_ENTRIES) for size in shape]
    needed, data = math.prod(shape) * dtypes[name].itemsize, b"" if data is None else data
    if type(data) is not bytes or len(data) != needed:
        got = len(data) if type(data) is bytes else shown(data)
        raise RequestError(
            f"{field}.data", f"{field}.data must be a bin of {needed} bytes for {shape}, not {got}"
        )
    if math.prod(filter(None, shape)) > limits.MAX_FRAME_BYTES:  # numpy refuses it even if empty
        raise RequestError(f"{field}.shape", f"{field}.shape is far too large; send true sizes")
    return np.ndarray(shape, dtypes[name], data)


def error_reply(error: RequestError, fields: Fields) -> Fields:
    reply = {"v": VERSION, "type": "error", "field": error.field, "message": error.message}
    try:
        return reply | {"slot": integer(fields.get("slot"), "slot")}
    except RequestError:
        return reply
