"""What the responder and the planner hand each other, through shared memory."""

import dataclasses
import io
import itertools
import operator
import pickle
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.planning.coupling import Tables
from ddcbf_agent.planning.neighbourhood import Neighbourhood
from ddcbf_agent.planning.plan import OwnUsers, Plan, Prices, Problem, Terms
from ddcbf_agent.planning.planner import Effort
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support import system
from ddcbf_agent.tracking.directory import News
from ddcbf_agent.tracking.predictor import Predictor
from ddcbf_agent.tracking.tracker import Figures

_BOX_BYTES = 256 << 20
_ROOM_START = _BOX_BYTES - (16 << 20)
# Each kind has two boxes, so that one can be filled while the other is in use.
JOBS, PLANS = (0, 1), (2, 3)


class Job(NamedTuple):
    predictors: list[Predictor | None]  # the last one, if any, replaces the planner's
    news: list[News]
    problem: Problem | None
    effort: Effort
    reply_box: int  # its own, unless there is a plan to keep


class Result(NamedTuple):
    tracking_s: float
    planning_s: float = 0.0
    plan: Plan | None = None
    failure: str = ""
    figures: Figures | None = None
    core: int | None = None  # that the plan was finished on


# These go by their number in this list. Any other class goes by its name, for which pickle runs an
# import at either end; that would double the time of a handover.
_KINDS: list[type] = [np.ndarray, Job, Sounding, Shape, Problem, Terms, RateModel, OwnUsers]
_KINDS += [Prices, Neighbourhood, Effort, Result, Plan, Tables]
_ARRAY = _KINDS.index(np.ndarray)


def _rebuilt(number: int, *fields: object) -> object:
    return _KINDS[number](*fields)


def _reducer(number: int) -> Callable[[Any], tuple[object, ...]]:
    fields: Callable[[Any], tuple[object, ...]] = tuple
    if dataclasses.is_dataclass(kind := _KINDS[number]):
        fields = operator.attrgetter(*(field.name for field in dataclasses.fields(kind)))
    return lambda item: (_rebuilt, (number, *fields(item)))


class Mailboxes:
    """Only the agent's own two processes can reach this memory, so it may hold pickles.

    A box holds its pickle's place, the arrays that it points to, and then the pickle.
    """

    def __init__(self, handle: str | None = None) -> None:
        self.memory = system.SharedMemory(len(JOBS + PLANS) * _BOX_BYTES, handle)
        whole = memoryview(self.memory.mapping)
        starts = range(0, len(whole), _BOX_BYTES)
        self._boxes = [whole[start : start + _BOX_BYTES] for start in starts]
        # An array that is made at the start of its box's room is `put` without a copy.
        self.rooms = [np.frombuffer(box[_ROOM_START:], np.uint8) for box in self._boxes]
        self._box = self._end = 0  # that is being filled, and how far
        self._stand_in = pickle.PickleBuffer(b"")  # for its box, which `take` puts in
        self._stream = io.BytesIO()
        self._pickler = pickle.Pickler(self._stream, 5, buffer_callback=lambda _: False)
        reducers = {kind: _reducer(number) for number, kind in enumerate(_KINDS)}
        self._pickler.dispatch_table = reducers | {np.ndarray: self._reduced}  # type: ignore

    def put(self, box: int, item: Job | Result) -> None:
        self._box, self._end = box, 8
        self._stream.seek(0)
        self._stream.truncate()
        try:
            self._pickler.dump(item)
        finally:
            self._pickler.clear_memo()
        pickled = self._stream.getvalue()
        start = self._reserve(len(pickled))
        self._boxes[box][start : self._end] = pickled
        struct.pack_into("q", self._boxes[box], 0, start)

    def _reserve(self, size_bytes: int) -> int:
        start = -(-self._end // 64) * 64
        self._end = start + size_bytes
        if self._end > _ROOM_START:
            raise MemoryError("it is too large to plan; offer fewer users")
        return start

    def _reduced(self, array: np.ndarray) -> tuple[object, ...]:
        start = _ROOM_START
        if array.base is not self.rooms[self._box]:
            start = self._reserve(array.nbytes)
            np.ndarray(array.shape, array.dtype, self._boxes[self._box], start)[...] = array
        return _rebuilt, (_ARRAY, array.shape, array.dtype.char, self._stand_in, start)

    def take(self, box: int) -> Any:
        """Its arrays are valid until the next `put` in that box."""
        view = self._boxes[box].toreadonly()
        (start,) = struct.unpack_from("q", view)
        return pickle.loads(view[start:], buffers=itertools.repeat(view))
