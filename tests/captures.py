"""Writes nFAPI traffic and packet captures, from docs/oai.md and without the project's code."""

import struct
import zlib

import numpy as np

LINK_TYPES = {"ethernet": 1, "vlan": 1, "cooked": 113, "cooked2": 276, "raw": 101, "loop": 0}


def pdu(rnti, iq, advance=31, usage=1):
    """iq is int16 or int8 [port, antenna, PRG, 2]."""
    ports, antennas, groups, _ = iq.shape
    report = struct.pack(">BHHHH", iq.itemsize - 1, antennas, ports, 4, groups) + iq.tobytes()
    padded = report + bytes(-len(report) % 4)
    wire = b"".join(padded[i : i + 4][::-1] for i in range(0, len(padded), 4))
    return struct.pack(">IHHhBBHI", 0, rnti, advance, 0, usage, 1, 0, len(report)) + wire


def segments(kind, body, number, size=65000, phy=1):
    pieces = [body[i : i + size - 18] for i in range(0, len(body), size - 18)]
    for index, piece in enumerate(pieces):
        more = 0x80 * (index + 1 < len(pieces))
        head = struct.pack(">HHIBB", phy, kind, 18 + len(piece), index | more, number % 256)
        yield head + struct.pack(">II", ~zlib.crc32(head + bytes(4) + piece) % 2**32, 0) + piece


def srs(slot, pdus, number=0, **options):
    body = struct.pack(">HHHB", slot // 20 % 1024, slot % 20, 0, len(pdus)) + b"".join(pdus)
    return list(segments(0x88, body, number, **options))


def tick(slot):
    return list(segments(0x82, struct.pack(">HH", slot // 20 % 1024, slot % 20), slot))


def ip_packets(payload, number=0, mtu=65000, six=False, protocol=17):
    udp, size = struct.pack(">HHHH", 50010, 50011, 8 + len(payload), 0) + payload, mtu // 8 * 8
    for start in range(0, len(udp), size):
        piece, more = udp[start : start + size], start + size < len(udp)
        if six:
            piece = struct.pack(">BxHI", protocol, start | more, number) + piece
            yield (
                struct.pack(">IHBB", 6 << 28, len(piece), 44, 64) + 2 * (bytes(15) + b"\1") + piece
            )
        else:
            flags = more << 13 | start // 8
            head = struct.pack(">BxHHHBBH", 0x45, 20 + len(piece), number, flags, 64, protocol, 1)
            yield head + 2 * bytes([127, 0, 0, 1]) + piece


def framed(packet, link):
    kind = b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"
    heads = {"ethernet": bytes(12) + kind, "vlan": bytes(12) + b"\x81\x00\x00\x07" + kind}
    heads |= {"cooked": bytes(14) + kind, "cooked2": kind + bytes(18), "loop": b"\2\0\0\0"}
    return heads.get(link, b"") + packet


def pcap(packets, link="ethernet", order="<"):
    frames = [framed(packet, link) for packet in packets]
    records = (struct.pack(f"{order}IIII", 1, 0, len(f), len(f)) + f for f in frames)
    head = struct.pack(f"{order}IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, LINK_TYPES[link])
    return head + b"".join(records)


def capture(datagrams, link="ethernet", **options):
    packets = [
        each for n, d in enumerate(datagrams) for each in ip_packets(d, n % 65536, **options)
    ]
    return pcap(packets, link)


def counts(h, rms=2000):
    return np.round(rms * np.stack([h.real, h.imag], -1)).astype("<i2")
