"""The UDP datagrams in a pcap or pcapng stream, which may be a live pipe."""

import gzip
import struct
import zlib
from collections import Counter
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

    def add(self, key: Hashable, start: int, end: int | None, data: bytes) -> bytes | None:
        """`end` is the next piece's start, or None for the last. Returns the whole, if it is."""
        self._seen += 1
        self._abandon_oldest()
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


def _frames(source: IO[bytes], name: str, dropped: Counter[str]) -> Iterator[tuple[bytes, list]]:
    """Yields each with the ways to its IP packet that are worth a try."""
    start = source.read(4)
    stream = _Stream(source, start)
    try:
        if start.startswith(_GZIP):
            unpacked = gzip.GzipFile(fileobj=stream, mode="rb")  # type: ignore[call-overload]
            stream = _Stream(unpacked, start := unpacked.read(4))
        require(start, f"{name} is empty; capture with `tcpdump -U -w`")
        require(is_capture(start), f"{name} is not pcap or pcapng; capture with `tcpdump -U -w`")
        reader = (dpkt.pcapng if start == _PCAPNG else dpkt.pcap).Reader(stream)
    except (*_MALFORMED, EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{name} has a damaged or cut header; capture again") from None
    link_type = reader.datalink() & 0xFFFF  # the rest describes a trailing checksum
    ways = [_LINK_TYPES[link_type]] if link_type in _LINK_TYPES else []
    if start == _PCAPNG:  # its further interfaces may be of any type, which dpkt does not tell
        ways = list(dict.fromkeys([*ways, *_LINK_TYPES.values()]))
    require(ways, f"{name} has link type {link_type}; capture on Ethernet, loopback or `-i any`")
    try:
        for _, frame in reader:
            yield frame, ways
    except (*_MALFORMED, EOFError, zlib.error, gzip.BadGzipFile) as error:
        stream.is_cut |= isinstance(error, EOFError)
        dropped["damaged end of the capture"] += not stream.is_cut
    dropped["cut-off end of the capture"] += stream.is_cut


def _udp_packet(frame: bytes, ways: list[Callable[[bytes], Any]]) -> Any:
    for way in ways:
        try:
            packet = way(frame)
            if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) and packet.v in (4, 6):
                return packet if packet.p == _UDP else None
        except _MALFORMED:
            continue
    return None


def datagrams(source: IO[bytes], name: str, dropped: Counter[str]) -> Iterator[Datagram]:
    """Counts in `dropped` what is lost. UDP checksums are ignored: loopback leaves them undone."""
    fragments = Pieces(1 << 16)
    for frame, ways in _frames(source, name, dropped):
        if (packet := _udp_packet(frame, ways)) is None:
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
