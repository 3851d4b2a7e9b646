"""What the responder and the planner hand each other, through shared memory."""

import pickle
import struct
from typing import Any, NamedTuple

from ddcbf_agent.actors.corrector import Corrector
from ddcbf_agent.csi.directory import Update
from ddcbf_agent.csi.tracker import Figures
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.planner import Effort
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.support import system

_BOX_BYTES, _ALIGNMENT_BYTES = 256 << 20, 64
# Each kind has two boxes, so that one can be filled while the other is in use.
JOBS, PLANS = (0, 1), (2, 3)


class Job(NamedTuple):
    networks: tuple[Predictor | None, Corrector | None] | None  # if they replace the planner's
    updates: list[Update]
    problem: Problem | None
    effort: Effort
    reply_box: int  # its own, unless there is a plan to keep


class Result(NamedTuple):
    tracking_s: float
    planning_s: float = 0.0
    plan: Plan | None = None
    failure: str = ""
    figures: Figures | None = None
    core: int | None = None  # that the job was finished on


class Mailboxes:
    """Only the agent's own processes can reach this memory, so it may hold pickles.

    A box holds a count of parts, the start and end of each, and the parts: a pickle and its arrays.
    """

    def __init__(self, handle: str | None = None) -> None:
        self.memory = system.SharedMemory(len(JOBS + PLANS) * _BOX_BYTES, handle)
        whole = memoryview(self.memory.mapping)
        starts = range(0, len(whole), _BOX_BYTES)
        self._boxes = [whole[start : start + _BOX_BYTES] for start in starts]

    def put(self, box: int, item: object) -> None:
        arrays: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(item, 5, buffer_callback=arrays.append)
        parts, view = [memoryview(pickled), *(each.raw() for each in arrays)], self._boxes[box]
        edges = [8 + 16 * len(parts)]
        for part in parts:
            start = -(-edges[-1] // _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
            if (end := start + len(part)) > _BOX_BYTES:
                raise MemoryError("it is too large to plan; offer fewer users")
            view[start:end] = part
            edges += start, end
        struct.pack_into(f"{len(edges)}q", view, 0, len(parts), *edges[1:])

    def take(self, box: int, writable: bool = False) -> Any:
        """Returns what was put. Its arrays are valid until the next `put` in that box."""
        view = self._boxes[box] if writable else self._boxes[box].toreadonly()
        (count,) = struct.unpack_from("q", view)
        edges = struct.iter_unpack("2q", view[8 : 8 + 16 * count])
        pickled, *arrays = (view[start:end] for start, end in edges)
        return pickle.loads(pickled, buffers=arrays)
