"""One daemon, a million slots, and users that keep arriving and leaving.

Every fifth slot brings 8 of 12 current users in a new order and a neighbour's report, and one user
is replaced every 10 slots. One slot in 400 has old, noisy CSI, in runs of 50.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
import psutil
import zmq

from ddcbf_agent import Client, Station
from ddcbf_agent.protocol.network import Network, Site
from ddcbf_agent.support.units import POWER_DBM, watts


def soak(client: Client, daemon: psutil.Process, neighbour: zmq.Socket, slots: int) -> None:
    rng = np.random.default_rng(0)
    pool = (1e-6 * rng.normal(size=(997, 8, 16)).view(complex)).astype(np.complex64)
    report = Station(1).decide(0, pool[0], range(8), range(4, 8))[1]
    invalid, informed, memory_mb = 0, 0, {}
    for slot in range(slots):
        if slot % 5 == 0:
            users = slot // 10 + rng.permutation(12)[:8]
        aged = {"csi_age": 1, "csi_error": 1e-14} if slot % 20_000 < 50 else {}
        reply = client.beams(slot, pool[slot % len(pool)], users, users[:3], **aged)
        spent_w = np.vdot(reply.w, reply.w).real
        invalid += not (reply.w.shape == (3, 8) and 0 < spent_w <= 1.0001 * watts(POWER_DBM))
        informed += reply.neighbours
        if slot % 5 == 0:
            neighbour.send(replace(report, slot=slot, users=np.sort(users)).to_bytes())
        if (slot + 1) % (slots // 10) == 0:
            memory_mb[slot + 1] = daemon.memory_info().rss / 1e6
    status = client.status()
    common.show(
        ["slots", *memory_mb], ["resident, MB", *(f"{mb:.1f}" for mb in memory_mb.values())]
    )
    common.show(
        ["invalid beams", invalid],
        ["missing replies", slots - status["slots"]],
        ["fallbacks", status["fallback"]],
        ["decisions with the neighbour's message", informed],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=1_000_000)
    slots = parser.parse_args().slots
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        sites = {
            bs: Site(bs, f"ipc://{folder}/r{bs}", f"ipc://{folder}/p{bs}", (1 - bs,))
            for bs in (0, 1)
        }
        Path(folder, "n.toml").write_text(Network(sites).to_toml())
        options = ["--bs", "0", "--network", f"{folder}/n.toml", "--budget-ms", "1000"]
        start_s, daemon = (
            time.monotonic(),
            psutil.Popen([sys.executable, "-m", "ddcbf_agent", "serve", *options]),
        )
        try:
            with (
                context.socket(zmq.PUB) as neighbour,
                Client(sites[0].radio, timeout_s=30) as client,
            ):
                neighbour.linger = 0
                neighbour.bind(sites[1].peer)
                client.status()
                print(f"ready after {time.monotonic() - start_s:.2f} s", flush=True)
                soak(client, daemon, neighbour, slots)
        finally:
            daemon.terminate()
            daemon.wait()


if __name__ == "__main__":
    main()
