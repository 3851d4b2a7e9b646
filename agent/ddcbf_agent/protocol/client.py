"""A Python client for one agent."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike

from ddcbf_agent.protocol import endpoints, wire
from ddcbf_agent.protocol.keys import check_key, load_key
from ddcbf_agent.protocol.network import load_network
from ddcbf_agent.protocol.request import check_options, slot_fields
from ddcbf_agent.protocol.sounding import feedback_fields, sounding_fields
from ddcbf_agent.protocol.weights import unpacked
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, UserError, require


class NoReplyError(UserError, TimeoutError):
    """The agent did not answer in time. The client stays usable."""


@dataclass(frozen=True)
class Beams:
    """`w` is [serve, antennas] or [subbands, serve, antennas]; sum |w|^2 is in watts.

    From soundings it is [subbands, sum of layers, antennas], with `layers` and `sinr_db` for each
    of `serve`. With `w_bits`, `packed` is the map that came, and `w` its values.
    """

    w: np.ndarray
    source: str
    neighbours: int
    compute_us: float
    late: bool
    layers: list[int] | None = None
    sinr_db: list[float | None] | None = None
    packed: wire.Fields | None = field(default=None, repr=False)
    plan_age_slots: int | None = None
    decided_by: str | None = None

    @classmethod
    def of(cls, reply: wire.Fields) -> "Beams":
        packed = reply["w"] if reply["w"]["dtype"] == "bfp" else None
        w = unpacked(packed) if packed else wire.unpack_array(reply["w"], "w").copy()
        told = {key: reply[key] for key in ("source", "neighbours", "compute_us", "late")}
        told |= {
            key: reply.get(key) for key in ("layers", "sinr_db", "plan_age_slots", "decided_by")
        }
        return cls(w, packed=packed, **told)


class Client:
    """Talks to the agent at `endpoint`, from one thread.

    In a network with keys, give the station's public key and this client's key file.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        timeout_s: float = 1.0,
        server_key: str | None = None,
        key_file: str | Path | None = None,
    ) -> None:
        self.endpoint = endpoints.check_endpoint(endpoint, "the endpoint")
        self.timeout_s = timeout_s
        require(
            bool(server_key) == bool(key_file), "give both a server key and a key file, or neither"
        )
        self._key = load_key(Path(key_file)) if key_file else None
        self._server_key = check_key(server_key, "server_key") if server_key else ""
        # ZeroMQ looks a name up on its context's one thread, which would stall other clients.
        named = endpoints.host_name(self.endpoint)
        self._context = zmq.Context() if named else zmq.Context.instance()
        self._socket = self.connect()

    @classmethod
    def for_station(
        cls,
        bs: int,
        network: str | Path | None = None,
        *,
        timeout_s: float = 1.0,
        key_file: str | Path | None = None,
    ) -> Self:
        """Returns a client of station `bs` in a network file.

        `key_file` defaults to the station's own.
        """
        site = load_network(Path(network) if network else None).site(bs)
        key_file = key_file or site.secret_key_file
        return cls(site.radio, timeout_s=timeout_s, server_key=site.public_key, key_file=key_file)

    def beams(
        self,
        slot: int,
        csi: ArrayLike | None = None,
        users: ArrayLike | None = None,
        serve: ArrayLike | None = None,
        *,
        power_dbm: float | None = None,
        noise_dbm: float | None = None,
        antenna_power_dbm: float | None = None,
        weights: ArrayLike | None = None,
        csi_age: int | None = None,
        csi_error: float | None = None,
        max_layers: int | None = None,
        layers: ArrayLike | Sequence[int | None] | None = None,
        band: ArrayLike | None = None,
        w_bits: int | None = None,
    ) -> Beams:
        """Beams for `csi` [users, antennas] or [subbands, users, antennas], with y = csi @ w^T.

        Without `csi` and `users` they follow from the soundings.
        Raises `RequestError` if the agent refuses, and `NoReplyError` after the timeout.
        """
        options: wire.Fields = {"power_dbm": power_dbm, "noise_dbm": noise_dbm, "weights": weights}
        options |= {"antenna_power_dbm": antenna_power_dbm, "csi_age": csi_age}
        options |= {"csi_error": csi_error, "max_layers": max_layers, "layers": layers}
        options |= {"band": band, "w_bits": w_bits}
        check_options(options, csi is not None)
        return Beams.of(self.ask(slot_fields(slot, csi, users, serve, **options)))

    def sound(
        self,
        slot: int,
        csi: ArrayLike,
        users: ArrayLike,
        *,
        gain_db: ArrayLike | None = None,
        snr_db: ArrayLike | Sequence[float | None] | None = None,
        cqi_db: ArrayLike | Sequence[float | None] | None = None,
        first_port: int | None = None,
        ports: int | None = None,
        first_subband: int | None = None,
        subbands: int | None = None,
    ) -> None:
        """Sends `csi` [users, ports, antennas, subbands], as measured in `slot`.

        An int16 array with a further axis of I and Q goes as it is, and needs `gain_db`.
        """
        told = {"gain_db": gain_db, "snr_db": snr_db, "cqi_db": cqi_db}
        part = {"first_port": first_port, "ports": ports}
        part |= {"first_subband": first_subband, "subbands": subbands}
        self.ask(sounding_fields(slot, csi, users, **told, **part))

    def feedback(self, slot: int, users: ArrayLike, sinr_db: ArrayLike) -> None:
        """Says what SINR the beams of `slot` gave these users."""
        self.ask(feedback_fields(slot, users, sinr_db))

    def status(self) -> dict[str, Any]:
        """Returns the agent's status reply (docs/protocol.md)."""
        return self.ask({"v": wire.VERSION, "type": "status"})

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(self) -> zmq.Socket:
        """Returns a further DEALER socket to the agent, for a caller that does not wait for
        replies.
        """
        socket: zmq.Socket = self._context.socket(zmq.DEALER)
        socket.linger = 0
        if self._key:
            self._key.connect_to(socket, self._server_key)
        endpoints.connect(socket, self.endpoint)
        return socket

    def ask(self, request: wire.Fields) -> wire.Fields:
        """Sends any message of docs/protocol.md, and returns the reply."""
        if len(payload := msgpack.packb(request)) > limits.MAX_REQUEST_BYTES:
            raise RequestError(
                "",
                f"the message has {len(payload):,} bytes; "
                f"the limit is {limits.MAX_REQUEST_BYTES:,}, so send fewer users at a time",
            )
        try:
            self._socket.sndtimeo = self._socket.rcvtimeo = max(1, round(1e3 * self.timeout_s))
            self._socket.send(payload)
            reply = wire.unpack_map(self._socket.recv(), limits.MAX_INTEGER)
        except BaseException as error:
            # On a new socket neither this request nor its late reply can be mistaken for the next.
            self._socket.close()
            self._socket = self.connect()
            if not isinstance(error, zmq.Again):
                raise
            raise NoReplyError(
                f"no reply from {self.endpoint} in {self.timeout_s:g} s; "
                "start its agent with `ddcbf-agent serve`, or check the network file and keys"
            ) from None
        if reply.get("type") == "error":
            raise RequestError(reply["field"], reply["message"])
        return reply
