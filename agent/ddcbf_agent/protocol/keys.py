"""CURVE key pairs."""

import struct
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import replacing, require_file
from ddcbf_agent.support.outputs import FileKind, claimed
from ddcbf_agent.support.system import is_private
from ddcbf_agent.support.toml_file import check_keys, read_toml

VERSION = 1
KEY_FILE = FileKind("a key file", lambda _: False)  # it may be in use, so it is never replaced


@dataclass(frozen=True)
class KeyPair:
    public: str
    secret: str = field(repr=False)

    def connect_to(self, client: zmq.Socket, server_key: str) -> None:
        """Makes `client` prove that it has this pair, and accept only `server_key`."""
        client.curve_publickey, client.curve_secretkey = self.public.encode(), self.secret.encode()
        client.curve_serverkey = server_key.encode()


def check_key(key: object, what: str) -> str:
    try:
        if isinstance(key, str) and len(z85.decode(key.encode("ascii"))) == 32:
            return key
    except (ValueError, KeyError, struct.error):
        pass
    raise UserError(
        f"{what} is not a key; paste the 40 characters that `ddcbf-agent keygen` prints"
    )


def generate_key(path: Path) -> KeyPair:
    """Writes a new pair that only its owner can read."""
    require(not path.exists(), f"{path} exists and may be in use; remove it or choose another name")
    pair = KeyPair(*(key.decode() for key in zmq.curve_keypair()))
    with claimed(path, KEY_FILE, force=False), replacing(path, private=True) as partial:
        partial.write_text(
            f'version = {VERSION}\npublic_key = "{pair.public}"\nsecret_key = "{pair.secret}"\n'
        )
    return pair


def load_key(path: Path) -> KeyPair:
    require_file(path, "key file")
    require(is_private(path), f"others can open {path}; run: chmod 600 {path}")
    table = read_toml(path, "key file")
    require(table.get("version", 1) == VERSION, f"{path} has a newer version; upgrade ddcbf")
    check_keys(table, ["version", "public_key", "secret_key"], str(path))
    secret = check_key(table.get("secret_key"), f"secret_key in {path}")
    return KeyPair(zmq.curve_public(secret.encode()).decode(), secret)
