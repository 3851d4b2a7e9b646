"""The UDP datagrams in a pcap or pcapng stream, which may be a live pipe."""

import gzip
import struct
import zlib
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator
from typing import IO, Any, NamedTuple

import dpkt

from ddcbf_agent.support.errors import UserError, require

_PCAPNG, _GZIP = b"\x0a\x0d\x0d\x0a", b"\x1f\x8b"
_PCAP = [bytes.fromhex(magic) for magic in ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1")]
_LARGEST_RECORD_BYTES = 1 << 20  # tcpdump's own limit is a quarter of this
_MOST_UNFINISHED = 64  # datagrams or messages whose other pieces may still come
_UNFINISHED_PIECES = 1024  # that may pass before those are given up; ids are soon used again
_UDP, _IPV6_FRAGMENT = 17, 44
# pcapng's blocks. A packet block has its interface and its size in these fields.
_INTERFACE, _SIMPLE_PACKET, _PACKETS = 1, 3, {2: "H10xI", 6: "I8xI"}
# All that dpkt raises on bytes that are not what they claim to be.
_MALFORMED = (dpkt.Error, struct.error, ValueError, LookupError, AttributeError, RecursionError)


def _bare_ip(frame: bytes) -> Any:
    return dpkt.ip6.IP6(frame) if frame[0] >> 4 == 6 else dpkt.ip.IP(frame)


def _ethernet(frame: bytes) -> Any:
    return dpkt.ethernet.Ethernet(frame).data


def _after(header_bytes: int, type_at: int) -> Callable[[bytes], Any]:
    """Linux's cooked headers end as Ethernet's does, with a type that may be a VLAN's."""
    return lambda frame: _ethernet(bytes(12) + frame[type_at : type_at + 2] + frame[header_bytes:])


# By the numbers of tcpdump.org/linktypes.html.
_LINK_TYPES: dict[int, Callable[[bytes], Any]] = {
    1: _ethernet,
    113: _after(16, 14),
    276: _after(20, 0),
    **dict.fromkeys([0, 108], lambda frame: _bare_ip(frame[4:])),
    **dict.fromkeys([12, 14, 101, 228, 229], _bare_ip),
}


class Datagram(NamedTuple):
    sender: tuple[bytes, int]  # address and port
    payload: bytes


class Pieces:
    """Joins what came in pieces, in any order, within bounded memory."""

    def __init__(self, largest_bytes: int) -> None:
        self._largest_bytes, self._seen = largest_bytes, 0
        # By key: when it began, and by each piece's start its end and bytes.
        self._open: dict[Hashable, tuple[int, dict[int, tuple[int | None, bytes]]]] = {}
        self.abandoned = 0
        # The pieces of the last few wholes. On a bridge, `tcpdump -i any` shows each piece twice.
        self._joined: deque[set[int]] = deque(maxlen=_MOST_UNFINISHED)

    def add(self, key: Hashable, start: int, end: int | None, data: bytes) -> bytes | None:
        """`end` is the next piece's start, or None for the last. Returns the whole, if it is."""
        self._seen += 1
        self._abandon_oldest()
        if key not in self._open and any(hash((key, start, data)) in it for it in self._joined):
            return None
        pieces = self._open.setdefault(key, (self._seen, {}))[1]
        if pieces.get(start, (end, data)) != (end, data):  # the key has been used again
            self.abandoned += 1
            pieces.clear()
        pieces[start] = end, data
        if sum(len(piece) for _, piece in pieces.values()) > self._largest_bytes:
            self.abandoned += 1
            del self._open[key]
            return None
        parts: list[bytes] = []
        place: int | None = 0
        while place is not None:
            if place not in pieces or len(parts) == len(pieces):
                return None
            place, piece = pieces[place]
            parts.append(piece)
        del self._open[key]
        if len(parts) > 1:
            self._joined.append({hash((key, at, piece)) for at, (_, piece) in pieces.items()})
        return b"".join(parts)

    def tick(self) -> None:
        """Counts something that came whole."""
        self._seen += 1

    def _abandon_oldest(self) -> None:
        for key, (began, _) in list(self._open.items()):
            if len(self._open) < _MOST_UNFINISHED and self._seen - began < _UNFINISHED_PIECES:
                return
            self.abandoned += 1
            del self._open[key]

    def close(self) -> int:
        """Returns how many never became whole."""
        return self.abandoned + len(self._open)


class _Stream:
    """Gives `start` again, and keeps a damaged length from being read."""

    def __init__(self, source: IO[bytes] | gzip.GzipFile, start: bytes) -> None:
        self._source, self._start = source, start
        self.is_cut = False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD_BYTES:
            raise ValueError("a record has an impossible length")
        head, self._start = self._start[:size], self._start[size:]
        data = head + self._source.read(size - len(head))
        self.is_cut |= 0 < len(data) < size
        return data


def is_capture(start: bytes) -> bool:
    """Says so by a file's first kilobyte."""
    if start.startswith(_GZIP):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 4)
        except zlib.error:
            return False
    return start[:4] in (_PCAPNG, *_PCAP)


