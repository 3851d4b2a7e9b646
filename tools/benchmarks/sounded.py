"""A stack's traffic for one station: soundings of plane waves, requests and neighbours' reports."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from ddcbf_agent import Message, Station
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.network import Network, Site
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import sounding_fields

PERIOD_S, STRIDE, WRAP = 5e-3, 10, 20480  # a request every tenth slot of 0.5 ms
SETTINGS = {"slot_ms": 0.5, "slot_wrap": WRAP, "rate_model": "nr-256qam"}
PORTS, RAYS = 2, 24
_ERROR_DB = -125  # of a sounding's entry


@dataclass(frozen=True)
class Size:
    antennas: int
    subbands: int
    users: int  # sounded; the first `own` are served here, and as many by each of two neighbours

    @property
    def own(self) -> int:
        return min(10, self.users // 3)

    @property
    def turns(self) -> int:
        """Periods between a user's soundings: 20 ms, or 80 ms in a crowd."""
        return 4 if self.users <= 60 else 16


class Traffic:
    def __init__(self, size: Size, seed: int = 0, foreign_db: float = -118) -> None:
        self.size, self._rng = size, np.random.default_rng(seed)
        rng, each = self._rng, (size.users, 1, 1, RAYS)
        cluster = np.arange(RAYS) // 4
        row, column = np.divmod(np.arange(size.antennas)[:, None], 8)
        across = (
            rng.uniform(-0.4, 0.4, (size.users, 1, 1, 1)) + rng.normal(0, 0.1, each)[..., cluster]
        )
        turns = (across + rng.normal(0, 0.02, each)) * column + rng.normal(0, 0.03, each) * row
        gains = rng.normal(size=(size.users, PORTS, 1, 2 * RAYS)).view(complex) * 0.6**cluster
        self._rays = (gains * np.exp(2j * np.pi * turns)).astype(np.complex64)
        self._rays /= np.sqrt((abs(self._rays) ** 2).sum(-1, keepdims=True).mean(1, keepdims=True))
        delays = rng.exponential(0.15, each)[..., cluster].mT * np.arange(size.subbands)
        self._delays = np.exp(-2j * np.pi * delays).astype(np.complex64)
        self._doppler = 0.049 * np.cos(rng.uniform(0, 7, each))  # turns a period, at 3 km/h
        self._gain_db = np.where(np.arange(size.users) < size.own, -100, foreign_db) + rng.normal(
            0, 7, size.users
        )

    def csi(self, period: int, users: np.ndarray) -> np.ndarray:
        """[user, port, antenna, subband] of mean power one, with its error and an unknown phase."""
        rng = self._rng
        turns = self._doppler[users] * period + rng.random((len(users), 1, 1, 1))
        h = (self._rays[users] * np.exp(2j * np.pi * turns).astype(np.complex64)) @ self._delays[
            users
        ]
        noise = rng.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0]
        return (
            h
            + noise
            * (10 ** ((_ERROR_DB - self._gain_db[users]) / 20) / 2**0.5)[:, None, None, None]
        )

    def sounding(self, period: int, ids: np.ndarray | None = None) -> bytes:
        """Measured in the period before. `ids` [user] renames the users."""
        users = np.arange(period % self.size.turns, self.size.users, self.size.turns)
        parts = self.csi(period - 1, users)[..., None].view(float)
        whole = (parts * (32767 / abs(parts).max((1, 2, 3, 4), keepdims=True))).astype(np.int16)
        gain_db, named = self._gain_db[users], users if ids is None else ids[users]
        return msgpack.packb(
            sounding_fields(
                slot_of(period - 1), whole, named, gain_db=gain_db, snr_db=gain_db - _ERROR_DB
            )
        )

    def request(self, period: int, ids: np.ndarray | None = None) -> bytes:
        serve = np.sort(self._rng.permutation(self.size.own)[:8])
        return msgpack.packb(
            slot_fields(slot_of(period), serve=serve if ids is None else ids[serve], max_layers=16)
        )

    def reports(self) -> list[Message]:
        """A message of each neighbour, which sees the same users with the gains moved round."""
        messages, own, users = [], self.size.own, np.arange(3 * self.size.own)
        for bs in (1, 2):
            station, gain_db = Station(bs, **SETTINGS), self._gain_db[users]
            moved = (users + bs * own) % len(users)
            station.sound(
                0, self.csi(0, users)[..., :1], moved, gain_db=gain_db, snr_db=gain_db - _ERROR_DB
            )
            messages.append(station.decide(1, serve=moved[:own], max_layers=16)[1])
        return messages


def slot_of(period: int) -> int:
    return (period + 1) * STRIDE % WRAP


@dataclass
class Server:
    process: psutil.Process
    client: zmq.Socket

    def ask(self, payload: bytes) -> bytes:
        self.client.send(payload)
        return self.client.recv()

    def cpu_s(self) -> float:
        return sum(sum(each.cpu_times()[:2]) for each in self._family())

    def memory_mb(self) -> float:
        """Resident in all its processes. What they share counts for each."""
        return sum(each.memory_info().rss for each in self._family()) / 1e6

    def _family(self) -> list[psutil.Process]:
        return [self.process, *self.process.children()]


@contextmanager
def server(context: zmq.Context, endpoint: str, *command: str) -> Iterator[Server]:
    with psutil.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as process:
        try:
            with context.socket(zmq.DEALER) as client:
                client.linger, client.rcvtimeo = 0, 60_000
                client.connect(endpoint)
                yield Server(process, client)
        finally:
            process.terminate()


class Cell:
    """An agent, and the sockets of its two neighbours."""

    def __init__(self, stack: ExitStack, *options: str) -> None:
        self.folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.context = zmq.Context()
        stack.callback(self.context.destroy, 0)
        at = f"ipc://{self.folder}"
        self.sites = {
            bs: Site(bs, f"{at}/r{bs}", f"{at}/p{bs}", (1, 2) * (not bs)) for bs in range(3)
        }
        path = Path(self.folder, "network.toml")
        path.write_text(
            Network(self.sites, clock=Clock(0.5, WRAP), rate_model=SETTINGS["rate_model"]).to_toml()
        )
        command = ["-m", "ddcbf_agent", "serve", "--bs", "0", "--network", str(path), *options]
        self.outlets = {bs: self.outlet(bs) for bs in (1, 2)}
        self.agent = stack.enter_context(server(self.context, self.sites[0].radio, *command))
        for outlet in self.outlets.values():
            outlet.recv()

    def outlet(self, bs: int) -> zmq.Socket:
        outlet = self.context.socket(zmq.XPUB)
        outlet.linger, outlet.rcvtimeo = 0, 60_000
        outlet.bind(self.sites[bs].peer)
        return outlet

    def publish(self, messages: list[Message], slot: int) -> None:
        for message in messages:
            if message.bs in self.outlets:
                self.outlets[message.bs].send(replace(message, slot=slot).to_bytes())

    def status(self) -> dict:
        return msgpack.unpackb(self.agent.ask(msgpack.packb({"v": 1, "type": "status"})))
