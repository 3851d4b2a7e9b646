"""The example clients, against a real daemon."""

import shutil
import subprocess

import numpy as np
import pytest
from helpers import NOISE_W, POWER_W, ROOT

from ddcbf_agent import Station

CLIENTS = ROOT / "tools" / "clients"
CSI = 1e-5 * np.array([[0.6 + 0.8j], [-0.8 + 0.6j], [-1j]]) ** np.arange(8)


def succeeds(*command, **options):
    found = shutil.which(command[0])
    return found and subprocess.run(command, capture_output=True, **options).returncode == 0


def check_amplitudes(y, **options):
    """y [user, beam]: near the matched filter's bound for the served, and nulls elsewhere."""
    bound = np.linalg.norm(CSI[0]) ** 2 * POWER_W
    assert 0.8 * bound < (abs(y.diagonal()) ** 2).sum() <= bound
    assert (abs(y * (1 - np.eye(3, 2))) ** 2).max() < 10 * NOISE_W
    w = Station(0).decide(0, CSI, [10, 11, 20], [10, 11], **options)[0].w
    np.testing.assert_allclose(y, CSI @ w.T, atol=1e-8)


def test_the_c_client(agents, tmp_path):
    if not succeeds("cc", "-E", "-", input=b"#include <zmq.h>\n#include <msgpack.h>\n"):
        pytest.skip("needs a C compiler, libzmq3-dev and libmsgpack-dev")
    build = [
        "cc",
        "-Wall",
        "-Werror",
        "-o",
        tmp_path / "client",
        CLIENTS / "ddcbf_client.c",
        "-lzmq",
    ]
    assert succeeds(*build, "-lmsgpackc") or succeeds(*build, "-lmsgpack-c")
    network = agents(1, tcp=True)
    network.start(0)
    lines = subprocess.check_output([tmp_path / "client", network.radio[0]], text=True).splitlines()
    check_amplitudes((np.loadtxt(lines)[:, 2:] @ [1, 1j]).reshape(3, 2))


def test_the_matlab_client_under_octave(agents):
    if not succeeds("octave-cli", "--eval", "pkg load zeromq"):
        pytest.skip("needs octave and octave-zeromq")
    network = agents(1, tcp=True)
    network.start(0)
    script = f"""
        addpath('{CLIENTS}'); at = '{network.radio[0]}';
        csi = 1e-5 * [0.6+0.8i; -0.8+0.6i; -1i] .^ (0:7);
        [w, reply] = ddcbf_beams(at, 70000, csi, [10 11 20], [10 11], 'weights', [1 0.5]);
        y = (csi * w.').';
        printf('%.9g %.9g\\n', [real(y(:)) imag(y(:))].');
        printf('%s %d\\n', reply.source, reply.slot);
        disp(mat2str(size(ddcbf_beams(at, 70001, csi, [10 11 20], 11))));
        try, ddcbf_beams(at, 0, csi, [10 11 20], 12); catch e, disp(e.message); end
    """
    lines = subprocess.check_output(
        ["octave-cli", "--eval", script], text=True, timeout=100
    ).splitlines()
    check_amplitudes((np.loadtxt(lines[:6]) @ [1, 1j]).reshape(3, 2), weights=[1, 0.5])
    assert lines[6:8] == ["actor 70000", "[1 8]"]
    assert "serve names user 12" in lines[8]
