"""Stands between real daemons, so that their messages can be lost or delayed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import zmq

from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import UserError


class Relay:
    """Listens to every station, and has one outlet for each link."""

    def __init__(self, network: Network, places: Iterator[str]) -> None:
        self._network, self._context = network, zmq.Context()
        self._context.linger = 0
        self._context.set(zmq.MAX_SOCKETS, 8192)
        self._inlets: dict[int, zmq.Socket] = {}
        self._outlets: dict[tuple[int, int], zmq.Socket] = {}
        self._places: dict[tuple[int, int], str] = defaultdict(places.__next__)
        try:
            for bs, site in network.sites.items():
                inlet = self._inlets[bs] = self._context.socket(zmq.SUB)
                inlet.subscribe(b"")
                inlet.connect(site.peer)
                for sender in site.neighbours:
                    self._outlets[bs, sender] = self._context.socket(zmq.PUB)
                    self._outlets[bs, sender].bind(self._places[bs, sender])
        except zmq.ZMQError as error:
            self._context.destroy()
            raise UserError(f"cannot relay messages: {error.strerror}; raise `ulimit -n`") from None

    def network_seen_by(self, bs: int) -> Network:
        sites = {
            other: site if other == bs else replace(site, peer=self._places[bs, other])
            for other, site in self._network.sites.items()
        }
        return replace(self._network, sites=sites)

    def collect(self, senders: list[int]) -> dict[int, bytes]:
        """The next message of each sender."""
        return {bs: self._inlets[bs].recv() for bs in senders if self._inlets[bs].poll(5000)}

    def forward(self, receiver: int, sender: int, payload: bytes) -> None:
        self._outlets[receiver, sender].send(payload)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy()
