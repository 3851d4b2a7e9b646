"""Independent arithmetic, and real processes."""

import contextlib
import importlib
import io
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

from ddcbf_agent import Client, NoReplyError

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
POWER_W, NOISE_W = 10**0.8, 10**-13.1
LONG_BUDGET = ["--budget-ms", 60_000]  # with which no reply depends on timing
PACKAGES = {
    "agent": "ddcbf_agent",
    "data": "ddcbf_datasets",
    "sim": "ddcbf_simulator",
    "train": "ddcbf_trainer",
}


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def cell_channels(seed, slots=4, cells=3, users=2, antennas=8):
    """[slot, bs, user, antenna] in physical units: slowly fading, strongest in the own cell."""
    own = np.arange(cells * users) // users == np.arange(cells)[:, None]
    paths = gaussian(seed, cells, cells * users, antennas, 6)
    turns = np.random.default_rng(seed).uniform(-0.1, 0.1, (cells, cells * users, 1, 6))
    h = (paths * np.exp(2j * np.pi * turns * np.arange(slots)[:, None, None, None, None])).sum(-1)
    return h * np.where(own, 3e-6, 5e-7)[..., None]


def textbook_max_slnr(h, rows, power=POWER_W, noise=NOISE_W):
    """One beam at a time, leaving the user's own channel out of the leakage."""
    beams = []
    for row in rows:
        others = np.delete(h, row, 0).astype(complex)
        leakage = others.conj().T @ others + len(rows) * noise / power * np.eye(h.shape[1])
        w = np.linalg.inv(leakage) @ h[row].conj()
        beams.append(w / np.linalg.norm(w) * np.sqrt(power / len(rows)))
    return np.array(beams)


def looped_rates(h, w, noise=1.0):
    """h [bs, user, antenna] and w [bs, beam, antenna], with users listed cell by cell."""
    rates = []
    for user in range(h.shape[1]):
        powers = [abs(h[bs, user] @ beam) ** 2 for bs in range(len(h)) for beam in w[bs]]
        rates.append(np.log2(1 + powers[user] / (sum(powers[:user] + powers[user + 1 :]) + noise)))
    return np.array(rates)


def program(tool):
    return str(Path(sys.executable).with_name(f"ddcbf-{tool}"))


