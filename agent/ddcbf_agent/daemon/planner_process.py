"""The planner's own process, and the mailboxes through which it gets jobs and returns plans.

The two processes take turns: one byte on a socket says that a mailbox is full. So neither ever
waits for a lock, and a planner that has stopped cannot block the responder.
"""

import gc
import io
import pickle
import struct
import sys
import time
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planning.plan import Plan, Problem
from ddcbf_agent.planning.planner import Effort, Planner
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import first_line
from ddcbf_agent.tracking.directory import News
from ddcbf_agent.tracking.predictor import Predictor
from ddcbf_agent.tracking.tracker import Figures

_BOX_BYTES = 256 << 20
_IN_PLACE_BYTES = 1 << 14  # larger arrays are read where they lie
_FIGURES_EVERY = 8  # plans
JOBS, PLANS = 0, (1, 2)  # one box holds the plan in use while the next goes to the other


class Job(NamedTuple):
    predictors: list[Predictor | None]  # the last one, if any, replaces the planner's
    news: list[News]
    problem: Problem | None
    effort: Effort
    reply_box: int


class Result(NamedTuple):
    plan: Plan | None
    failure: str
    figures: Figures | None
    tracking_s: float


class Mailboxes:
    """Only the agent's own two processes can reach this memory, so it may hold pickles."""

    reading: ClassVar[list[memoryview]]  # the boxes of the one that is being unpickled

    def __init__(self, handle: str | None = None) -> None:
        self.memory = system.SharedMemory(3 * _BOX_BYTES, handle)
        whole = memoryview(self.memory.mapping)
        self._boxes = [
            whole[start : start + _BOX_BYTES] for start in range(0, len(whole), _BOX_BYTES)
        ]

    def put(self, box: int, item: Job | Result) -> None:
        view, end = self._boxes[box], 64

        def append(data: bytes | memoryview, size_bytes: int) -> int:
            nonlocal end
            start, end = end, end + -(-size_bytes // 64) * 64
            if end > len(view):
                raise MemoryError("it is too large to plan; offer fewer users")
            view[start : start + size_bytes] = data
            return start

        def reduce(array: np.ndarray) -> tuple[object, ...]:
            """numpy's own way takes several times as long."""
            if array.nbytes < _IN_PLACE_BYTES:
                return _small_array, (array.tobytes(), array.dtype.str, array.shape)
            start = append(np.ascontiguousarray(array).data.cast("B"), array.nbytes)
            return _array_in_box, (box, start, array.dtype.str, array.shape)

        pickler = pickle.Pickler(stream := io.BytesIO())
        pickler.dispatch_table = {np.ndarray: reduce}  # type: ignore[dict-item]
        pickler.dump(item)
        struct.pack_into("q", view, 0, append(stream.getvalue(), stream.tell()))

    def take(self, box: int) -> Any:
        """Its large arrays are valid until the next `put` in that box."""
        (start,) = struct.unpack_from("q", self._boxes[box])
        Mailboxes.reading = self._boxes
        return pickle.loads(self._boxes[box][start:])


def _small_array(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.ndarray(shape, dtype, data)


def _array_in_box(box: int, start: int, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.ndarray(shape, dtype, Mailboxes.reading[box].toreadonly(), start)


def _done(planner: Planner, job: Job, with_figures: bool) -> Result:
    plan, failure, figures, start_s = None, "", None, time.perf_counter()
    if job.predictors:
        planner.tracker.predictor = job.predictors[-1]
    planner.take(job.news, job.effort)
    tracked_s = time.perf_counter()
    if job.problem:
        try:
            plan = planner.plan(job.problem, job.effort)
        except (ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
            failure = first_line(error)
        if with_figures:
            figures = planner.tracker.figures([user.id for user in job.problem.own])
    return Result(plan, failure, figures, tracked_s - start_s)


def main(handle: str, threads: str) -> None:
    bell, boxes = system.parent_socket(), Mailboxes(handle)
    planner, plans = Planner(None, Threads(int(threads))), 0
    np.seterr(all="ignore")
    system.keep_freed_memory()
    gc.freeze()
    system.yield_to_replies()
    while bell.send(b"!") and bell.recv(1):
        job: Job = boxes.take(JOBS)
        result = _done(planner, job, plans % _FIGURES_EVERY == 0)
        plans += bool(job.problem)
        try:
            boxes.put(job.reply_box, result)
        except MemoryError as error:
            boxes.put(job.reply_box, result._replace(plan=None, failure=str(error)))


if __name__ == "__main__":
    # By its full name, so that the classes in its pickles are the responder's.
    from ddcbf_agent.daemon import planner_process

    try:
        planner_process.main(*sys.argv[1:])
    except ConnectionError:  # the agent has ended
        sys.exit(0)
