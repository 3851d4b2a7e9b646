"""Checks and binds ZeroMQ endpoints."""

import errno
import ipaddress
import os
import re
import socket
from pathlib import Path

import zmq

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.system import HAS_IPC

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:]+\]|[\w.*-]+):(\d{1,5})", re.ASCII)
_IPC = "ipc://"


def check_endpoint(endpoint: object, what: str) -> str:
    text = endpoint.strip() if isinstance(endpoint, str) else ""
    tcp = _TCP.fullmatch(text)
    # An abstract socket (@name) has no owner, so any local user could connect to it.
    ipc = re.fullmatch(r"ipc://[^@*\0][^\0]*", text) and len(text.encode()) <= len(_IPC) + 103
    require(
        ipc or (tcp and 0 < int(tcp[2]) < 65536),
        f"{what} is {endpoint!r}; write tcp://HOST:PORT, or ipc://PATH of up to 103 bytes",
    )
    require(HAS_IPC or not ipc, f"{what} is {text}, and this system has no ipc; use tcp://")
    return text


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def is_local(endpoint: str) -> bool:
    """Says whether only this machine can reach the endpoint."""
    tcp = _TCP.fullmatch(endpoint)
    return tcp is None or is_loopback(tcp[1])


def connect(client: zmq.Socket, endpoint: str) -> None:
    client.ipv6 = "[" in endpoint
    try:
        client.connect(connectable(endpoint))
    except zmq.ZMQError as error:
        raise UserError(f"cannot connect to {endpoint}: {error.strerror}; correct it") from None


def connectable(endpoint: str) -> str:
    """A station that listens on every interface is reached through loopback."""
    return re.sub(r"^tcp://(\*|0\.0\.0\.0):", "tcp://127.0.0.1:", endpoint)


def bind(server: zmq.Socket, endpoint: str, for_group: bool = False) -> None:
    """An ipc socket is its owner's alone, unless it is `for_group`.

    ZeroMQ resolves host names when it connects, but not when it binds.
    """
    in_use = f"{endpoint} is in use; stop the program that has it, or change the network file"
    if endpoint.startswith(_IPC):
        # ZeroMQ would delete whatever is at the path, a running agent's socket included.
        path = Path(endpoint.removeprefix(_IPC))
        require(path.is_socket() or not path.exists(), f"{path} is not a socket; use another path")
        with socket.socket(socket.AF_UNIX) as probe:
            require(probe.connect_ex(str(path)) != 0, in_use)
    server.ipv6 = "[" in endpoint
    usual_mask = os.umask(0o117 if for_group else 0o177)
    try:
        server.bind(resolved(endpoint))
    except (zmq.ZMQError, OSError) as error:
        require(error.errno != errno.EADDRINUSE, in_use)
        raise UserError(
            f"cannot listen on {endpoint}: {error.strerror}; use this machine's address or folder"
        ) from None
    finally:
        os.umask(usual_mask)


def host_name(endpoint: str) -> str | None:
    """Returns the name in an endpoint that has to be looked up, which can take seconds."""
    tcp = _TCP.fullmatch(endpoint)
    numeric = tcp is None or re.fullmatch(r"localhost|[\[*].*|[\d.]+", tcp[1])
    return None if tcp is None or numeric else tcp[1]


def resolved(endpoint: str) -> str:
    """Returns it with an address for its host name; not a loopback one, if there is a choice."""
    if (name := host_name(endpoint)) is None:
        return endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")
    try:
        found = socket.getaddrinfo(name, None, socket.AF_INET, socket.SOCK_STREAM)
    except UnicodeError:
        raise OSError(errno.EINVAL, "that is not a host name") from None
    address = min((str(entry[4][0]) for entry in found), key=is_loopback)
    return f"tcp://{address}:{endpoint.rpartition(':')[2]}"


def loopback_warning(server: zmq.Socket, endpoint: str) -> str:
    """Many systems give their own name a loopback address, which no other machine can reach."""
    bound = server.get_string(zmq.LAST_ENDPOINT)
    if is_local(endpoint) or not is_local(bound):
        return ""
    return (
        f"{endpoint} means {bound} here, which other machines cannot reach; "
        "write this machine's network address in the network file"
    )
