"""Starts a network's daemons on this machine, and leaves none behind."""

import itertools
import os
import socket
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
from ddcbf_agent.support.system import HAS_IPC
from ddcbf_simulator.live.relay import Relay

_START_TIMEOUT_S = 120.0


@dataclass(frozen=True)
class Deployment:
    network: Network
    clients: dict[int, Client]
    relay: Relay | None = None


def private_endpoints(folder: Path) -> Iterator[str]:
    """ipc sockets in `folder`, or where there are none, free ports on loopback."""
    taken = set()
    for count in itertools.count():
        if HAS_IPC:
            yield f"ipc://{folder}/{count}"
            continue
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        if port not in taken:
            taken.add(port)
            yield f"tcp://127.0.0.1:{port}"


@contextmanager
def own_daemons(
    network: Network, options: Sequence[str], *, relayed: bool = False
) -> Iterator[Deployment]:
    """Runs `ddcbf-agent serve` with `options` for each station, on sockets of this machine.

    With `relayed`, messages go through the deployment's relay and not directly.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ddcbf-")))
        places = private_endpoints(folder)
        sites = {
            bs: replace(site, radio=next(places), peer=next(places))
            for bs, site in network.sites.items()
        }
        network = replace(network, sites=sites)
        relay = stack.enter_context(Relay(network, places)) if relayed else None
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
