"""The base-station agent. The names in `__all__` are its public API; see docs/python.md."""

import os
from typing import TYPE_CHECKING

from ddcbf_agent.support.lazy import exports

# onnxruntime's Linux builds report to Microsoft unless this is set when they load. Every process of
# this project imports this package first, and its children inherit the setting.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from ddcbf_agent.actors.actor import Actor
    from ddcbf_agent.neighbours.message import Message
    from ddcbf_agent.protocol.client import Beams, Client, NoReplyError
    from ddcbf_agent.scheduling.decision import Decision
    from ddcbf_agent.station import Station
    from ddcbf_agent.support.errors import RequestError, UserError

__all__ = [
    "Actor",
    "Beams",
    "Client",
    "Decision",
    "Message",
    "NoReplyError",
    "RequestError",
    "Station",
    "UserError",
]

__getattr__ = exports(
    __name__,
    {
        "actors.actor": ["Actor"],
        "scheduling.decision": ["Decision"],
        "neighbours.message": ["Message"],
        "protocol.client": ["Beams", "Client", "NoReplyError"],
        "station": ["Station"],
        "support.errors": ["RequestError", "UserError"],
    },
)
