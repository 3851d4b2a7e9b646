"""An actor file's seal: the SHA-256 of the model, as its last metadata entry.

Protobuf merges what is appended to a message, so entries are added without parsing the model.
"""

import hashlib
import re

_SEAL_START = b"\x72\x48\x0a\x04seal\x12\x40"  # the entry "seal", up to its 64 hexadecimal digits
_SEAL_BYTES = len(_SEAL_START) + 64
_EDITED = b"\x72\x0d\x0a\x06edited\x12\x03yes"  # the entry "edited", with the value "yes"


def sealed(model: bytes) -> bytes:
    """Returns a serialised ONNX model with its seal appended."""
    return model + _SEAL_START + hashlib.sha256(model).hexdigest().encode()


def is_intact(content: bytes) -> bool:
    return sealed(content[:-_SEAL_BYTES]) == content


def resealed(content: bytes) -> bytes:
    """Returns a file that a user has changed, marked as edited and with a new seal."""
    model = re.sub(re.escape(_SEAL_START) + b"[0-9a-f]{64}", b"", content)
    return sealed(model.replace(_EDITED, b"") + _EDITED)
