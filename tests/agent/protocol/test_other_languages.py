"""The example clients, against a real daemon."""

import shutil
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq
from captures import counts
from helpers import LONG_BUDGET, NOISE_W, POWER_W, ROOT, cli, gaussian, wait_until

from ddcbf_agent import Client, RequestError, Station
from ddcbf_agent.protocol.keys import load_key
from ddcbf_agent.protocol.sounding import parse_sounding
from ddcbf_agent.protocol.weights import unpacked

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


def check_known_answer(w):
    """w [subband, antenna], for the example of docs/stack.md."""
    wanted = np.array([[1, -1j, -1, 0.8 - 0.6j], [1, 0.6 + 0.8j, -1j, -1]])
    np.testing.assert_allclose(w / w[:, :1], wanted, atol=0.01)
    np.testing.assert_allclose(abs(w), 0.5, atol=0.005)


def built(source, out):
    if not succeeds("cc", "-E", "-", input=b"#include <zmq.h>\n#include <msgpack.h>\n"):
        pytest.skip("needs a C compiler, libzmq3-dev and libmsgpack-dev")
    build = ["cc", "-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined", f"-I{CLIENTS}"]
    build += ["-o", out, source, CLIENTS / "ddcbf.c", "-lzmq"]
    assert succeeds(*build, "-lmsgpackc") or succeeds(*build, "-lmsgpack-c")
    return out


def test_the_c_example(agents, tmp_path):
    client, network = built(CLIENTS / "ddcbf_client.c", tmp_path / "client"), agents(1, tcp=True)
    network.start(0)
    head, data = subprocess.check_output([client, network.radio[0]], text=True).splitlines()
    assert head.startswith("1 layer at 21.0 dB; blocks of 9 bits")
    packed = {"bits": 9, "shape": (2, 4), "scale": float(head.split()[-1][:-1])}
    check_known_answer(unpacked(packed | {"data": bytes.fromhex(data)}))


def test_the_c_library_reports_refusals_and_never_hangs(agents, tmp_path):
    strain, network = (
        built(Path(__file__).with_name("strain.c"), tmp_path / "s"),
        agents(3, tcp=True),
    )
    network.start(0, options=LONG_BUDGET)
    deaf = network.socket(zmq.ROUTER)
    deaf.rcvhwm = 1
    deaf.bind(network.radio[2])
    lines = subprocess.check_output([strain, *network.radio], text=True, timeout=100).splitlines()
    check_amplitudes(CSI @ np.loadtxt(lines[:1]).view(complex).reshape(2, 8).T)
    assert lines[1].startswith("1 1 serve names user 12")
    assert lines[2:] == ["1", "1500", "1500"]


def test_the_python_client_refuses_what_the_agent_would_hang_up_on(agents):
    with Client(agents(1).radio[0]) as client, pytest.raises(RequestError, match="the limit is"):
        client.sound(0, np.zeros((300, 4, 64, 68), "F"), range(300))