def shell(tool, *arguments, **options):
    """Runs a command as its own process."""
    command = [program(tool), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def cli(tool, *arguments):
    """Runs a command in this process, which saves importing torch again. Returns its output."""
    app = importlib.import_module(f"{PACKAGES[tool]}.cli").app
    with contextlib.redirect_stdout(io.StringIO()) as output:
        app(list(map(str, arguments)), standalone_mode=False)
    return output.getvalue()


def evaluate(dataset, *options):
    return json.loads(cli("sim", "evaluate", dataset, "--json", "--workers", 1, *options))


def assert_one_line_error(result, *words):
    assert result.returncode == 1, result.stderr
    assert result.stderr.startswith("error: ")
    assert result.stderr.count("\n") == 1, result.stderr
    for word in words:
        assert word in result.stderr


def wait_until(condition, timeout_s=90, poll_s=0.01):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(poll_s)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def slot_request(slot, csi, users=None, serve=(0, 1), **more):
    """A request written from the protocol's page, without the project's encoder."""
    array = {"dtype": "complex64", "shape": list(csi.shape), "data": csi.astype("<c8").tobytes()}
    users = list(range(csi.shape[-2])) if users is None else users
    return {
        "v": 1,
        "type": "slot",
        "slot": slot,
        "users": users,
        "serve": list(serve),
        "csi": array,
    } | more


def ask(client, request):
    client.send(request if isinstance(request, bytes) else msgpack.packb(request))
    return msgpack.unpackb(client.recv())


class Agents:
    """A network file, and daemons that are started one by one."""

    def __init__(self, folder, count, top="", each=lambda bs: "", tcp=False):
        folder.mkdir(exist_ok=True)
        self.folder, self.file, self.processes = folder, folder / "network.toml", {}
        self._sockets = Path(tempfile.mkdtemp())  # short, as the path of a socket must be
        self._context = zmq.Context()
        self._open = []

        def endpoint(name):
            return f"tcp://127.0.0.1:{free_port()}" if tcp else f"ipc://{self._sockets}/{name}"

        self.radio = [endpoint(f"radio{bs}") for bs in range(count)]
        self.peer = [endpoint(f"peer{bs}") for bs in range(count)]
        text = top + "\n"
        for bs in range(count):
            text += f'[[bs]]\nid = {bs}\nradio = "{self.radio[bs]}"\npeer = "{self.peer[bs]}"\n'
            text += each(bs) + "\n"
        self.file.write_text(text)

    def launch(self, bs, *options, **popen):
        command = [program("agent"), "serve", "--bs", bs, "--network", self.file]
        command += options
        with (self.folder / f"{bs}.log").open("a") as log:
            self.processes[bs] = subprocess.Popen(list(map(str, command)), stderr=log, **popen)

    def start(self, *ids, options=(), **popen):
        """Returns a client for each, once it answers."""
        for bs in ids:
            self.launch(bs, *options, **popen)
        clients = [Client.for_station(bs, self.file, timeout_s=0.2) for bs in ids]
        self._open += clients
        for bs, client in zip(ids, clients):
            wait_until(lambda bs=bs, client=client: self._answers(bs, client))
            client.timeout_s = 30
        return clients

    def _answers(self, bs, client):
        assert self.processes[bs].poll() is None, self.log(bs)
        with contextlib.suppress(NoReplyError):
            return client.status()["ready"]

    def socket(self, kind):
        raw = self._context.socket(kind)
        raw.linger, raw.rcvtimeo = 0, 30_000
        self._open.append(raw)
        return raw

    def raw_client(self, bs, kind=zmq.DEALER):
        raw = self.socket(kind)
        raw.connect(self.radio[bs])
        return raw

    def log(self, bs):
        return (self.folder / f"{bs}.log").read_text()

    def close(self):
        for process in self.processes.values():
            process.kill()
            process.wait()
        for each in self._open:
            each.close()
        self._context.term()
        shutil.rmtree(self._sockets)


def play(clients, slot, h, users=2):
    """One slot of h [bs, user, antenna] at the stations in `clients`, a dict by id."""
    replies = [
        client.beams(slot, h[bs], range(h.shape[1]), range(users * bs, users * (bs + 1)))
        for bs, client in clients.items()
    ]
    time.sleep(0.01)
    return replies


def play_until_heard(clients, slots, h, count):
    """`slots` is an iterator of slot numbers."""
    wait_until(lambda: all(r.neighbours == count for r in play(clients, next(slots), h)))


def ray_channels(seed, samples, users=4, ports=1, subbands=1, antennas=16, doppler=0.15, rays=8):
    """[sample, user, port, antenna, subband] of mean power one: plane waves on a line array."""
    rng, axes = np.random.default_rng(seed), (1, users, 1, 1, 1, rays)
    t, m, b = np.ix_(range(samples), range(antennas), range(subbands))
    turns = doppler * np.cos(rng.uniform(0, 7, axes)) * t[:, None, None, ..., None]
    turns = (
        turns
        + (rng.uniform(-0.4, 0.4, (1, users, 1, 1, 1, 1)) + rng.normal(0, 0.06, axes))
        * m[..., None]
    )
    turns = turns - rng.exponential(0.1, axes) * b[..., None]
    return (gaussian(seed, users, ports, 1, 1, rays) * np.exp(2j * np.pi * turns)).sum(
        -1
    ) / rays**0.5


def as_sounded(h, seed, snr_db=30, timing=0.04, gain_db=0.5):
    """h [..., user, port, antenna, subband] with noise, and a random phase, delay and gain."""
    rng, each = np.random.default_rng(seed), (*h.shape[:-3], 1, 1, 1)
    turns = rng.random(each) + rng.uniform(-timing, timing, each) * np.arange(h.shape[-1])
    noisy = h + gaussian(seed, *h.shape) * 10 ** (-snr_db / 20)
    return noisy * np.exp(2j * np.pi * turns) * 10 ** (gain_db * rng.normal(size=each) / 20)


def layer_rates(h, w, layers, curve=lambda sinr: np.log2(1 + sinr)):
    """[user] behind MMSE receivers at unit noise, layer by layer, from the textbook's SINR.

    h is [bs, user, port, antenna, subband]. `w` and `layers` are each station's reply, for users
    listed cell by cell.
    """
    owners = np.repeat(np.arange(h.shape[1]), np.concatenate(layers))
    rates = np.zeros(h.shape[1])
    for subband in range(h.shape[-1]):
        for layer, user in enumerate(owners):
            arrival = np.hstack(
                [h[bs, user, ..., subband] @ w[bs][subband].T for bs in range(len(h))]
            )
            others = np.delete(arrival, layer, 1)
            rest = others @ others.conj().T + np.eye(h.shape[2])
            rates[user] += curve(
                (arrival[:, layer].conj() @ np.linalg.solve(rest, arrival[:, layer])).real
            )
    return rates / h.shape[-1]


def nr_curve(sinr):
    return np.minimum(7.15, 0.913 * np.log2(1 + sinr / 1.45))
