"""Starts a network's daemons on this machine, and leaves none behind."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ddcbf_agent import Client, NoReplyError
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import UserError, require
from ddcbf_simulator.live.relay import Relay

_START_TIMEOUT_S = 120.0


@dataclass(frozen=True)
class Deployment:
    network: Network
    clients: dict[int, Client]
    relay: Relay | None = None


@contextmanager
def own_daemons(
    network: Network, options: Sequence[str], *, relayed: bool = False
) -> Iterator[Deployment]:
    """Runs `ddcbf-agent serve` with `options` for each station, on private ipc sockets.

    With `relayed`, messages go through the deployment's relay and not directly.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ddcbf-")))
        sites = {
            bs: replace(site, radio=f"ipc://{folder}/r{bs}", peer=f"ipc://{folder}/p{bs}")
            for bs, site in network.sites.items()
        }
        network = replace(network, sites=sites)
        relay = stack.enter_context(Relay(network)) if relayed else None
        processes: dict[int, subprocess.Popen[bytes]] = {}
        stack.callback(_stop, processes)
        for bs in sites:
            path = folder / f"{bs}.toml"
            path.write_text((relay.network_seen_by(bs) if relay else network).to_toml())
            command = [sys.executable, "-m", "ddcbf_agent", "serve", "--bs", str(bs)]
            # This covers what `finally` cannot: this process being killed outright.
            command += ["--parent", str(os.getpid())]
            with path.with_suffix(".log").open("wb") as log:
                processes[bs] = subprocess.Popen(
                    [*command, "--network", str(path), *options],
                    stdout=log,
                    stderr=log,
                )
        clients = {
            bs: stack.enter_context(Client(s.radio, timeout_s=0.5)) for bs, s in sites.items()
        }
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not _all_linked(clients):
            for bs, process in processes.items():
                if process.poll() is not None:
                    said = (folder / f"{bs}.log").read_text().strip().rpartition("\n")[2]
                    raise UserError(f"agent {bs} did not start: {said.removeprefix('error: ')}")
            require(time.monotonic() < deadline, "the agents did not link up; is the machine busy?")
            time.sleep(0.05)
        time.sleep(0.2)  # subscriptions follow the handshakes
        for client in clients.values():
            client.timeout_s = 30.0
        yield Deployment(network, clients, relay)


def _all_linked(clients: dict[int, Client]) -> bool:
    try:
        return all(peer["connected"] for c in clients.values() for peer in c.status()["peers"])
    except NoReplyError:
        return False


def _stop(processes: dict[int, subprocess.Popen[bytes]]) -> None:
    for process in processes.values():
        process.terminate()
    for process in processes.values():
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
