"""The records of an agent's log, which the daemon writes and the importer reads."""

import zlib
from typing import Any

import msgpack

from ddcbf_agent.protocol.network import Network

FORMAT = "ddcbf-log"
VERSION = 4
SUFFIX = ".ddlog"


def header(network: Network, bs: int, started_s: float) -> bytes:
    fields = {"format": FORMAT, "version": VERSION, "bs": bs, "started_s": started_s}
    return _with_checksum(fields | network.settings)


def record(time_s: float, request: bytes, reply: bytes, aside: bool) -> bytes:
    return _with_checksum({"time_s": time_s, "request": request, "reply": reply, "aside": aside})


def _with_checksum(fields: dict[str, Any]) -> bytes:
    """The checksum is the map's last value, so it covers every byte before it."""
    body = msgpack.packb(fields | {"crc32": bytes(4)})[:-4]
    return bytes(body + zlib.crc32(body).to_bytes(4, "little"))


def is_intact(data: bytes) -> bool:
    return data[-4:] == zlib.crc32(data[:-4]).to_bytes(4, "little")