def _exactly(stream: _Stream, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise EOFError
    return data


def _pcapng_frames(stream: _Stream) -> Iterator[tuple[bytes, int]]:
    """Yields each frame with its link type. dpkt knows neither that nor Simple Packet Blocks."""
    order, link_types = "<", list[int]()
    while head := stream.read(12):
        if head.startswith(_PCAPNG):
            order, link_types = "<" if head[8:] == b"\x4d\x3c\x2b\x1a" else ">", []
        kind, length = struct.unpack_from(f"{order}II", head)
        body = (head[8:] + _exactly(stream, length - 12))[:-4]
        if kind == _INTERFACE:
            link_types += struct.unpack_from(f"{order}H", body)
        elif kind == _SIMPLE_PACKET:
            yield body[4:][: struct.unpack_from(f"{order}I", body)[0]], link_types[0]
        elif kind in _PACKETS:
            interface, size = struct.unpack_from(order + _PACKETS[kind], body)
            yield body[20:][:size], link_types[interface]


def _pcap_frames(stream: _Stream) -> Iterator[tuple[bytes, int]]:
    reader = dpkt.pcap.Reader(stream)
    link_type = reader.datalink() & 0xFFFF  # the rest describes a trailing checksum
    return ((frame, link_type) for _, frame in reader)


def _frames(source: IO[bytes], name: str, dropped: Counter[str]) -> Iterator[tuple[bytes, int]]:
    """Yields those of a known link type, each with that."""
    start = source.read(4)
    stream, unknown, known = _Stream(source, start), set[int](), False
    try:
        if start.startswith(_GZIP):
            unpacked = gzip.GzipFile(fileobj=stream, mode="rb")  # type: ignore[call-overload]
            stream = _Stream(unpacked, start := unpacked.read(4))
        require(start, f"{name} is empty; capture with `tcpdump -U -w`")
        require(is_capture(start), f"{name} is not pcap or pcapng; capture with `tcpdump -U -w`")
        frames = (_pcapng_frames if start == _PCAPNG else _pcap_frames)(stream)
    except (*_MALFORMED, EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{name} has a damaged or cut header; capture again") from None
    try:
        for frame, link_type in frames:
            if link_type in _LINK_TYPES:
                known = True
                yield frame, link_type
                continue
            unknown.add(link_type)
            if start != _PCAPNG:  # which alone can have further interfaces
                break
    except (*_MALFORMED, EOFError, zlib.error, gzip.BadGzipFile) as error:
        stream.is_cut |= isinstance(error, EOFError)
        dropped["damaged end of the capture"] += not stream.is_cut
    dropped["cut-off end of the capture"] += stream.is_cut
    require(
        known or not unknown,
        f"{name} has link type {min(unknown, default=0)}; capture on Ethernet, "
        "loopback or `-i any`",
    )


def _udp_packet(frame: bytes, link_type: int) -> Any:
    try:
        packet = _LINK_TYPES[link_type](frame)
        is_ip = isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) and packet.v in (4, 6)
        return packet if is_ip and packet.p == _UDP else None
    except _MALFORMED:
        return None


def datagrams(source: IO[bytes], name: str, dropped: Counter[str]) -> Iterator[Datagram]:
    """Counts in `dropped` what is lost. UDP checksums are ignored: loopback leaves them undone."""
    fragments = Pieces(1 << 16)
    for frame, link_type in _frames(source, name, dropped):
        if (packet := _udp_packet(frame, link_type)) is None:
            continue
        data: bytes | None = bytes(packet.data)
        if isinstance(packet, dpkt.ip.IP):
            number, start, more = packet.id, 8 * packet.offset, packet.mf
        elif header := packet.extension_hdrs.get(_IPV6_FRAGMENT):
            number, start, more = header.id, 8 * header.frag_off, header.m_flag
        else:
            number = start = more = 0
        if data and (start or more):
            end = start + len(data) if more else None
            data = fragments.add((packet.src, packet.dst, number), start, end, data)
        else:
            fragments.tick()
        if data and len(data) > 8:
            port, _, length = struct.unpack_from(">HHH", data)
            yield Datagram((packet.src, port), data[8:length])
    dropped["datagrams that lack an IP fragment"] += fragments.close()
