"""The SRS reports in nFAPI's P7 datagrams, as OpenAirInterface packs them. See docs/oai.md."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ddcbf_agent.capture.packets import Datagram, Pieces

_SLOT_INDICATION, _SRS_INDICATION = 0x82, 0x88
_HEADER = struct.Struct(">HHIBBI4x")  # PHY, type, length, segment, sequence number, checksum
_INDICATION = struct.Struct(">HHHB")  # SFN, slot, control length, count of PDUs
_PDU = struct.Struct(">4xHH2xBBHI")  # RNTI, timing advance, usage, report type, tag, length
_MATRIX = struct.Struct(">BHH2xH")  # form, antennas, ports, PRGs
_MORE_SEGMENTS = 0x80
_NO_SIGNAL = 0xFFFF  # as a timing advance
_MATRIX_USAGES = (1, 2, 3)  # codebook, non-codebook and antenna switching
_LARGEST_MESSAGE_BYTES = 1 << 20
FRAMES = 1024
_NVIPC_PORTS = (38555, 38556)  # between which Aerial's log of FAPI messages pretends to be sent
AERIAL = "messages of Aerial's nvipc log"


class Moment(NamedTuple):
    """A PHY's clock. Every slot has one, which keeps count of the wraps between reports."""

    cell: tuple[object, ...]  # the sender and its PHY id
    sfn: int
    slot: int


class Report(NamedTuple):
    at: Moment
    rnti: int
    iq: np.ndarray  # int16 [port, antenna, PRG, 2]


def reports(datagrams: Iterable[Datagram], dropped: Counter[str]) -> Iterator[Report | Moment]:
    """Counts in `dropped` those that are lost or invalid. Other traffic passes unnoticed."""
    segments = Pieces(_LARGEST_MESSAGE_BYTES)
    for sender, payload in datagrams:
        dropped[AERIAL] += sender[1] in _NVIPC_PORTS and payload[2:4] == b"\x88\x00"
        if len(payload) < _HEADER.size:
            continue
        phy, kind, length, segment, number, checksum = _HEADER.unpack_from(payload)
        body, index = payload[_HEADER.size :], segment & ~_MORE_SEGMENTS
        if kind == _SLOT_INDICATION and length == len(payload) == _HEADER.size + 4:
            segments.tick()
            if _is_intact(payload, checksum):
                yield Moment((sender, phy), *struct.unpack(">HH", body))
        elif kind != _SRS_INDICATION or not len(payload) <= length < 1 << 16:
            segments.tick()
        elif length > len(payload):
            dropped["datagrams cut short; capture with `-s 0`"] += 1
        elif not _is_intact(payload, checksum):
            dropped["datagrams with a wrong checksum"] += 1
        else:
            following = index + 1 if segment & _MORE_SEGMENTS else None
            if message := segments.add((sender, phy, number), index, following, body):
                try:
                    yield from _indication((sender, phy), message, dropped)
                except (struct.error, ValueError):
                    dropped["malformed messages"] += 1
    dropped["messages that lack a segment"] += segments.close()


def _is_intact(payload: bytes, checksum: int) -> bool:
    """A checksum of zero has been switched off."""
    covered = payload[:10] + bytes(4) + payload[_HEADER.size :]
    return checksum in (0, zlib.crc32(covered) ^ 0xFFFFFFFF)


def _indication(cell: tuple[object, ...], body: bytes, dropped: Counter[str]) -> Iterator[Report]:
    sfn, slot, control_bytes, count = _INDICATION.unpack_from(body)
    if control_bytes or sfn >= FRAMES:
        raise ValueError
    place = _INDICATION.size
    for _ in range(count):
        rnti, advance, usage, kind, tag, length = _PDU.unpack_from(body, place)
        words = np.frombuffer(body, ">u4", -(-length // 4), place + _PDU.size)
        place += _PDU.size + words.nbytes
        if advance == _NO_SIGNAL:
            dropped["reports marked as having no signal"] += 1
        elif usage not in _MATRIX_USAGES or not kind or tag or not length:
            dropped["reports with no matrix; configure the codebook usage"] += 1
        else:  # the stack sends its buffer as 32-bit words, which reverses each four bytes
            yield Report(
                Moment(cell, sfn, slot), rnti, _matrix(words.byteswap().tobytes()[:length])
            )


def _matrix(report: bytes) -> np.ndarray:
    form, antennas, ports, groups = _MATRIX.unpack_from(report)
    if form > 1 or not antennas * ports * groups:
        raise ValueError
    values = np.frombuffer(report, "<i2" if form else "i1", offset=_MATRIX.size)
    return values.reshape(ports, antennas, groups, 2).astype(np.int16) << (0 if form else 8)
