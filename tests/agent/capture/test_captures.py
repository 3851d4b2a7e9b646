"""Packet captures as people make them, and `ddcbf-agent feed`."""

import gzip
import shutil
import struct
import subprocess
import tracemalloc

import msgpack
import numpy as np
import pytest
import zmq
from captures import LINK_TYPES, capture, counts, ip_packets, pcap, pdu, segments, srs, tick
from helpers import assert_one_line_error, gaussian, program, ray_channels, shell, wait_until

from ddcbf_agent import UserError
from ddcbf_agent.capture.soundings import Assumptions, Capture
from ddcbf_agent.protocol.sounding import parse_sounding

IQ = counts(ray_channels(0, 6, users=2, ports=2, subbands=35, antennas=8))
SLOTS = range(20400, 20640, 40)  # through the frame number's wrap
RNTIS = [0x4601, 0xE1DB]


def traffic(size=65000):
    for number, (slot, iq) in enumerate(zip(SLOTS, IQ)):
        yield from tick(slot + 9)
        yield from segments(0x84, bytes(300), number)
        yield from srs(slot, list(map(pdu, RNTIS, iq)), number, size=size)


@pytest.fixture
def read(tmp_path):
    def run(content, gain_db=None, scs_khz=None, cell=0):
        (tmp_path / "a.pcap").write_bytes(content)
        source = Capture(tmp_path / "a.pcap", Assumptions.of(gain_db, scs_khz, cell, (30, -100)))
        found = [parse_sounding(fields) for fields in source.soundings()]
        run.dropped = " ".join(f"{reason}={n}" for reason, n in source.dropped.items() if n)
        return found

    return run


def assert_all(found):
    assert [(each.slot, *each.users) for each in found] == [(s, r) for s in SLOTS for r in RNTIS]
    np.testing.assert_array_equal([each.sent[0] for each in found], IQ.reshape(12, 2, 8, 35, 2))


@pytest.mark.parametrize("link", LINK_TYPES)
@pytest.mark.parametrize(
    ("size", "mtu", "six"), [(1400, 65000, False), (65000, 1480, False), (3000, 1232, True)]
)
def test_link_types_segments_and_fragments(read, link, size, mtu, six):
    assert_all(read(capture(traffic(size), link, mtu=mtu, six=six)))
    assert not read.dropped


def test_other_traffic_doubles_disorder_and_gzip(read):
    packets = []
    for number, datagram in enumerate(traffic(3000)):
        packets += [*ip_packets(datagram, protocol=6), *ip_packets(bytes(range(number, 99)))]
        packets += 2 * list(ip_packets(datagram, number, 1480))[::-1]
    assert_all(read(gzip.compress(pcap(packets, order=">"))))


@pytest.mark.skipif(not shutil.which("mergecap"), reason="needs Wireshark's mergecap")
def test_pcapng_with_two_kinds_of_interface(read, tmp_path):
    datagrams = list(traffic())
    (tmp_path / "1").write_bytes(capture(datagrams[:9], "cooked"))
    (tmp_path / "2").write_bytes(capture(datagrams[9:], "vlan"))
    assert_all(read(subprocess.check_output(["mergecap", "-a", "-w-", "1", "2"], cwd=tmp_path)))


def test_what_is_invalid_is_dropped_and_counted(read):
    good, noise = IQ[0, 0], counts(gaussian(0, 2, 8, 35), 4)
    flipped = bytearray(srs(3, [pdu(1, good)])[0])
    flipped[99] ^= 1
    datagrams = srs(0, [pdu(1, good, advance=0xFFFF), pdu(2, noise), pdu(3, good, usage=0)])
    datagrams += srs(1, [pdu(4, 0 * good), pdu(5, (good >> 8).astype("i1"))])
    datagrams += [bytes(flipped), *srs(4, [pdu(6, good)], 7, size=500)[1:]]
    datagrams += srs(5, [pdu(7, good)], phy=2) + srs(6, [pdu(8, good)])
    (found,) = read(content := capture(datagrams)[:-5])
    np.testing.assert_array_equal(found.sent[0], good >> 8 << 8)
    for words in ["no signal=1", "noise alone=2", "usage=1", "checksum=1", "segment=1", "--cell=1"]:
        assert words in read.dropped
    assert "cut-off end of the capture=1" in read.dropped
    assert [each.users for each in read(content, cell=1)] == [[7]]


def test_a_faint_channel_is_not_taken_for_noise(read):
    faint = counts(ray_channels(1, 1, 1, 2, 35, 8)[0, 0] + gaussian(0, 2, 8, 35), 5)
    assert len(read(capture(srs(0, [pdu(1, faint)])))) == 1


def test_gains_and_spacing_are_the_user_s_to_set(read):
    content = capture(traffic())
    assert [each.gain_db for each in read(content)[:2]] == [[-110], [-110]]
    found = read(content, ["\u221295 dB", "0xe1db = -120"], 60)
    assert [(each.gain_db, each.slot) for each in found[:2]] == [([-95], 40800), ([-120], 40800)]
    with pytest.raises(UserError, match="raise --scs-khz"):
        read(capture(srs(19, [pdu(1, IQ[0, 0])])), scs_khz=15)
    for text in ("95", "loud", "x=-9", "nan"):
        with pytest.raises(UserError, match="--gain-db"):
            read(content, [text])