def test_the_matlab_client_under_octave(agents):
    if not succeeds("octave-cli", "--eval", "pkg load zeromq"):
        pytest.skip("needs octave and octave-zeromq")
    network = agents(1, tcp=True)
    (client,) = network.start(0, options=LONG_BUDGET)
    script = f"""
        addpath('{CLIENTS}'); at = '{network.radio[0]}';
        csi = 1e-5 * [0.6+0.8i; -0.8+0.6i; -1i] .^ (0:7);
        [w, reply] = ddcbf_beams(at, 70000, csi, [10 11 20], [10 11], 'weights', [1 0.5]);
        y = (csi * w.').';
        printf('%.9g %.9g\\n', [real(y(:)) imag(y(:))].');
        printf('%s %d\\n', reply.source, reply.slot);
        disp(mat2str(size(ddcbf_beams(at, 70001, csi, [10 11 20], 11))));
        try, ddcbf_beams(at, 0, csi, [10 11 20], 12); catch e, disp(e.message); end
        report = reshape([1 1; 1i 0.6-0.8i; -1 1i; 0.8+0.6i -1], 1, 1, 4, 2);
        ddcbf_sound(at, 80000, report, 17, 'gain_db', -110);
        [w, reply] = ddcbf_beams(at, 80000, [], [], [17:35], 'w_bits', 9, 'power_dbm', 30, ...
                                 'noise_dbm', -95);
        printf('%d %d %.1f %g\\n', reply.layers(1:2), reply.sinr_db(1:2));
        printf('%.9g %.9g\\n', [real(w(:)) imag(w(:))].');
        ddcbf_feedback(at, 80000, 17, 15);
        ddcbf_sound(at, 80001, [report; report(:, :, [2 1 4 3], :)], [17 18], ...
                    'gain_db', [-110 -110], 'cqi_db', [NaN 10]);
        [w, reply] = ddcbf_beams(at, 80002, [], [], [17 18], 'band', [1 1], 'layers', [1 NaN]);
        printf('%s %s\\n', mat2str(size(w)), reply.decided_by);
        try, ddcbf_sound(at, 0, ones(300, 4, 64, 68), 1:300); catch e, disp(e.message); end
    """
    lines = subprocess.check_output(
        ["octave-cli", "--eval", script], text=True, timeout=100
    ).splitlines()
    check_amplitudes((np.loadtxt(lines[:6]) @ [1, 1j]).reshape(3, 2), weights=[1, 0.5])
    assert lines[6:8] == ["actor 70000", "[1 8]"]
    assert "serve names user 12" in lines[8]
    assert lines[9] == "1 0 21.0 NaN"
    check_known_answer((np.loadtxt(lines[10:18]) @ [1, 1j]).reshape(4, 2).T)
    assert lines[18] == "[1 2 4] actor"
    assert "the limit is 17 MiB" in lines[19]
    assert client.status()["outside_db"] > 3  # the mean of what the feedback and the CQI imply


def test_the_c_library_reaches_an_ipv6_agent(agents, tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    client, network = built(CLIENTS / "ddcbf_client.c", tmp_path / "client"), agents(1, tcp=True)
    network.file.write_text(network.file.read_text().replace("127.0.0.1", "[::1]"))
    network.start(0)
    endpoint = network.radio[0].replace("127.0.0.1", "[::1]")
    assert subprocess.check_output([client, endpoint]).startswith(b"1 layer")


def test_the_c_library_comes_back_after_its_key_was_refused(agents, tmp_path):
    program = built(Path(__file__).with_name("refused_once.c"), tmp_path / "a")
    for name in ("bs", "radio"):
        cli("agent", "keygen", tmp_path / name)
    station, radio = load_key(tmp_path / "bs"), load_key(tmp_path / "radio")
    keys = f'public_key = "{station.public}"\nsecret_key_file = "{tmp_path}/bs"'
    network = agents(1, each=lambda bs: keys, tcp=True)
    (client,) = network.start(0)
    command = [program, network.radio[0], station.public, radio.public, radio.secret]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as asking:
        wait_until(lambda: client.status()["refused_keys"])
        network.processes[0].terminate()
        network.processes[0].wait()
        network.file.write_text(f'radio_keys = ["{radio.public}"]\n' + network.file.read_text())
        network.start(0)
        assert 0 < int(asking.stdout.read()) < 300


@pytest.mark.parametrize("dtype", ["complex64", "complex128", "cint16"])
@pytest.mark.parametrize("seed", range(4))
def test_big_endian_samples_are_named(dtype, seed):
    h = gaussian(seed, 2, 1, 8, 8)
    values = counts(h, 500) if dtype == "cint16" else (1e-6 * h).astype(dtype)
    fields = {"slot": 0, "users": [1, 2], "gain_db": [-110, -110]}

    def sent(array):
        return fields | {"csi": {"dtype": dtype, "shape": list(h.shape), "data": array.tobytes()}}

    assert parse_sounding(sent(values))
    with pytest.raises(RequestError, match="byte order"):
        parse_sounding(sent(values.byteswap()))
    if dtype != "cint16":
        request = sent(values.byteswap()) | {"serve": [1]}
        request["csi"]["shape"] = [2, 64]
        del request["gain_db"]
        with pytest.raises(RequestError, match="byte order"):
            Station(0).answer(request)
