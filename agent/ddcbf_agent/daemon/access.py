"""Decides who may connect to a station's sockets."""

from collections.abc import Callable

import zmq

from ddcbf_agent.daemon.events import readable
from ddcbf_agent.protocol.endpoints import is_local
from ddcbf_agent.protocol.keys import KeyPair, load_key
from ddcbf_agent.protocol.network import Network, Site
from ddcbf_agent.support.errors import UserError, require

_NO_HANDSHAKE = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


def station_key(site: Site) -> KeyPair | None:
    """Returns the station's key pair, or None in a network without keys."""
    if site.public_key is None:
        return None
    if site.secret_key_file is None:
        raise UserError(f"station {site.id} has no secret_key_file; add it to the network file")
    pair = load_key(site.secret_key_file)
    require(
        pair.public == site.public_key,
        f"{site.secret_key_file} is not the pair of station {site.id}'s public_key; correct either",
    )
    return pair


class Access:
    """With keys, CURVE and an allow-list for each socket. Without, this machine only."""

    def __init__(
        self, network: Network, site: Site, insecure: bool, on_refusal: Callable[[str, str], None]
    ) -> None:
        self.key, self._on_refusal = station_key(site), on_refusal
        for endpoint in (site.radio, site.peer):
            require(
                self.key or insecure or is_local(endpoint),
                f"{endpoint} is open to other machines and the network has no keys; "
                "add keys from `ddcbf-agent keygen`, or pass --insecure",
            )
        listeners = (s for s in network.sites.values() if site.id in s.neighbours)
        self._allowed = {
            "radio": {*network.radio_keys, site.public_key},
            "peer": {listener.public_key for listener in listeners},
        }
        self.monitors: dict[zmq.Socket, str] = {}  # and the domain of each
        self._stop: Callable[[], None] = lambda: None

    def start(self, context: zmq.Context) -> None:
        """Without an authenticator, CURVE admits anyone who knows the server's public key."""
        if self.key:
            from zmq.auth.thread import ThreadAuthenticator

            authenticator = ThreadAuthenticator(context)
            authenticator.start()
            for domain in self._allowed:
                authenticator.configure_curve_callback(domain, self)
            self._stop = authenticator.stop

    def stop(self) -> None:
        self._stop()

    def guard(self, server: zmq.Socket, domain: str) -> None:
        if self.key:
            server.curve_secretkey = self.key.secret.encode()
            server.curve_server, server.zap_domain = True, domain.encode()
            self.monitors[server.get_monitor_socket(_NO_HANDSHAKE)] = domain

    def read_refusals(self, monitor: zmq.Socket) -> bool:
        """A client without CURVE, or with a wrong key for the station, is not put to `callback`."""
        if found := readable(monitor):
            monitor.recv_multipart()
            domain = self.monitors[monitor]
            cause = "it has no key, or not this station's public key"
            self._on_refusal(
                f"keyless {domain}", f"refused a client on the {domain} socket: {cause}"
            )
        return found

    def callback(self, domain: str, key: bytes) -> bool:
        """Answers the authenticator's question. ZeroMQ itself refuses in silence."""
        allowed = key.decode() in self._allowed[domain]
        if not allowed:
            self._on_refusal(
                domain, f"refused key {key.decode()} on the {domain} socket: it is not listed"
            )
        return allowed