@pytest.mark.parametrize("seed", range(4))
def test_damaged_bytes_give_true_reports_or_a_refusal(read, seed):
    rng, true = np.random.default_rng(seed), {each.tobytes() for users in IQ for each in users}
    content = capture(traffic(900), ["vlan", "cooked"][seed % 2], mtu=600, six=seed > 1)
    found = []
    for _ in range(150):
        raw = np.frombuffer(content, np.uint8)[: rng.choice([None, rng.integers(1, 9000)])].copy()
        raw[rng.integers(min(len(raw), rng.choice([90, 10**6])), size=4)] = rng.integers(
            256, size=4
        )
        try:
            found += read(raw.tobytes())
        except UserError as error:
            assert "a.pcap" in str(error)
    assert len(found) > 100 and all(each.sent.tobytes() in true for each in found)


def test_damage_behind_a_right_checksum_never_raises(read):
    rng, body = np.random.default_rng(0), srs(0, [pdu(1, IQ[0, 0, :1, :2, :3])] * 2)[0][18:]
    datagrams = srs(0, [pdu(1, IQ[0, 0])])
    for number in range(3000):
        raw = np.frombuffer(body, np.uint8)[: rng.integers(1, 2 * len(body))].copy()
        raw[rng.integers(len(raw), size=2)] = rng.integers(256, size=2)
        datagrams += segments(0x88, raw.tobytes(), number)
    assert read(capture(datagrams)) and "malformed" in read.dropped


def test_pieces_that_never_complete_are_not_kept(read):
    first_pieces = [next(ip_packets(bytes(9000), number, 8000)) for number in range(2000)]
    content = pcap([*first_pieces, *ip_packets(srs(0, [pdu(1, IQ[0, 0])])[0])])
    tracemalloc.start()
    assert len(read(content)) == 1
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < len(content) / 8 and "fragment=2000" in read.dropped


def test_a_live_pipe_is_fed_as_it_comes(agents):
    network = agents(1, top="slot_wrap = 20480")
    (agent := network.socket(zmq.ROUTER)).bind(network.radio[0])
    command = [program("agent"), "feed", "-", "--bs", "0", "--network", network.file]
    with subprocess.Popen([*command, "--id-offset=65536"], stdin=-1, stdout=-1) as feeder:
        feeder.stdin.write(pcap([]))
        for slot, iq in zip(SLOTS, IQ[:, 0]):
            feeder.stdin.write(capture(srs(slot, [pdu(17, iq)]))[24:])
            feeder.stdin.flush()
            sender, payload = agent.recv_multipart()
            agent.send_multipart([sender, msgpack.packb({"type": "stored"})])
            fields = msgpack.unpackb(payload)
            assert (fields["slot"], fields["users"]) == (slot % 20480, [65553])
            assert fields["csi"] == {
                "dtype": "cint16",
                "shape": [1, 2, 8, 35],
                "data": iq.tobytes(),
            }
        assert b"fed 6 reports of 1 users" in feeder.communicate()[0]
    assert feeder.returncode == 0


def test_a_fed_agent_serves_and_timing_steps_do_no_harm(agents, tmp_path):
    h, network = ray_channels(2, 1, 2, 1, 24, 8)[0], agents(1)
    steps = np.exp(2j * np.pi * 0.094 * np.outer(np.arange(30) // 7, range(24)))
    sent = [srs(40 * t, list(map(pdu, RNTIS, counts(h * step)))) for t, step in enumerate(steps)]
    (tmp_path / "a.pcap").write_bytes(capture(each[0] for each in sent))
    (client,) = network.start(0)
    assert not shell(
        "agent", "feed", tmp_path / "a.pcap", "--bs", 0, "--network", network.file
    ).returncode
    wait_until(lambda: client.status()["soundings"] == 60)
    arrival = abs(h[:, 0].transpose(2, 0, 1) @ client.beams(1190, serve=RNTIS).w.mT) ** 2
    assert arrival.diagonal(0, 1, 2).sum() > 200 * (arrival * (1 - np.eye(2))).sum()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"slot,rnti\n", "not pcap"),
        (pcap([])[:9], "header"),
        (capture(tick(0)), "no valid SRS"),
    ],
)
def test_a_file_with_nothing_to_feed(agents, tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    result = shell("agent", "feed", tmp_path / "a", "--bs", 0, "--network", agents(1).file)
    result.stderr = result.stderr.partition("\n")[2]  # the note on what is assumed
    assert_one_line_error(result, words)


@pytest.mark.parametrize("order", "<>")
def test_simple_packet_blocks(read, order):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    content = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    content += block(1, struct.pack(f"{order}HHI", LINK_TYPES["raw"], 0, 0))
    for packet in (each for datagram in traffic() for each in ip_packets(datagram)):
        content += block(3, struct.pack(f"{order}I", len(packet)) + packet)
    assert_all(read(content))


def test_fragments_that_a_bridge_shows_twice_are_no_loss(read):
    packets = [it for n, each in enumerate(traffic()) for it in ip_packets(each, n, 1480)]
    assert_all(read(pcap([it for packet in packets for it in [packet] * 2], "cooked")))
    assert "fragment" not in read.dropped


def test_aerial_s_log_is_named(read):
    (packet,) = ip_packets(b"\x01\x00\x88\x00" + bytes(60))
    with pytest.raises(UserError, match="Aerial"):
        read(pcap([packet[:20] + struct.pack(">HH", 38555, 38556) + packet[24:]]))
