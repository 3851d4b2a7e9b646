"""Round trips to an agent beside a bare echo and a bare max-SLNR server, taken in turn.

The size is the paper's: 28 users heard, 4 served, 64 antennas, 6 neighbours. The neighbours'
messages are replayed from this process after each slot. Options after -- go to the agent.
"""

import argparse
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import common
import msgpack
import numpy as np
import zmq

from ddcbf_agent import Message, Station
from ddcbf_agent.protocol.network import Network, Site
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_datasets import Dataset

GAP_S = 0.002
WARM_UP = 100
USERS, OWN = range(28), range(4)


def endpoint(transport: str, folder: Path, name: str) -> str:
    if transport == "ipc":
        return f"ipc://{folder}/{name}"
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


def reports(h: np.ndarray) -> list[Message]:
    """One message of each neighbour, for h [subband, bs, user, antenna]."""
    return [
        Station(bs).decide(0, h[:, bs], USERS, range(4 * bs, 4 * bs + 4))[1] for bs in range(1, 7)
    ]


class Bench:
    """An agent with six neighbours, and the two bare servers."""

    def __init__(self, stack: ExitStack, transport: str, options: list[str]) -> None:
        folder, context = Path(stack.enter_context(tempfile.TemporaryDirectory())), zmq.Context()
        stack.callback(context.destroy, 0)
        at = {
            name: endpoint(transport, folder, name)
            for name in ("echo", "mslnr", "agent", *"0123456")
        }
        sites = {bs: Site(bs, at["agent"], at[str(bs)], ()) for bs in range(7)}
        sites[0] = replace(sites[0], neighbours=tuple(range(1, 7)))
        (folder / "network.toml").write_text(Network(sites).to_toml())
        self.outlets = [context.socket(zmq.XPUB) for _ in range(6)]
        for bs, outlet in enumerate(self.outlets, 1):
            outlet.bind(sites[bs].peer)
        bare = str(Path(__file__).with_name("bare_server.py"))
        agent = [
            "-m",
            "ddcbf_agent",
            "serve",
            "--bs",
            "0",
            "--network",
            str(folder / "network.toml"),
        ]
        commands = {name: [bare, name, at[name]] for name in ("echo", "mslnr")}
        commands["agent"] = [*agent, "--budget-ms", "1000", *options]
        self.clients, self.slot = {}, 0
        for name, command in commands.items():
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL)
            )
            stack.callback(process.terminate)
            self.clients[name] = context.socket(zmq.DEALER)
            self.clients[name].rcvtimeo = 30_000
            self.clients[name].connect(at[name])
        for outlet in self.outlets:
            outlet.rcvtimeo = 30_000
            outlet.recv()

    def round_trip_us(self, name: str, payload: bytes) -> float:
        start_s = time.perf_counter()
        self.clients[name].send(payload)
        reply = self.clients[name].recv()
        took_us = 1e6 * (time.perf_counter() - start_s)
        assert name != "agent" or msgpack.unpackb(reply)["source"] == "actor"
        return took_us

    def next_request(self, csi: np.ndarray, **options: float) -> bytes:
        self.slot += 1
        return msgpack.packb(slot_fields(self.slot, csi, USERS, OWN, **options))

    def publish(self, messages: list[Message]) -> None:
        for outlet, message in zip(self.outlets, messages):
            outlet.send(replace(message, slot=self.slot).to_bytes())


def against_bare_servers(
    bench: Bench, h: np.ndarray, slots: int, paced: bool
) -> dict[str, np.ndarray]:
    times_us, messages, names = defaultdict(list), reports(h[0, :1]), list(bench.clients)
    # Back to back, each server gets a run of requests to itself and keeps its caches warm.
    for turn in range((slots + WARM_UP) // (run := 1 if paced else 50)):
        payloads = [bench.next_request(h[(turn + i) % len(h), 0, 0]) for i in range(run)]
        for name in names[turn % 3 :] + names[: turn % 3]:
            times_us[name] += [bench.round_trip_us(name, payload) for payload in payloads]
            time.sleep(GAP_S)
        bench.publish(messages)
        time.sleep(GAP_S)
    return {name: np.percentile(times_us[name][WARM_UP:], [50, 99, 99.9]) for name in names}


def request_kinds(bench: Bench, h: np.ndarray) -> list[list[str]]:
    """Median paced round trips of costlier requests, in alternating runs."""
    kinds = {
        "plain": (1, {}),
        "16 subbands": (16, {}),
        "old, noisy CSI": (1, {"csi_age": 1, "csi_error": 1e-14}),
        "antenna limit": (1, {"antenna_power_dbm": 20}),
    }
    times_us = defaultdict(list)
    for name, (subbands, options) in list(kinds.items()) * 4:
        messages = reports(h[0, :subbands])
        for slot, each in enumerate(h):
            took_us = bench.round_trip_us(
                "agent", bench.next_request(each[:subbands, 0], **options)
            )
            times_us[name] += [took_us] * (slot >= 25)
            bench.publish(messages)
            time.sleep(0.02)
    medians = {name: np.median(values) for name, values in times_us.items()}
    return [[name, f"{us:.0f}", f"{us / medians['plain']:.2f}"] for name, us in medians.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=3000)
    parser.add_argument("agent_options", nargs="*")
    arguments = parser.parse_args()
    path = common.simulated(drops=1, slots=50, subbands=16)
    with Dataset(path) as dataset:
        h = dataset[0].channels()
    rows = [["round trip, us", "echo", "bare max-SLNR", "agent", "agent / bare"]]
    for transport in ("ipc", "tcp"):
        with ExitStack() as stack:
            bench = Bench(stack, transport, arguments.agent_options)
            for paced in (True, False):
                result = against_bare_servers(bench, h, arguments.slots, paced)
                cells = [" / ".join(f"{us:.0f}" for us in values) for values in result.values()]
                mode = f"{transport}, {'paced' if paced else 'back to back'}"
                rows.append([mode, *cells, f"{result['agent'][0] / result['mslnr'][0]:.2f}"])
            kinds = request_kinds(bench, h) if transport == "tcp" else []
    print("Each cell is median / p99 / p99.9.")
    common.show(*rows)
    common.show(["request over tcp, every 20 ms", "median, us", "over plain"], *kinds)


if __name__ == "__main__":
    main()
