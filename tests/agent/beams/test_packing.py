"""Block floating point, against Python's integers and Wireshark's dissector."""

import re
import shutil
import struct
import subprocess

import numpy as np
import pytest
from helpers import gaussian

from ddcbf_agent import RequestError, Station
from ddcbf_agent.beams import packing
from ddcbf_agent.protocol.weights import block_bytes, unpacked


def packed(w, bits, power_w, antenna_power_w):
    """For w [subband, layer, antenna] in watts."""
    norm = np.linalg.norm(w, axis=2)
    directions, shares = w / (norm[..., None] + 1e-30), (norm.T**2 / power_w).astype("f", order="C")
    work = packing.packing(directions.astype("F"), shares, w.shape[1], bits)
    sent = packing.packed(work, list(range(w.shape[1])), power_w, antenna_power_w)
    return sent | {"data": bytes(sent["data"])}


@pytest.mark.parametrize("bits", range(2, 17))
def test_blocks_hold_the_rounded_weights_within_the_limits(bits):
    w = gaussian(bits, 3, 4, 7) * np.array([1, 0.1, 1e-3, 0])[:, None]
    load = (abs(w) ** 2).sum(1)
    sent, size = packed(w, bits, load.sum(1).max(), load.max()), block_bytes(7, bits)
    read = []
    for first in range(0, 12 * size, size):
        digits = "".join(f"{byte:08b}" for byte in sent["data"][first + 1 : first + size])
        whole = [
            int(digits[i * bits :][:bits], 2) - (int(digits[i * bits]) << bits) for i in range(14)
        ]
        read += [value * 2 ** sent["data"][first] * sent["scale"] for value in whole]
    ours = unpacked(sent)
    np.testing.assert_allclose(ours.ravel(), np.array(read).view(complex), rtol=1e-6)
    assert (abs(ours - w).max(2) <= abs(w).max(2) * 2.0 ** (3.5 - bits) + sent["scale"]).all()
    assert ((abs(ours) ** 2).sum(1) <= load.max() * 1.00001).all()
    assert ((abs(ours) ** 2).sum((1, 2)) <= load.sum(1).max() * 1.00001).all()


@pytest.mark.parametrize("antennas", [1, 7, 16])
def test_unpacked_beams_are_the_picked_directions_at_their_powers(antennas):
    directions, picked = gaussian(0, 3, 4, antennas).astype("F"), [3, 0]
    shares = np.random.default_rng(0).random((4, 3), "f")
    wanted = (directions * np.sqrt(5 * shares.T)[..., None])[:, picked]
    work = packing.packing(directions, shares, 3, None)
    np.testing.assert_allclose(packing.gathered(work, picked, 5), wanted, 1e-6)


def test_a_station_packs_what_it_would_have_sent():
    stations = Station(0), Station(0)
    for station in stations:
        station.sound(0, 1e-6 * gaussian(0, 2, 2, 8, 3), [4, 5])
    plain, short = (s.decide(0, serve=[4, 5], w_bits=b)[0] for s, b in zip(stations, (None, 9)))
    assert 0 < abs(short.w - plain.w).max() < 0.01 * abs(plain.w).max()
    assert stations[0].decide(1, serve=[9], w_bits=9)[0].packed["data"] == b""
    with pytest.raises(RequestError, match="w_bits must be a whole number from 2 to 16"):
        stations[0].decide(2, serve=[4], w_bits=17)


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize("bits", [6, 9, 14])
def test_wireshark_reads_the_same_weights(tmp_path, bits):
    sent = packed(gaussian(0, 3, 1, 16) * [[[1]], [[0.1]], [[0.01]]], bits, 1e9, 1e9)
    size = block_bytes(16, bits)
    # Section extension 11: three bundles of two resource blocks, each with a beam's id.
    body = bytes([0, 2, bits << 4 | 1])
    for first in range(0, 3 * size, size):
        body += sent["data"][first : first + 1] + b"\0\1" + sent["data"][first + 1 : first + size]
    body += bytes(-(len(body) + 3) % 4)
    extension = struct.pack(">BH", 11, (len(body) + 3) // 4) + body
    section = bytes([0, 0x10, 0, 6, 0xFF, 0xF1, 0x80, 1]) + extension
    control = bytes([0, 0, 0, 0x80, 0x90, 0, 0, 0, 1, 1, 0x91, 0]) + section
    frame = bytes(12) + b"\xae\xfe\x10\x02" + struct.pack(">H", len(control)) + control
    capture = struct.pack(
        "<IHH4I4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1, 0, 0, len(frame), len(frame)
    )
    (tmp_path / "a.pcap").write_bytes(capture + frame)
    option = "oran_fh_cus.oran.num_weights_per_bundle:16"
    command = ["tshark", "-n", "-r", tmp_path / "a.pcap", "-o", option, "-V"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    theirs = np.array(re.findall(r"bfw[IQ]: (?:#\d+=)?(\S+)", said), float)
    ours = unpacked(sent).ravel().view(np.float32)
    assert len(theirs) == len(ours), said
    # Its unit is its own affair, and differs between its versions.
    np.testing.assert_allclose(theirs * (theirs @ ours) / (theirs @ theirs), ours, atol=1e-4)
